"""Numbers near the ends of a type's range. A TPU's float64 has only the range of float32."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def extreme(dtype: Any, power: float) -> Any:
    """A power of the least normal number that the device can hold in this type."""
    narrow, own = (float(np.finfo(kind).tiny) ** power for kind in (np.float32, dtype))
    if own == narrow:
        return np.float32(narrow)
    held = jax.lax.optimization_barrier(np.float64(own))  # so that the device compares it
    return jnp.where(held > 0 if power > 0 else held < np.inf, held, narrow)


def no_step(like: jax.Array) -> jax.Array:
    """Next to none for each coordinate, with which a prox only projects onto its constraints."""
    return jnp.full_like(like, extreme(like.dtype, 0.75))
