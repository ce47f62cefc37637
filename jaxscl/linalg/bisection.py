"""Bisection to the last bit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def least_where(holds: Callable[[jax.Array], jax.Array], largest: Any, dtype: Any) -> jax.Array:
    """The least positive float for which a monotone condition holds, or else `largest`."""
    # Positive floats are ordered like their bit patterns.
    integer = jnp.dtype(f"int{jnp.finfo(dtype).bits}")

    def halve(_: Any, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = low + (high - low + 1) // 2
        is_enough = holds(middle.view(dtype))
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    bounds = jnp.zeros((), integer), jnp.asarray(largest, dtype).view(integer)
    return jax.lax.fori_loop(0, jnp.finfo(dtype).bits, halve, bounds)[1].view(dtype)
