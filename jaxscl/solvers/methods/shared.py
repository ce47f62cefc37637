"""Newton for a sweep over one dense matrix, whose members share a `Metric`.

A step is two products with the data for the whole batch. A member whose residual falls behind a
schedule moves on to a costlier `_Stage`, the last of which is exact Newton. So a metric that does
not suit it costs it a few steps.
"""

import dataclasses
import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Count, PyTree, Scalar
from jaxscl.backend.batching import any_member, select, when
from jaxscl.backend.devices import by_device
from jaxscl.backend.sums import totals
from jaxscl.oracles.hessian import ColumnHessian, add_present
from jaxscl.oracles.oracle import Line
from jaxscl.solvers import step
from jaxscl.solvers.methods.columns import ColumnNewton, by_products, safeguarded
from jaxscl.solvers.methods.iterate import Iterate, Proposal, Step, repeat
from jaxscl.solvers.methods.newton import PATIENCE, inner_budget, secant_pair
from jaxscl.solvers.metric import LEAST_STIFFNESS, TURNS, Metric, Shape
from jaxscl.solvers.problem import model_decrease
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.subproblem.query import Query

_GRACE, _RATE = 6, 0.65  # steps for each stage, after which each must leave this much residual
_RATE_OF_SEVERAL = 0.85  # outputs, whose exact steps take far longer
_PERIOD = 3  # steps for each metric, after the first two
_MOST_SHARE = 10  # times a typical member's, which the slowest have in the metric
_STIFFNESS = 0.6  # R over G's diagonal, for orthogonal columns


class _Stage(enum.IntEnum):
    """How a member solves its subproblem."""

    ADMM = 0
    GRAM = 1  # by conjugate gradients in the metric, for nearly dependent columns
    EXACT = 2  # the same with its own Hessian


class _Last(NamedTuple):
    """A member's last step."""

    direction: jax.Array
    subgradient: jax.Array  # of g at its target
    curvature: jax.Array  # of the rows along it, at its end
    softness: jax.Array  # dᵀGd over the same with G's diagonal


class _Retry(NamedTuple):
    step_size: Scalar  # the longest to try
    num_failures: Count  # in a row


class _Memory(NamedTuple):
    metric: Metric
    retry: _Retry
    factors: jax.Array  # D over the metric's diagonal, where D was measured
    last: _Last
    damping: jax.Array
    stage: jax.Array


@dataclasses.dataclass(frozen=True)
class SharedNewton(ColumnNewton):
    def describe(self) -> str:
        return "Newton, with one metric for a whole sweep"

    def init(self, x: jax.Array) -> jax.Array:
        return jnp.int32(_Stage.ADMM)

    def advance(self, task: Task, memory: jax.Array) -> tuple[Run, PyTree]:
        metric = Metric.none(jax.eval_shape(task.problem.loss.hessian, task.point))
        zero = jnp.zeros_like(task.point.value)
        last = _Last(task.point.x, task.target.subgradient, zero, zero + 1)
        first = _Memory(metric, _Retry(zero + 1, jnp.int32(0)), task.diagonal, last, zero, memory)
        run, end = repeat(task, functools.partial(self._turn, task), Iterate.at_start(task), first)
        return run, end.stage

    def _turn(self, task: Task, old: Iterate, kept: _Memory) -> tuple[Iterate, _Memory]:
        """Tries one step. A member that must shorten it does so next time, and holds up nobody."""
        query, age, x = old.query(task), old.counts[0] - task.first_step, old.point.x
        shares = query.is_wanted & (kept.stage < _Stage.EXACT.value)
        metric = jax.lax.cond(
            any_member(shares & ((age < 2) | (age % _PERIOD == 0))),
            lambda: _measured(task, query, kept.last.softness, shares),
            lambda: kept.metric,
        )
        shape, total, softness = _shaped(task, query, metric, kept.last)
        proposal = _propose(task, query, metric, shape, kept)
        taken, curvature, retry = _tried(task, old, query, proposal, kept.retry)

        # D follows the metric's diagonal, so that the next certificate sees the same residual.
        diagonal = total * metric.diagonal(x)
        factors = jnp.where(age == 0, task.diagonal / diagonal, kept.factors)
        now = task._replace(
            diagonal=jnp.fmin(factors * diagonal, task.diagonal).clip(task.diagonal / 100),
            # One more step costs a batch less than a certificate that must make the zeros exact.
            goal=jnp.where((taken.size == 1) | old.sizes.meets(task.goal), task.goal, 0),
        )
        new = old.after(now, PATIENCE, proposal, taken)

        d, overdue = proposal.target.x - x, (age - _GRACE * (kept.stage + 1)).astype(x.dtype)
        rate = _RATE_OF_SEVERAL if query.hessian.predictor.outputs else _RATE
        is_late = new.sizes.residual > task.sizes.residual * rate**overdue
        moves_on = new.progress.is_live & (is_late | (new.progress.last_gain < new.counts[0]))
        learnt = _Memory(
            metric,
            retry,
            factors,
            _Last(d, proposal.target.subgradient, _at_end(query, d, curvature, taken), softness),
            jnp.where(kept.stage > 0, self.next_damping(kept.damping, query, taken), 0),
            kept.stage + moves_on.astype(jnp.int32),
        )
        unchanged = kept._replace(metric=metric, retry=retry, factors=factors)
        return select(
            retry.num_failures == 0, (new, learnt), (old._replace(point=new.point), unchanged)
        )


def _measured(task: Task, query: Query, softness: jax.Array, counts: jax.Array) -> Metric:
    """A batch waits for its slowest members, so the metric is made to suit those."""
    pool, logs = query.hessian.predictor.design.pool, (jnp.log(query.residual), jnp.log(softness))
    counts &= jnp.isfinite(logs[0] + logs[1])
    number = jnp.maximum(pool(counts.astype(softness.dtype)), 1)
    typical, softness = (pool(jnp.where(counts, log, 0)) / number for log in logs)
    share = counts.astype(number.dtype) / (1 + _MOST_SHARE * jnp.exp(2 * (typical - logs[0])))
    # ADMM is fastest with R near the geometric mean of the least and the usual curvature.
    stiffness = jnp.clip(_STIFFNESS * jnp.exp(softness / 2), LEAST_STIFFNESS, 1)
    return Metric.of(query.hessian, task.problem.penalty, share, stiffness)


def _shaped(
    task: Task, query: Query, metric: Metric, last: _Last
) -> tuple[Shape, jax.Array, jax.Array]:
    """What is right along the last step, the rows' total curvature, and that step's softness."""
    hessian: ColumnHessian = query.hessian
    x, predictor, rows = query.point.x, hessian.predictor, hessian.row_diagonal()
    by_output, flat = jnp.maximum(rows, 0).sum(axis=-1), None
    total = by_output.mean()
    factors = jnp.ones_like(by_output)
    if predictor.outputs and task.problem.penalty.is_separable:  # or else the prox ties them
        factors = jnp.sqrt(by_output / total).clip(1e-3)
    if predictor.outputs and hessian.curvature.couples_outputs:
        is_softmax = hessian.by_row(jnp.ones_like(rows)).sum() < total / 100
        flat = jnp.where(is_softmax, factors / jnp.linalg.norm(factors), 0)
    units = jnp.tile(factors, len(metric.shift))
    if predictor.scales is not None:
        units *= jnp.where(predictor.scales == 0, 1, predictor.scales)
    d = units * last.direction
    model, length = totals(d * metric.times(d, flat), d * metric.diagonal(x) * d)
    level = last.curvature / model
    level = jnp.where(level > 0, jnp.clip(level, total / 100, total * 10), total)
    softness = jnp.where(last.curvature > 0, model / length, 1)
    return Shape(jnp.sqrt(level) * units, flat), total, softness


def _propose(task: Task, query: Query, metric: Metric, shape: Shape, kept: _Memory) -> Proposal:
    penalty, ridge = task.problem.penalty, query.hessian.curvature.ridge
    added = add_present(query.damping, ridge)
    target = metric.solve(penalty, query.point, shape, added, kept.last.subgradient)
    is_beyond = query.is_wanted & (kept.stage > _Stage.ADMM.value)

    def by_gradients() -> Proposal:
        own = safeguarded(query._replace(is_wanted=is_beyond), kept.damping)
        is_exact = any_member(is_beyond & (kept.stage > _Stage.GRAM.value))

        def in_metric(d: jax.Array) -> jax.Array:
            by_rows = shape.units * metric.times(shape.units * d, shape.flat)
            return by_rows if ridge is None else by_rows + ridge * d

        def product(d: jax.Array) -> jax.Array:
            # The branch would cost an accelerator more than the data do.
            either = functools.partial(jax.lax.cond, is_exact, own.hessian.__call__, in_metric)
            return by_device(d, cpu=either, accelerator=own.hessian.__call__)

        diagonal, budget = own.hessian.exact_diagonal(), inner_budget(query.num_steps)
        return by_products(penalty, own, product, diagonal, budget)._replace(known=Line())

    return when(is_beyond, by_gradients, Proposal(target, Line(), jnp.int32(TURNS), jnp.int32(1)))


def _tried(
    task: Task, old: Iterate, query: Query, proposal: Proposal, retry: _Retry
) -> tuple[Step, jax.Array, _Retry]:
    """The step, which has size zero if it failed, the curvature along it, and what to try next."""
    (loss, penalty), start, target = task.problem, old.point, proposal.target
    line = loss.along(start, query.hessian, target.x - start.x)
    decrease = model_decrease(penalty, start.x, start.grad, target)
    trial = step.long_trial(loss, start, query.hessian, target.x, decrease, line)
    trial = trial._replace(step_size=jnp.fmin(trial.step_size, retry.step_size))
    end = step.take(loss, start, trial)[0]
    verdict, shorter = step.judge(loss, start, end, trial, old.sizes.noise)
    moves, zero = query.is_wanted & (decrease > 0), jnp.zeros_like(decrease)
    stay = Step(start, zero, step.Verdict(moves & False, zero, zero, False))
    taken = select(moves & verdict.is_kept, Step(end, trial.step_size, verdict), stay)
    is_due = moves & ~verdict.is_kept & (retry.num_failures < step.MAX_TRIALS)
    retry = select(is_due, _Retry(shorter.step_size, retry.num_failures + 1), _Retry(1, 0))
    return taken, line.curvature, retry


def _at_end(query: Query, d: jax.Array, at_start: jax.Array, taken: Step) -> jax.Array:
    """The rows' curvature after a step, from its first and its mean value, as if exponential."""
    ridge, (_, y) = query.hessian.curvature.ridge, secant_pair(query.point, taken.point)
    bend, direct = totals(y * d, d * d * (0 if ridge is None else ridge))
    return (bend / taken.size - direct) ** 2 / (at_start - direct)
