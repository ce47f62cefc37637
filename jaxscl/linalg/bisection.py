"""Bisection to the last bit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxscl._types import Scalar
from jaxscl.backend.ranges import extreme


def least_where(
    holds: Callable[[jax.Array], jax.Array], largest: Scalar, dtype: DTypeLike
) -> jax.Array:
    """The least normal float for which a monotone condition holds, or else `largest`.

    It halves the exponent's range and then the mantissa's, since a TPU cannot cast float64 to bits.
    """
    info, tiny = jnp.finfo(dtype), extreme(dtype, 1)

    def halve(_: object, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), low + (high - low) / 2)
        middle = jnp.maximum(middle, tiny)
        is_enough = holds(middle)
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    bounds = jnp.zeros_like(largest, dtype), jnp.asarray(largest, dtype)
    return jax.lax.fori_loop(0, info.bits + 3, halve, bounds)[1]


def least_point(
    fun: Callable[[jax.Array], jax.Array], like: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The minimiser of a sum of convex terms, one for each entry, and whether all have one.

    A term that only levels off counts as least where its slope rounds to zero.
    """
    info = jnp.finfo(like.dtype)

    def slopes(z: jax.Array) -> jax.Array:
        return jax.lax.stop_gradient(jax.grad(fun)(z))

    side, far = -jnp.sign(slopes(jnp.full_like(like, info.eps**2))), extreme(like.dtype, -0.4)
    distance = least_where(lambda t: ~(side * slopes(side * t) < 0), 0 * side + far, like.dtype)
    z = side * distance * (1 - 2 * info.eps)  # the loss may overflow at `distance` itself
    is_found = (distance < far).all() & jnp.isfinite(fun(z))
    return jnp.where(is_found, z, 1), is_found
