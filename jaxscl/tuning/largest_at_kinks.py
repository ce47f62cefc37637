"""`lambda_max` for a loss with kinks, whose gradient at the null fit is a whole set.

A solution at a weaker strength does better than the null fit. The strength at which the two tie is
a lower bound, and repeating this reaches the answer in a few solves, as in Dinkelbach's method.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree, Scalar
from jaxscl.backend.batching import select
from jaxscl.backend.loops import while_loop
from jaxscl.backend.ranges import extreme
from jaxscl.capture.tracing import Hoisted
from jaxscl.linalg.bisection import least_where
from jaxscl.linalg.trees import cast_floats, flat_dtype, ravel, unraveller
from jaxscl.losses.base import Loss
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import Separable, as_separable
from jaxscl.solvers.api import minimize
from jaxscl.solvers.solution import Solution

_MAX_SOLVES = 60


@dataclasses.dataclass(frozen=True)
class _Family:
    loss: Loss
    penalties: Hoisted
    x0: PyTree

    def _at(self, strength: Scalar) -> FlatPenalty:
        dtype = flat_dtype(self.x0)
        return cast_floats(self.penalties(jnp.asarray(strength, dtype)), dtype)

    def grows(self, term: str) -> jax.Array:
        """Where this term rises with the strength."""
        weak, strong = (getattr(as_separable(self._at(s)), term) for s in (1, 2))
        return jnp.broadcast_to(weak is not None and strong > weak, ravel(self.x0).shape)

    def penalty(self, strength: Scalar, is_null: Flag = False) -> FlatPenalty:
        """With no ridge beside the L1 term, where it has no say in the answer."""

        def part(own: Separable, grows: jax.Array) -> Separable:
            if own.l1 is None:
                return own
            bounds = (-jnp.inf, jnp.inf) if own.lower is None else (own.lower, own.upper)
            lower, upper = (jnp.where(grows & is_null, jnp.clip(0, *bounds), b) for b in bounds)
            l2 = None if own.l2 is None else jnp.where(grows & ~jnp.isinf(own.l2), 0, own.l2)
            return Separable(own.l1, l2, lower, upper)

        whole = self._at(strength)
        blocks = whole.blocks(self.grows("l1"))
        return FlatPenalty(tuple(part(*block) for block in blocks), whole.sizes)

    def solve(self, strength: Scalar, is_null: Flag) -> Solution:
        return minimize(self.loss, self.penalty(strength, is_null), self.x0)

    def lead(self, strength: Scalar, null: jax.Array, x: jax.Array) -> jax.Array:
        """By how much x does better than the null fit."""
        losses = [self.loss(unraveller(self.x0)(point)) for point in (null, x)]
        values: list[Any] = [self.penalty(strength).value(point) for point in (null, x)]
        return (losses[0] - losses[1]) + (values[0] - values[1])


@jax.custom_jvp
def _search(loss: Loss, penalties: Hoisted, x0: PyTree) -> tuple[jax.Array, jax.Array, Solution]:
    """The answer, the last strength below it, and the last solve."""
    family, dtype = _Family(loss, penalties, x0), flat_dtype(x0)
    info, zero = jnp.finfo(dtype), jnp.zeros((), dtype)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        strength, below, _, null, count, _ = state
        solution = family.solve(jnp.maximum(strength, extreme(dtype, 1)), count == 0)
        x = ravel(solution.x)
        null = jnp.where(count == 0, x, null)
        has_left = (family.grows("l1") & (x != null)).any()
        tie = least_where(
            lambda s: family.lead(s, null, x) <= 0, zero + extreme(dtype, -0.5), dtype
        )
        # At the tie itself both are solutions.
        higher = jnp.maximum(tie, strength) * (1 + info.eps**0.5)
        strengths = select(has_left, (higher, strength), (strength, below))
        goes_on = solution.converged & (has_left | (count == 0)) & (count < _MAX_SOLVES)
        return *strengths, solution, null, count + 1, goes_on

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(family.solve, zero, False))
    first = zero, zero, blank, ravel(x0), jnp.int32(0), jnp.array(True)
    return while_loop(lambda state: state[-1], advance, first)[:3]


@_search.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    least, below, _ = found = _search(*primals)

    def lead(strength: jax.Array, *inputs: Any) -> jax.Array:
        family, between = _Family(*inputs), jax.lax.stop_gradient(least + below) / 2
        null, x = jax.lax.map(lambda a: ravel(family.solve(between, a).x), jnp.array([True, False]))
        return family.lead(strength, null, x)

    pushed = jax.jvp(lambda *inputs: lead(least, *inputs), primals, tangents)[1]
    slope = jax.grad(lead)(least, *primals)
    zeros = jax.custom_derivatives.zero_from_primal(found)
    return found, (-pushed / jnp.where(slope < 0, slope, -jnp.inf), *zeros[1:])


def lambda_max_at_kinks(loss: Loss, penalties: Hoisted, x0: PyTree) -> tuple[jax.Array, Solution]:
    least, _, last = _search(loss, penalties, x0)
    family = _Family(loss, penalties, x0)
    exists = family.grows("l1").any() & ~(family.grows("l2") & ~family.grows("l1")).any()
    return jnp.where(last.converged, jnp.where(exists, least, jnp.inf), jnp.nan), last
