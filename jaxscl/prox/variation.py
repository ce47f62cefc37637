"""Total variation. Along one axis its prox is exact."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxscl.linalg.maps import Differences
from jaxscl.linalg.trees import static
from jaxscl.prox._shared import as_size, is_bad_size, root, run_means, shape_of_array
from jaxscl.prox.axes import EachSlice, as_axis, shape_and_axes
from jaxscl.prox.base import Inexact, Penalty
from jaxscl.prox.dual import Split, Term
from jaxscl.prox.separable import soft_threshold


class TotalVariation(Penalty):
    strength: Any
    axis: Any = static(default=None)
    isotropic: bool = static(default=False)

    def _fit(self, like: Any) -> Penalty:
        if (shape := shape_of_array(like)) is None:
            raise ValueError(
                "`total_variation` takes one array, but the variable has shape "
                f"{jax.tree.map(np.shape, like)}. Use a pytree of penalties."
            )
        named = range(len(shape)) if self.axis is None else shape_and_axes(self.axis, like)[1]
        axes = tuple(axis for axis in named if shape[axis] > 1)
        if len(axes) > 1:
            norms = PointNorms(self.strength, len(axes) if self.isotropic else 1)
            return Inexact(Split(None, (Term(norms, Differences.along(shape, axes)),)))
        line = AlongLine(self.strength)
        return line if len(axes) == sum(n > 1 for n in shape) else EachSlice(line, shape, axes)


class PointNorms(Penalty):
    """strength·Σ ‖point‖₂, where each of `width` equal parts of the vector holds one coordinate."""

    strength: Any
    width: int = static()

    _takes_array_step = True

    def _norms(self, x: jax.Array) -> jax.Array:
        if self.width == 1:
            return x * jnp.sign(x)
        return root(functools.reduce(jnp.add, x.reshape(self.width, -1) ** 2))

    def _spread(self, by_point: jax.Array) -> jax.Array:
        return jnp.broadcast_to(by_point, (self.width, len(by_point))).ravel()

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        if self.width == 1:
            return soft_threshold(v, step, self.strength)
        norms, cut = self._norms(v), self.strength * step[: len(v) // self.width]
        is_zero = (norms <= cut) & (cut > 0)
        return v * self._spread(jnp.where(is_zero, 0, 1 - cut / jnp.where(norms > cut, norms, 1)))

    def _terms(self, x: jax.Array) -> jax.Array:
        return self._spread(self.strength / self.width * self._norms(x))

    def _value(self, x: jax.Array) -> jax.Array:
        return self.strength * self._norms(x).sum()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self._spread(diagonal.reshape(self.width, -1).max(axis=0))

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.strength)


class AlongLine(Penalty):
    strength: Any

    _l1_goes = "after"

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


def total_variation(strength: Any, axis: Any = None, isotropic: bool = False) -> Penalty:
    """strength·Σ |x[i + 1] − x[i]|, which makes x piecewise constant.

    The differences run along `axis`, an integer or a tuple, and by default along every axis. So
    `axis=(0, 1)` keeps an image's colours apart. With `isotropic=True` each point counts by the
    Euclidean norm of its differences, of which one that would cross the edge is zero.

    >>> print(jaxscl.prox.total_variation(1.0).prox(jnp.array([1.0, 1.0, 5.0])))
    [1.5 1.5 4. ]
    """
    return TotalVariation(as_size("strength", strength), as_axis(axis), bool(isotropic))
