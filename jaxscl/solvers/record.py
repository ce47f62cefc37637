"""The loop's bookkeeping: its first state, progress, faults, history and result."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.diagonal import scattered
from jaxscl.linalg.loops import together, totals
from jaxscl.linalg.trees import select
from jaxscl.solvers import inexact, step, stopping
from jaxscl.solvers.metrics.base import Problem
from jaxscl.solvers.solution import History, Solution, Stats
from jaxscl.solvers.state import RUNNING, Audited, Log, Options, Stage, State, first_of
from jaxscl.solvers.statuses import Cause, Status
from jaxscl.solvers.stopping import Gauge, Reading

_JITTER = 8  # units in the last place, by which a start is moved
_FIRST_PHASE, _PHASE_GROWTH = 40, 3  # steps, and a factor: few audits, yet D keeps up with x
_LATE_PATIENCE = 8  # a solve may idle for its steps over this: a long one has long plateaus
_NEW_BEST = 0.8  # of the least error so far, to count as progress
_TINY = 1e-3  # of the error: over a step that gains less, a smooth loss keeps its curvature


def begin(
    problem: Problem, x0: jax.Array, status: jax.Array, options: Options
) -> tuple[Audited, Options]:
    """The first state, and the options with what the metric keeps of the Hessian there."""
    duals = inexact.first_duals(problem.penalty, x0.dtype)
    loss, penalty = problem.loss, inexact.holding(problem.penalty, duals)
    # A start is often special, such as a tie that autodiff takes for a kink.
    jitter = 0 if loss.is_proven else _JITTER * jnp.finfo(x0.dtype).eps * (2 * scattered(x0) - 3)
    feasible = penalty.nearest_feasible(x0 * (1 + jitter))
    point, hessian, line = loss.start(x0, feasible)
    point = point._replace(grad=jnp.zeros_like(x0))  # the first turn computes it anyway
    estimate = loss.diagonal(point, hessian, None)
    diagonal = stopping.calibrate(point, estimate.entries)
    metric, num_hvp = options.metric.prepare(hessian, diagonal)

    zero, none, no = jnp.zeros((), x0.dtype), jnp.int32(0), jnp.array(False)
    faults = (status != RUNNING, status), (estimate.is_indefinite, Status.NOT_CONVEX)
    state = State(
        stage=jnp.int32(Stage.ENTER),
        point=point,
        reading=Reading(point.value, totals(diagonal * point.x**2)[0], zero, zero + 1),
        is_prox_output=no,
        trial=step.Trial(feasible, zero + 1, zero, line, none),
        memory=metric.start(penalty.tie(diagonal)),
        least_error=zero + jnp.inf,
        num_idle=none,
        num_steps=none,
        status=first_of(*faults, otherwise=RUNNING),
        cause=jnp.int32(Cause.NONE),
        stats=Stats(none + 1, none, estimate.num_products + num_hvp, no),
        log=_blank_log(options.max_steps, x0.dtype) if options.keeps_history else None,
        duals=duals,
    )
    audited = Audited(state, Gauge(diagonal, zero + 1), none, none if loss.is_quadratic else None)
    return audited, dataclasses.replace(options, metric=metric)


def settle(
    problem: Problem,
    options: Options,
    old: State,
    new: State,
    verdict: step.Verdict,
    bends_down: jax.Array,
) -> State:
    """The state after a turn: `new` if its point is kept, or else `old` with a shorter trial."""
    is_step, (_, _, decrease, line, _) = old.is_at(Stage.TRY), new.trial
    is_finite = jnp.isfinite(new.point.value + decrease + line.curvature + line.reach)
    is_kept = ~is_step | verdict.accepted & is_finite
    disagrees = is_step & verdict.is_not_convex
    status = first_of(
        (old.status != RUNNING, old.status),
        (is_kept & ~is_finite, Status.NONFINITE),
        (is_kept & bends_down | disagrees, Status.NOT_CONVEX),
        otherwise=RUNNING,
    )
    error = old.reading.error
    is_tiny = (old.trial.step_size * old.trial.decrease < _TINY * error) & (
        error > old.reading.noise
    )
    cause = first_of(
        (disagrees, Cause.VALUES_DISAGREE),
        (~is_kept & ~(verdict.is_finite & is_finite), Cause.LEFT_DOMAIN),
        (is_step & verdict.met_kink & is_tiny, Cause.KINK),
        otherwise=old.cause,
    )
    exceeds_M_f = is_step & verdict.exceeds_M_f & problem.loss.has_constant
    stats = new.stats._replace(M_f_exceeded=old.stats.M_f_exceeded | exceeds_M_f)
    shared: Any = {"num_steps": new.num_steps, "status": status, "cause": cause, "stats": stats}

    log = _write(problem, options, old, new, verdict._replace(accepted=is_kept))
    outcomes = _arrived(old, new, verdict)._replace(log=None), _shortened(old, verdict)
    is_kept, shared, outcomes = together((is_kept, shared, outcomes))
    return select(is_kept, *outcomes)._replace(**shared, log=log)


def _arrived(old: State, new: State, verdict: step.Verdict) -> State:
    reading, step_size = new.reading, old.trial.step_size
    is_new_best = jnp.maximum(reading.error, reading.least_error) < _NEW_BEST * old.least_error
    is_progress = (verdict.gain > reading.least_gain) | is_new_best
    has_moved = old.is_at(Stage.TRY) & (step_size > 0)
    return new._replace(
        is_prox_output=jnp.where(has_moved, step_size == 1, old.is_prox_output),
        least_error=jnp.minimum(jnp.where(is_progress, reading.error, jnp.inf), old.least_error),
        num_idle=jnp.where(is_progress, 0, old.num_idle + 1),
    )


def _shortened(old: State, verdict: step.Verdict) -> State:
    trial = old.trial._replace(step_size=verdict.retry, num_failures=old.trial.num_failures + 1)
    is_futile = trial.decrease <= old.reading.least_gain
    return old._replace(trial=trial, num_idle=old.num_idle + is_futile.astype(jnp.int32), log=None)


def _blank_log(num_rows: int, dtype: jnp.dtype) -> Log:
    return Log(History(*[jnp.full(num_rows, jnp.nan, dtype)] * len(History._fields)), jnp.int32(0))


def _write(
    problem: Problem, options: Options, old: State, new: State, verdict: step.Verdict
) -> Log | None:
    if old.log is None:
        return None
    trial, guarantee = old.trial, verdict.promised
    if options.follows_paper and problem.loss.has_constant:
        bound = step.guaranteed_decrease(trial.step_size, trial.decrease, trial.line)
        guarantee = jnp.where(verdict.exceeds_M_f | (trial.num_failures > 0), guarantee, bound)
    has_value = problem.penalty.value(old.point.x) is not None
    row = History(
        value=old.reading.objective + (0 if has_value else jnp.nan),
        residual=old.reading.residual,
        step_size=jnp.where(verdict.accepted, trial.step_size, 0),
        guaranteed_decrease=jnp.where(verdict.accepted, guarantee, 0),
        num_prox=old.log.num_prox.astype(trial.step_size.dtype),
    )
    index = jnp.where(old.is_at(Stage.TRY), old.num_steps, options.max_steps)
    history = jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), old.log.history, row)
    return Log(history, new.stats.num_prox - old.stats.num_prox)


def schedule(state: State, options: Options, first_step: jax.Array) -> State:
    """Ends the phase, if there is a reason to."""
    patience = options.metric.patience + state.num_steps // _LATE_PATIENCE
    is_long = state.num_steps >= _PHASE_GROWTH * first_step + _FIRST_PHASE
    stage = first_of(
        (state.num_steps >= options.max_steps, Stage.OUT_OF_STEPS),
        (state.is_at(Stage.LOOKS_CONVERGED), Stage.LOOKS_CONVERGED),
        (_has_slow_prox(state), Stage.OUT_OF_STEPS),
        (state.num_idle >= patience, Stage.STUCK),
        ((state.status != RUNNING) | is_long, Stage.PHASE_OVER),
        otherwise=Stage.TRY,
    )
    return state._replace(stage=stage)


def _has_slow_prox(state: State) -> Any:
    return state.duals is not None and state.duals.is_hopeless


def finish(problem: Problem, options: Options, state: State) -> Solution:
    has_cause = state.cause != Cause.NONE.value
    return Solution(
        x=state.point.x,
        value=None if problem.penalty.value(state.point.x) is None else state.reading.objective,
        residual=state.reading.residual,
        num_steps=state.num_steps,
        status=state.status,
        stats=state.stats,
        history=None if state.log is None else state.log.history,
        _cause=first_of(
            (_has_slow_prox(state), Cause.SLOW_PROX),
            (has_cause, state.cause),
            otherwise=options.metric.slowness,
        ),
    )
