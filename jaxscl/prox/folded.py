"""MCP and SCAD: an L1 penalty, less a smooth convex function that flattens it far from zero.

The solvers give that function to the loss, and so take only the prox of L1. That is right at any
step, whereas the penalty's own prox jumps once the step exceeds gamma.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxscl._types import Numbers, PyTree, Scalar
from jaxscl.data.checks import require, require_shape
from jaxscl.prox._shared import as_array
from jaxscl.prox.base import Penalty
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.operator import Operator
from jaxscl.prox.parameters import spread
from jaxscl.prox.separable import Separable, as_strength, split_infinite


class ConcavePart(NamedTuple):
    """What is added to strength·|x|. From `start` on, it takes off slope at 1 / `span`."""

    strength: Numbers
    start: Numbers
    span: Numbers

    def _pieces(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """How far |x| is beyond the start, how much of that is curved, and whether all is."""
        beyond = jnp.where(jnp.abs(x) > self.start, jnp.abs(x) - self.start, 0)
        is_curved = beyond < self.span * self.strength
        return beyond, jnp.where(is_curved, beyond, self.span * self.strength), is_curved

    def terms(self, x: jax.Array) -> jax.Array:
        beyond, curved, _ = self._pieces(x)
        return -curved * curved / (2 * self.span) - self.strength * (beyond - curved)

    def slope(self, x: jax.Array) -> jax.Array:
        beyond, _, is_curved = self._pieces(x)
        return -jnp.sign(x) * jnp.where(is_curved, beyond / self.span, self.strength)

    def curvature(self, x: jax.Array) -> jax.Array:
        beyond, _, is_curved = self._pieces(x)
        return jnp.where(is_curved & (beyond > 0), -1 / self.span, 0).astype(x.dtype)

    def with_l1(self, x: jax.Array) -> jax.Array:
        """`terms` plus strength·|x|, free of their cancellation."""
        beyond, curved, _ = self._pieces(x)
        linear = jnp.where(beyond > 0, self.start, x * jnp.sign(x))
        return self.strength * (linear + curved) - curved * curved / (2 * self.span)


class Folding(Penalty):
    """`Concave`, before it has seen its variable."""

    strength: PyTree
    lead: Numbers  # where the concave part starts, over the strength
    span: Numbers

    def _fit(self, like: PyTree) -> Operator:
        strength = spread("strength", self.strength, like)
        finite = split_infinite(strength)[1]
        return Concave(Separable(strength), ConcavePart(finite, self.lead * finite, self.span))

    def _spread_parameters(self) -> list[tuple[str, PyTree]]:
        return [("strength", self.strength)]


class Concave(Operator):
    convex: Any  # the L1 term, and whatever was added to it
    concave: ConcavePart

    _takes_array_step = True

    def _convex(self) -> Operator:
        return self.convex

    def _over(self, convex: Operator) -> Operator:
        return Concave(convex, self.concave)

    def _others(self) -> Separable:
        return dataclasses.replace(self.convex, l1=self.convex.l1 - self.concave.strength)

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        """The best of each piece's stationary point and of the bounds."""
        if not isinstance(self.convex, Separable):
            raise ValueError(
                "Beside MCP or SCAD, `prox` takes only L1, ridge and a box. The solvers take any "
                "sum: minimise ½‖x − v‖² with it."
            )
        (strength, start, span), others = self.concave, self._others()
        free = Separable(others.l1, others.l2)
        size = free._prox(jnp.abs(v), step)  # on the flat piece
        inner_step, end = step / (1 + step * others.curvature()), start + span * strength
        shrunk, bend = size - inner_step * strength, 1 - inner_step / span
        curved = start + jnp.where(bend > 0, (shrunk - start) / jnp.where(bend > 0, bend, 1), 0)
        sizes = jnp.clip(shrunk, 0, start), jnp.clip(curved, start, end), size
        points = [jnp.where(size > 0, jnp.sign(v) * point, 0) for point in sizes]
        if others.lower is not None:
            points += [
                jnp.where(jnp.isfinite(b), b, points[0]) for b in (others.lower, others.upper)
            ]
            points = [
                Separable(None, None, others.lower, others.upper)._prox(p, step) for p in points
            ]
        costs = [
            (p - v) ** 2 / 2 + step * (others._terms(p) + self.concave.with_l1(p)) for p in points
        ]
        best = jnp.take_along_axis(jnp.stack(points), jnp.stack(costs).argmin(axis=0)[None], 0)[0]
        return jnp.where(jnp.isinf(others.l1), 0, jnp.where(jnp.isnan(v), v, best))

    def _value(self, x: jax.Array) -> jax.Array | None:
        if isinstance(self.convex, Separable):
            return self._others()._value(x) + self.concave.with_l1(x).sum()
        value = self.convex._value(x)
        return None if value is None else value + self.concave.terms(x).sum()

    def _contains(self, x: jax.Array) -> jax.Array:
        return self.convex._contains(x)

    def _is_separable(self) -> bool:
        return self.convex._is_separable()

    def _is_invalid(self) -> jax.Array:
        return self.convex._is_invalid() | ~(
            (self.concave.span > 0) & (self.concave.span < jnp.inf)
        )


def concave_part_of(penalty: FlatPenalty, dtype: DTypeLike) -> ConcavePart | None:
    """The concave parts of all blocks as one, with an entry for each coordinate."""
    if penalty.is_convex:
        return None
    pieces = [
        part.concave if isinstance(part, Concave) else ConcavePart(0, 0, 1)
        for part in penalty.parts
    ]

    def join(*blocks: Scalar) -> jax.Array:
        pairs = zip(penalty.sizes, blocks, strict=True)
        return jnp.concatenate([jnp.full(size, block, dtype) for size, block in pairs])

    return jax.tree.map(join, *pieces)


def _as_gamma(gamma: Numbers, least: int) -> Numbers:
    gamma = as_array("gamma", gamma)
    require_shape("gamma", gamma, (), "pass one number")
    remedy = "For the limit of a large one, use `l1`."
    require(
        "gamma", gamma, lambda g: (g > least) & (g < np.inf), f"finite and above {least}", remedy
    )
    return gamma


def mcp(strength: PyTree, gamma: Scalar = 3.0) -> Penalty:
    """Zhang's minimax concave penalty: strength·|x| − x² / (2 gamma), flat from gamma·strength on.

    It is not convex, so a solve ends at a stationary point. `strength` is as for `l1`.

    >>> print(jaxscl.prox.mcp(1.0).prox(jnp.array([4.0, 2.0, 0.5])).round(3))
    [4.  1.5 0. ]
    """
    return Folding(as_strength(strength), 0.0, _as_gamma(gamma, 0))


def scad(strength: PyTree, gamma: Scalar = 3.7) -> Penalty:
    """Fan and Li's SCAD: L1 up to `strength`, with a slope that falls to zero at gamma·strength.

    It is not convex, so a solve ends at a stationary point. `strength` is as for `l1`.

    >>> print(jaxscl.prox.scad(1.0).prox(jnp.array([4.0, 1.5, 0.5])).round(3))
    [4.  0.5 0. ]
    """
    return Folding(as_strength(strength), 1.0, _as_gamma(gamma, 1) - 1)
