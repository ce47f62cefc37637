"""Numbers near the ends of a type's range. A TPU's float64 has only the range of float32."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


def extreme(dtype: DTypeLike, power: float) -> jax.Array:
    """A power of the least normal number that the device can hold in this type."""
    narrow, own = (float(np.finfo(kind).tiny) ** power for kind in (np.float32, dtype))
    if own == narrow:
        return cast(jax.Array, np.float32(narrow))
    held = jax.lax.optimization_barrier(np.float64(own))  # so that the device compares it
    return jnp.where(held > 0 if power > 0 else held < np.inf, held, narrow)


def no_step(like: jax.Array) -> jax.Array:
    """Next to none for each coordinate, with which a prox only projects onto its constraints."""
    return jnp.full_like(like, extreme(like.dtype, 0.75))
