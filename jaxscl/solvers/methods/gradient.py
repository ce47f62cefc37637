"""Proximal gradient, the paper's Algorithm 1, with the metric H = L·D and momentum.

The step rule holds for any target, so s may come from z = x + b(x − x⁻). The gradient at z is
extrapolated alike, which costs no product and is exact for a quadratic. L is the paper's estimate,
taken along s − z.

Each turn tries one step and proposes the next. So a member of a batch that must shorten its step
holds up no other.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.backend.batching import select
from jaxscl.backend.loops import BURST, repeat_while
from jaxscl.backend.sums import either, totals
from jaxscl.oracles.oracle import Line, Point
from jaxscl.solvers import step
from jaxscl.solvers.methods.base import Method
from jaxscl.solvers.problem import WarmStart, warm_prox_step
from jaxscl.solvers.residual import Sizes, measure_roughly
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.secants import Secant
from jaxscl.solvers.solution import History

PATIENCE = 48  # steps in which the error must halve, and as many again as came before the run
_LONG_SOLVE, _SLOW_FALL = 1_000, 0.95  # steps, and the least share of L that a step then keeps


class _Iterate(NamedTuple):
    point: Point
    is_prox_output: jax.Array
    trial: step.Trial  # the step that the next turn will try
    level: jax.Array  # L
    weight: jax.Array  # b
    push: jax.Array  # z − x
    pull: jax.Array  # ∇f(z) − ∇f(x)
    warm: WarmStart
    sizes: Sizes | None  # only for a history


class _State(NamedTuple):
    iterate: _Iterate
    is_live: jax.Array
    num_steps: jax.Array
    mark: jax.Array  # the error that counts as halved
    deadline: jax.Array  # for that
    history: History | None


@dataclasses.dataclass(frozen=True)
class Gradient(Method):
    is_scalar: bool = False  # whether the identity stands in for D

    default_max_steps = 20_000

    def describe(self) -> str:
        return "proximal gradient"

    def shape_of_metric(self, task: Task) -> jax.Array:
        diagonal = task.problem.penalty.tie(task.diagonal)
        return jnp.full_like(diagonal, diagonal.mean()) if self.is_scalar else diagonal

    def advance(self, task: Task, memory: PyTree) -> tuple[Run, PyTree]:
        is_live, patience = task.first_step < task.last_step, PATIENCE + task.first_step
        before = task.first_step - is_live.astype(jnp.int32)  # the first turn stands still
        watch = task.sizes.error, patience + before
        first = _State(_standing(task, is_live), is_live, before, *watch, task.history)
        shape = self.shape_of_metric(task)
        turn = functools.partial(_turn, task, shape, 1 / shape, 1 / task.diagonal, patience)
        end = repeat_while(lambda state: state.is_live, turn, first, 2 * BURST)
        last, work = end.iterate, (end.num_steps - before,) * 3
        ending = last.point.x, end.num_steps, last.is_prox_output, end.num_steps >= end.deadline
        return Run(*ending, work, end.history, last.warm), memory


def _turn(
    task: Task,
    shape: jax.Array,
    unit_steps: jax.Array,
    inverse: jax.Array,
    patience: jax.Array,
    state: _State,
) -> _State:
    loss, old, step_size = task.problem.loss, state.iterate, state.iterate.trial.step_size
    point, hessian = step.take(loss, old.point, old.trial)
    s, y = point.x - old.point.x, point.grad - old.point.grad
    secant = Secant.terms(s - step_size * old.push, y - step_size * old.pull, shape, unit_steps)
    sums = totals(*secant, *step.chord_terms(loss, old.point, point))  # in one pass over x
    verdict, shorter = step.judge(loss, old.point, point, old.trial, task.sizes.noise, sums[3:])
    seen, is_kept = Secant.of_sums(*sums[:3]), verdict.is_kept & state.is_live
    is_full = step_size == 1

    # A damped step loses momentum, which a long solve needs more than it needs a low L.
    kept = jnp.where(task.first_step > _LONG_SOLVE, _SLOW_FALL, 1e-6)
    level = old.warm.limited(seen.next_level(old.level, seen.high, kept))
    # b = k / (k + 1), where k counts the steps and is halved after a damped one.
    weight = jnp.where(is_full, 1.0, old.weight) / (2 - old.weight)
    push, pull = weight * s, weight * y
    ahead = point._replace(x=point.x + push, grad=point.grad + pull)
    steps = (1 / level) * unit_steps  # a division for each coordinate would be a kernel of its own
    target = warm_prox_step(task.problem.penalty, old.warm, point.x, ahead, steps, is_kept)
    mapping = level * shape * (ahead.x - target.x)
    # The second is a lower bound on Δ, which for a plain gradient step is the paper's β².
    error, decrease = totals(mapping * (mapping * inverse), (mapping - pull) * (point.x - target.x))
    penalty = task.problem.penalty
    sizes = measure_roughly(penalty, point, task.diagonal, error, task.sizes)
    sizes, warm = target.warm.assessed(penalty, point.x, sizes, task.goal)
    trial = step.long_trial(loss, point, hessian, target.x, decrease, Line())
    new = _Iterate(point, is_full, trial, level, weight, push, pull, warm, old.sizes and sizes)
    new = select(is_kept, new, old._replace(trial=shorter))

    index = jnp.where(state.is_live, state.num_steps, -1)
    verdict = verdict._replace(is_kept=is_kept)
    history = task.noted(state.history, index, old.sizes, step_size, verdict, 1)
    num_steps = state.num_steps + state.is_live.astype(jnp.int32)
    has_halved = is_kept & (sizes.error < state.mark)
    mark = jnp.where(has_halved, 0.5 * sizes.error, state.mark)
    deadline = jnp.where(has_halved, num_steps + patience, state.deadline)
    # A full step gives exact zeros, but within rounding of the solution none may be kept.
    is_done = sizes.meets(task.goal) & (is_full | (sizes.error < sizes.least_error))
    rests = either(verdict.is_odd, is_done, new.warm.is_hopeless())
    has_time = num_steps < jnp.minimum(deadline, task.last_step)
    is_live = state.is_live & ~(is_kept & rests) & has_time
    task.show(num_steps, sizes)
    return _State(new, is_live, num_steps, mark, deadline, history)


def _standing(task: Task, is_live: jax.Array) -> _Iterate:
    """With a step size of zero. So any finite vectors serve for the line, the push and the pull."""
    point, warm = task.point, task.target.warm
    zero, line = jnp.zeros_like(point.value), task.problem.loss.any_line(point)
    trial = step.Trial(
        point.x, zero, zero, None if line.rate is None else zero, line._replace(rate=None)
    )
    sizes = None if task.history is None else task.sizes
    return _Iterate(
        point, is_live, trial, jnp.ones_like(zero), zero, point.x, point.grad, warm, sizes
    )
