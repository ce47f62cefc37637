"""A problem as the solvers see it, and its proximal gradient step."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.backend.sums import totals
from jaxscl.linalg.trees import register_variant
from jaxscl.oracles.oracle import Oracle, Point
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.residual import Sizes


class Problem(NamedTuple):
    loss: Oracle
    penalty: FlatPenalty


@register_variant
@dataclasses.dataclass(frozen=True)
class WarmStart:
    """What a prox keeps from one call to the next. An exact prox has this, which is empty."""

    def improved(
        self, penalty: FlatPenalty, x: jax.Array, v: jax.Array, steps: jax.Array, is_wanted: Flag
    ) -> Self:
        """Good enough for a step from x to the prox of v."""
        return self

    def applied(self, penalty: FlatPenalty) -> FlatPenalty:
        """The penalty whose prox uses what is kept here."""
        return penalty

    def assessed(
        self, penalty: FlatPenalty, x: jax.Array, sizes: Sizes, goal: jax.Array
    ) -> tuple[Sizes, Self]:
        """The sizes at x with the prox's own error, and this with the accuracy they ask for."""
        return sizes, self

    def limited(self, level: jax.Array) -> jax.Array:
        """The L of a step 1 / L, raised to where the prox can be found."""
        return level

    def has_failed(self, earlier: Self) -> Flag:
        """Whether a prox has missed its accuracy since `earlier`."""
        return False

    def is_hopeless(self) -> Flag:
        return False


EXACT = WarmStart()


class Target(NamedTuple):
    """A prox output s, with a subgradient of g there."""

    x: jax.Array
    subgradient: jax.Array
    warm: WarmStart = EXACT  # which gave s


def prox_step(penalty: FlatPenalty, x: jax.Array, grad: jax.Array, steps: jax.Array) -> Target:
    target = penalty.prox(x - steps * grad, steps)
    return Target(target, (x - target) / steps - grad)


def warm_prox_step(
    penalty: FlatPenalty,
    warm: WarmStart,
    x: jax.Array,
    origin: Point,
    steps: jax.Array,
    is_wanted: Flag,
) -> Target:
    """The proximal gradient step from `origin`, on the way from x."""
    warm = warm.improved(penalty, x, origin.x - steps * origin.grad, steps, is_wanted)
    return prox_step(warm.applied(penalty), origin.x, origin.grad, steps)._replace(warm=warm)


def least_decrease(x: jax.Array, grad: jax.Array, target: Target) -> jax.Array:
    """A lower bound on Δ that needs no value of g. For a gradient step it is the paper's β²."""
    return totals((grad + target.subgradient) * (x - target.x))[0]


def model_decrease(
    penalty: FlatPenalty, x: jax.Array, grad: jax.Array, target: Target
) -> jax.Array:
    """Δ = g(x) − g(s) − ⟨∇f, s − x⟩, or a lower bound if g is unknown, costly or all rounding."""
    d = target.x - x
    bound = -(grad + target.subgradient) * d
    before, after = (penalty.terms(a) if penalty.has_cheap_value else None for a in (x, target.x))
    if before is None or after is None:
        return totals(bound)[0]
    noise = 8 * jnp.finfo(x.dtype).eps * (jnp.abs(before) + jnp.abs(grad * x))
    exact = before - after - grad * d - noise
    if penalty.is_separable and penalty.is_exact:  # then each coordinate has its own bound
        return totals(jnp.fmax(bound, exact))[0]
    return jnp.fmax(*totals(bound, exact))
