"""The subproblem for any prox."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Count
from jaxscl.backend.batching import select
from jaxscl.backend.loops import while_loop
from jaxscl.backend.sums import either
from jaxscl.linalg.cg import Product
from jaxscl.oracles.oracle import Point
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.problem import Target, model_decrease, warm_prox_step
from jaxscl.solvers.secants import Secant, Spectral
from jaxscl.solvers.subproblem.query import Inner, Query


class _Iterate(NamedTuple):
    target: Target
    grad: jax.Array
    value: jax.Array  # of the model, which is zero at x


class _State(NamedTuple):
    current: _Iterate
    best: _Iterate
    spectral: Spectral
    ceiling: jax.Array
    num_steps: jax.Array
    is_done: jax.Array


def solve_spectrally(
    penalty: FlatPenalty, query: Query, product: Product, diagonal: jax.Array, max_steps: Count
) -> Inner:
    """Spectral proximal gradient steps. The model may rise for a while, below a falling ceiling."""
    x, grad = query.point.x, query.point.grad

    def squared_residual(iterate: _Iterate) -> jax.Array:
        return jnp.sum((iterate.grad + iterate.target.subgradient) ** 2 / diagonal)

    start = _Iterate(query.gradient_target._replace(x=x), grad, jnp.zeros((), x.dtype))
    goal = query.accuracy**2 * squared_residual(start)

    def advance(state: _State) -> _State:
        z, steps = state.current, 1 / (state.spectral.level * diagonal)
        origin = Point(z.target.x, z.value, z.grad)
        target = warm_prox_step(penalty, z.target.warm, origin.x, origin, steps, ~state.is_done)
        d = target.x - z.target.x
        image = product(d)
        decrease = model_decrease(penalty, z.target.x, z.grad, target)
        trial = _Iterate(target, z.grad + image, z.value - decrease + d @ image / 2)
        accepted = trial.value <= state.ceiling - 1e-4 * decrease
        spectral = state.spectral.updated(Secant.of(d, image, diagonal))
        spectral = spectral._replace(level=target.warm.limited(spectral.level))
        raised = jnp.maximum(spectral.level, 2 * state.spectral.level)
        is_solved = accepted & (squared_residual(trial) <= goal)
        is_done = is_solved | ~(decrease > 0) | (d @ image < 0)
        return _State(
            current=select(accepted, trial, z),
            best=select(is_solved | (trial.value < state.best.value), trial, state.best),
            spectral=spectral._replace(level=jnp.where(accepted, spectral.level, raised)),
            ceiling=jnp.where(accepted, 0.9 * state.ceiling + 0.1 * trial.value, state.ceiling),
            num_steps=state.num_steps + 1,
            is_done=either(is_done, target.warm.has_failed(start.target.warm)),
        )

    state = _State(
        start, start, Spectral.first(start.value), start.value, jnp.int32(0), ~query.is_wanted
    )
    state = while_loop(lambda s: ~s.is_done & (s.num_steps < max_steps), advance, state)
    best = state.best
    return Inner(best.target, (best.target.x - x) @ (best.grad - grad), state.num_steps)
