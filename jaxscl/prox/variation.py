"""Total variation. Along one axis its prox is exact."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxscl._types import Axis, Data, Numbers, PyTree
from jaxscl.backend.devices import by_device
from jaxscl.data.checks import require_finite, require_nonnegative
from jaxscl.linalg.trees import static
from jaxscl.prox._shared import as_array, is_bad_size, root, run_means, shape_of_array
from jaxscl.prox.axes import EachSlice, as_axis, shape_and_axes
from jaxscl.prox.base import Penalty
from jaxscl.prox.dual import Split, Term
from jaxscl.prox.inexact import Inexact
from jaxscl.prox.maps import Differences
from jaxscl.prox.operator import Operator
from jaxscl.prox.separable import soft_threshold
from jaxscl.prox.taut_string import jumps_by_cutting


class TotalVariation(Penalty):
    strength: Any
    axis: Axis = static(default=None)
    isotropic: bool = static(default=False)

    def _fit(self, like: PyTree) -> Operator:
        if (shape := shape_of_array(like)) is None:
            raise ValueError(
                "`total_variation` takes one array, but the variable has shape "
                f"{jax.tree.map(np.shape, like)}. Use a pytree of penalties."
            )
        named = range(len(shape)) if self.axis is None else shape_and_axes(self.axis, like)[1]
        axes = tuple(axis for axis in named if shape[axis] > 1)
        strength, is_line = self.strength, len(axes) == sum(n > 1 for n in shape) <= 1
        if is_uneven := isinstance(strength, tuple) or np.ndim(strength) > 0:
            strength = self._by_edge(shape, tuple(named))
        if is_line:
            return AlongLine(strength if axes else 0.0)
        if len(axes) > 1 or (axes and is_uneven):
            norms = PointNorms(strength, len(axes) if self.isotropic else 1)
            return Inexact(Split(None, (Term(norms, Differences.along(shape, axes)),)))
        return EachSlice(AlongLine(strength if axes else 0.0), shape, axes)

    def _by_edge(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> Numbers:
        """A strength for each row of `Differences`, or if they are isotropic for each point."""
        given = self.strength if isinstance(self.strength, tuple) else (self.strength,)
        edges = [tuple(n - (a == axis) for a, n in enumerate(shape)) for axis in axes]
        wanted = [shape] if self.isotropic and len(axes) > 1 else edges
        try:
            arrays = [jnp.broadcast_to(a, s) for a, s in zip(given, wanted, strict=True)]
        except ValueError:
            raise ValueError(
                f"`strength` has the shapes {[np.shape(a) for a in given]}, but needs {wanted}. "
                "Pass one number, or an array for each axis that is shaped like its differences, "
                "in a tuple. With `isotropic=True`, pass one array that is shaped like x."
            ) from None
        padded = [
            jnp.pad(a, [(0, n - m) for n, m in zip(shape, a.shape, strict=True)])
            for a in arrays
            if a.size
        ]
        return jnp.concatenate([a.ravel() for a in padded] or [jnp.zeros(1)])


class PointNorms(Operator):
    """strength·Σ ‖point‖₂, where each of `width` equal parts of the vector holds one coordinate."""

    strength: jax.Array | float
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
        return jnp.sum(self.strength * self._norms(x))

    def _by_block(self, values: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, values.reshape(self.width, -1))

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self._spread(diagonal.reshape(self.width, -1).max(axis=0))

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.strength)


class AlongLine(Operator):
    strength: Any  # one number, or one for each point's step to the next

    _l1_goes = "after"

    @property
    def _by_edge(self) -> Numbers:
        return self.strength[:-1] if np.ndim(self.strength) else self.strength

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        if len(v) == 1:
            return v
        cut = step * self._by_edge
        jumps = by_device(
            *stop_gradient((v, cut)),
            cpu=_jumps,
            accelerator=lambda v, cut: jumps_by_cutting(v, -cut, cut),
        )
        # Each jump pulls the runs on its two sides together.
        pulled = v + jnp.diff(jnp.pad(cut * jumps, 1))
        return run_means(pulled, jnp.pad((jumps != 0) | (self._by_edge == 0), (1, 0)))

    def _value(self, x: jax.Array) -> jax.Array:
        differences = jnp.diff(x)
        return jnp.sum(self._by_edge * differences * jnp.sign(differences))

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.strength)


@jax.jit
def _jumps(v: jax.Array, cut: jax.Array) -> jax.Array:
    """The sign of each difference in the prox."""
    # From half this cut on the prox is constant, and a larger one would only cost digits.
    most = len(v) * jnp.ptp(v) if cut.ndim else 2 * jnp.abs(jnp.cumsum(v - v.mean())).max()
    cut = jnp.minimum(cut, most)
    bounds = _bounds(v, cut)
    size = jnp.minimum(cut.max(), jnp.abs(v).max())  # the size of the terms that cancel in a bound

    def back(following: jax.Array, bound: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jnp.clip(following, bound[0], bound[1])
        is_tie = jnp.abs(following - x) <= 8 * jnp.finfo(v.dtype).eps * (jnp.abs(x) + size)
        return jnp.where(is_tie, following, x), jnp.where(is_tie, 0, jnp.sign(following - x))

    return jax.lax.scan(back, bounds[-1, 0], bounds[:-1], reverse=True)[1]


def _bounds(v: jax.Array, cut: jax.Array) -> jax.Array:
    """Johnson's dynamic programme: x[k] is x[k + 1] clipped to row k of the result.

    The least cost of x[:k + 1] has a piecewise linear derivative in x[k], and the bounds are where
    that reaches ∓cut. Its knots are kept in a deque, as (place, change of slope, change of offset).
    Each turn drops a knot from one end, or adds one and moves to the other, so 4p are enough.
    """
    size = len(v)
    rises = jnp.diff(jnp.pad(jnp.broadcast_to(cut, (size - 1,)), 1))
    offsets = jnp.stack([rises - v, -rises - v], axis=1).ravel()

    def turn(_: object, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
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
    state = (knots, bounds, jnp.int32(0), *ends, jnp.ones_like(v[0]), offsets[0], knots[0])
    return jax.lax.fori_loop(0, 4 * size, turn, state)[1][:-1].reshape(size, 2)


def total_variation(strength: Data, axis: Axis = None, isotropic: bool = False) -> Penalty:
    """strength·Σ |x[i + 1] − x[i]|, which makes x piecewise constant.

    The differences run along `axis`, an integer or a tuple, and by default along every axis. So
    `axis=(0, 1)` keeps an image's colours apart. With `isotropic=True` each point counts by the
    Euclidean norm of its differences, of which one that would cross the edge is zero.

    `strength` is a number, or one for each edge: an array shaped like `jnp.diff(x, axis=axis)`, or
    a tuple of those for several axes. With `isotropic=True` it may be an array shaped like x.

    >>> print(jaxscl.prox.total_variation(1.0).prox(jnp.array([1.0, 1.0, 5.0])))
    [1.5 1.5 4. ]
    """
    if isinstance(strength, tuple) and any(map(np.ndim, strength)):
        strength = tuple(as_array("strength", part) for part in strength)
    else:
        strength = as_array("strength", strength)
    require_nonnegative("strength", strength)
    require_finite("strength", strength)
    return TotalVariation(strength, as_axis(axis), bool(isotropic))
