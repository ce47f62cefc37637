"""Total variation in one dimension."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxscl.prox._shared import as_size, is_bad_size, run_means, shape_of_array
from jaxscl.prox.base import Penalty


class TotalVariation(Penalty):
    strength: Any

    _l1_goes = "after"

    def _fit(self, like: Any) -> "TotalVariation":
        shape = shape_of_array(like)
        if shape is None or sum(n > 1 for n in shape) > 1:
            raise ValueError(
                "`total_variation` is one-dimensional, but the variable has shape "
                f"{jax.tree.map(np.shape, like)}. Make it a vector, or use a pytree of penalties."
            )
        return self

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        if len(v) == 1:
            return v
        cut = step * self.strength
        jumps = _jumps(stop_gradient(v), stop_gradient(cut))
        # Each jump pulls the runs on its two sides together.
        pulled = v + cut * jnp.diff(jnp.pad(jumps, 1))
        return run_means(pulled, jnp.pad((jumps != 0) | (self.strength == 0), (1, 0)))

    def _value(self, x: jax.Array) -> jax.Array:
        differences = jnp.diff(x)
        return self.strength * jnp.sum(differences * jnp.sign(differences))

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.strength)


@jax.jit
def _jumps(v: jax.Array, cut: jax.Array) -> jax.Array:
    """The sign of each difference in the prox."""
    # From half this cut on the prox is constant, and a larger one would only cost digits.
    cut = jnp.minimum(cut, 2 * jnp.abs(jnp.cumsum(v - v.mean())).max())
    bounds = _bounds(v, cut)
    reach = jnp.minimum(cut, jnp.abs(v).max())  # the size of the terms that cancel in a bound

    def back(following: jax.Array, bound: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jnp.clip(following, bound[0], bound[1])
        is_tie = jnp.abs(following - x) <= 8 * jnp.finfo(v.dtype).eps * (jnp.abs(x) + reach)
        return jnp.where(is_tie, following, x), jnp.where(is_tie, 0, jnp.sign(following - x))

    return jax.lax.scan(back, bounds[-1, 0], bounds[:-1], reverse=True)[1]


def _bounds(v: jax.Array, cut: jax.Array) -> jax.Array:
    """Johnson's dynamic programme: x[k] is x[k + 1] clipped to row k of the result.

    The least cost of x[:k + 1] has a piecewise linear derivative in x[k], and the bounds are where
    that reaches ∓cut. Its knots are kept in a deque, as (place, change of slope, change of offset).
    Each turn drops a knot from one end, or adds one and moves to the other, so 4p are enough.
    """
    size, outwards = len(v), jnp.array([-1, 1], v.dtype)
    offsets = jnp.stack([-v, -v], axis=1).at[0].add(-outwards * cut).at[-1].add(outwards * cut)
    offsets = offsets.ravel()

    def turn(_: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        knots, bounds, found, left, right, slope, offset, knot = state
        side = found % 2
        sign, place = (2 * side - 1).astype(v.dtype), -offset / slope
        # The right end spares the knot that the left has just added.
        drops = (right - left >= side) & (sign * (slope * knot[0] + offset) > 0)
        new = jnp.stack([place, -sign * slope, -sign * offset])
        knots = knots.at[jnp.where(side == 0, left - 1, right + 1)].set(new)
        bounds = bounds.at[found].set(place)
        growth = jnp.where(drops, -1, (found < 2 * size).astype(jnp.int32))
        left, right = left - (1 - side) * growth, right + side * growth
        found += jnp.maximum(growth, 0)
        slope = jnp.where(drops, slope - sign * knot[1], 1)
        offset = jnp.where(drops, offset - sign * knot[2], offsets[found])
        # Reading after the write, for the next turn, lets XLA update the deque in place.
        knot = knots[jnp.where(found % 2 == 0, left, right)]
        return knots, bounds, found, left, right, slope, offset, knot

    knots, bounds = jnp.zeros((2 * size + 4, 3), v.dtype), jnp.zeros(2 * size + 1, v.dtype)
    ends = jnp.int32(size + 2), jnp.int32(size + 1)
    state = (knots, bounds, jnp.int32(0), *ends, jnp.ones_like(cut), offsets[0], knots[0])
    return jax.lax.fori_loop(0, 4 * size, turn, state)[1][:-1].reshape(size, 2)


def total_variation(strength: Any) -> Penalty:
    """strength·Σ |x[i + 1] − x[i]| for a vector x, which makes it piecewise constant.

    >>> print(jaxscl.prox.total_variation(1.0).prox(jnp.array([1.0, 1.0, 5.0])))
    [1.5 1.5 4. ]
    """
    return TotalVariation(as_size("strength", strength))
