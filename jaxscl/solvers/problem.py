"""A problem as the solvers see it, and its proximal gradient step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import totals
from jaxscl.oracles.oracle import Oracle
from jaxscl.prox.flat import FlatPenalty


class Problem(NamedTuple):
    loss: Oracle
    penalty: FlatPenalty


class Target(NamedTuple):
    """A prox output s, with a subgradient of g there."""

    x: jax.Array
    subgradient: jax.Array
    duals: Any = None  # the multipliers that gave s, if the prox is found by iteration


def prox_step(penalty: FlatPenalty, x: jax.Array, grad: jax.Array, steps: jax.Array) -> Target:
    target = penalty.prox(x - steps * grad, steps)
    return Target(target, (x - target) / steps - grad)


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
