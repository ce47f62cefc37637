"""Bisection to the last bit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def least_where(holds: Callable[[jax.Array], jax.Array], largest: Any, dtype: Any) -> jax.Array:
    """The least normal float for which a monotone condition holds, or else `largest`.

    It halves the exponent's range and then the mantissa's, since a TPU cannot cast float64 to bits.
    """
    info = jnp.finfo(dtype)

    def halve(_: Any, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), low + (high - low) / 2)
        middle = jnp.maximum(middle, info.tiny)
        is_enough = holds(middle)
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    bounds = jnp.zeros((), dtype), jnp.asarray(largest, dtype)
    return jax.lax.fori_loop(0, info.bits + 3, halve, bounds)[1]
