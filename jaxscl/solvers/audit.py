"""The audit after a phase: it measures a point afresh, tests what it found, and gives a status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import when
from jaxscl.linalg.loops import anywhere, together, totals
from jaxscl.linalg.trees import select
from jaxscl.losses.oracle import Point, Product
from jaxscl.solvers import evidence, inexact, stopping
from jaxscl.solvers.metrics.base import Problem, prox_step
from jaxscl.solvers.state import RUNNING, Audited, Stage, State, count, first_of
from jaxscl.solvers.statuses import Cause, Status
from jaxscl.solvers.stopping import Gauge, Reading, Tolerance

_MAX_REPEATS = 12  # audits in a row, while D settles or x leaves a singularity
_MAX_FALSE_ALARMS = 3  # an updated gradient is free of the noise in a fresh one, so never sticks
_FRESH_STEPS = 16  # after these, what a loss carries along has gathered rounding errors
_SHRUNK = 16  # xᵀDx fell by this factor, so those errors are large for the new x
_SOFT_SHARE = 1e-3  # `tol` allows for conditioning, so a gain that was measured counts for less
# Steps in the search for a soft gain: as a rule, if there are signs of one, and where a solve can
# go no further, since then no margin is left.
_SHORT_SEARCH, _LONG_SEARCH, _LAST_SEARCH = 3, 24, 120
_CANCELS = 1e6  # xᵀDx over the scale, beyond which large terms must be cancelling in f
_STALE = 3.0  # an estimate of D that fell by exp of this has further to fall
_HEADWAY = 4  # a phase that cut the error by this factor has not stalled, though it ended stuck
_FAR_FALL = 1e3  # F fell by the scale over this, so it is worth looking for a ray


class _Findings(NamedTuple):
    """What is known of a point after it was measured and tested."""

    reading: Reading
    gauge: Gauge
    gain: jax.Array  # that a few steps of conjugate gradients would make
    nearby: evidence.Nearby
    is_stale: Any  # whether the estimate of D is still falling where that matters
    is_indefinite: jax.Array
    num_hvp: jax.Array


def audit(problem: Problem, tol: Tolerance, before: Audited, state: State) -> Audited:
    if (alarms := before.num_false_alarms) is not None:
        is_cycling = state.is_at(Stage.LOOKS_CONVERGED) & (alarms >= _MAX_FALSE_ALARMS)
        state = state._replace(stage=first_of((is_cycling, Stage.STUCK), otherwise=state.stage))
    is_stuck, is_last = state.is_at(Stage.STUCK), state.is_at(Stage.OUT_OF_STEPS)
    is_running, first = state.status == RUNNING, before.state.reading
    may_end = is_running & ~state.is_at(Stage.PHASE_OVER)
    point, hessian, is_polished = _revisit(problem, before, state, may_end)
    path = point.x - before.state.point.x
    is_soft = _was_soft(before, state.reading, path)
    found = _examine(problem, tol, before.gauge, point, hessian, state, is_soft)
    reading, nearby = found.reading, found.nearby

    is_spoilt = is_polished & _has_risen(problem, state, reading)
    is_prox_output = state.is_prox_output | is_polished & ~is_spoilt
    is_in_vain = _made_no_headway(first, reading)
    has_stalled = is_stuck & is_in_vain
    alarms = alarms if alarms is None else jnp.where(may_end & is_in_vain, alarms + 1, 0)
    reading = select(has_stalled | is_last, stopping.at_the_end(reading, found.gain), reading)
    goal = jnp.where(has_stalled | is_last, tol.value, stopping.goal(reading, tol))
    is_small = (reading.residual <= goal) & ~is_spoilt
    is_doubtful = nearby.falls_away | found.is_stale
    # Beside a singularity a solve may also be stuck, for want of a gain that it can see.
    would_repeat = is_doubtful & is_small | nearby.falls_away & is_stuck & ~is_spoilt
    repeats = would_repeat & (before.num_repeats < _MAX_REPEATS)
    status = first_of(
        (~is_running, state.status),
        ((found.is_indefinite | nearby.contradicts) & ~is_spoilt, Status.NOT_CONVEX),
        (is_small & is_prox_output & ~is_doubtful, Status.CONVERGED),
        (repeats, RUNNING),
        (~jnp.isfinite(reading.residual) & ~is_spoilt, Status.NONFINITE),
        (is_last, Status.MAX_STEPS),
        (has_stalled | would_repeat, Status.STALLED),
        otherwise=RUNNING,
    )
    may_recede = is_running & ~nearby.falls_away & ~is_small & _has_fallen(first, reading)
    status, reading, may_recede, is_spoilt, is_prox_output, repeats = together(
        (status, reading, may_recede, is_spoilt, is_prox_output, repeats)
    )

    no = jnp.array(False)
    ray = when(
        may_recede & (status != Status.NOT_CONVEX.value),
        lambda: evidence.follow_rays(problem, point, reading, found.gauge.diagonal, path),
        evidence.Ray(no, no),
    )
    cause = first_of(
        (nearby.contradicts, Cause.VALUES_DISAGREE),
        (ray.falls & ray.is_free, Cause.UNPENALISED),
        ((status == RUNNING) & ~is_stuck, Cause.NONE),
        otherwise=state.cause,
    )
    escapes = repeats & nearby.falls_away & (status == RUNNING)
    point = point._replace(x=jnp.where(escapes, nearby.escape, point.x))
    point, reading = select(is_spoilt, (state.point, state.reading), (point, reading))
    again = first_of((is_last, Stage.OUT_OF_STEPS), otherwise=Stage.LOOKS_CONVERGED)
    num_probes = int(not problem.loss.is_proven)
    state = state._replace(
        stage=first_of((repeats, again), otherwise=Stage.RESUME),
        point=point,
        reading=reading,
        is_prox_output=is_prox_output & ~escapes,
        trial=state.trial._replace(step_size=jnp.zeros_like(goal)),
        least_error=reading.error,
        num_idle=jnp.int32(0),
        status=first_of((ray.falls, Status.UNBOUNDED), otherwise=status),
        cause=cause,
        stats=count(state.stats, 2 + num_probes, 1 + num_probes, found.num_hvp + num_probes),
    )
    gauge = select(jnp.isfinite(found.reading.error), found.gauge, before.gauge)
    return Audited(state, gauge, jnp.where(repeats, before.num_repeats + 1, 0), alarms)


def _examine(
    problem: Problem,
    tol: Tolerance,
    old: Gauge,
    point: Point,
    hessian: Product,
    state: State,
    is_soft: jax.Array,
) -> _Findings:
    """The residual comes from a new D and a step of its own, which no metric's state can bias."""
    (loss, penalty), x = problem, point.x
    estimate = loss.diagonal(point, hessian, old.diagonal)
    diagonal = stopping.calibrate(point, estimate.entries)
    reading, span = stopping.read(penalty, point, diagonal)
    diagonal = stopping.bounded(diagonal, point, span, reading)
    steps = 1 / penalty.tie(diagonal)
    target = prox_step(penalty, x, point.grad, steps)
    error = stopping.error_of(x, target.x, steps, diagonal)
    error = inexact.with_error(error, penalty, x, reading.scale)
    reading = reading._replace(error=error)

    is_far = reading.residual > jnp.maximum(tol.value, stopping.goal(reading, tol))
    budget = first_of(
        (state.is_at(Stage.PHASE_OVER) & is_far, 0),
        (state.is_at(Stage.STUCK) | state.is_at(Stage.OUT_OF_STEPS), _LAST_SEARCH),
        (is_soft | (reading.length > _CANCELS * reading.scale), _LONG_SEARCH),
        otherwise=_SHORT_SEARCH,
    )
    gain, num_hvp = evidence.soft_gain(problem, point, hessian, steps, budget)
    soft_error = jnp.maximum(error, _SOFT_SHARE * (gain - reading.rounding))
    is_stale: Any = False
    if estimate.changes is not None:
        is_held = (target.x == x) & (x - steps * point.grad != x)
        is_stale = anywhere(~is_held & (estimate.changes < -_STALE))
    return _Findings(
        reading=reading._replace(error=soft_error),
        gauge=Gauge(diagonal, softness=jnp.where(error > 0, soft_error / error, 1)),
        gain=gain,
        nearby=evidence.look_nearby(problem, point, hessian, target, steps, reading),
        is_stale=is_stale,
        is_indefinite=estimate.is_indefinite,
        num_hvp=estimate.num_products + num_hvp,
    )


def _revisit(
    problem: Problem, before: Audited, state: State, may_end: jax.Array
) -> tuple[Point, Product, jax.Array]:
    """The loss afresh, after a short prox step if need be: a damped one leaves no exact zeros."""
    point = state.point
    # The trace of D⁻¹∇²f is its size, which bounds its norm.
    steps = 1 / (point.x.size * problem.penalty.tie(before.gauge.diagonal))
    polished = prox_step(problem.penalty, point.x, point.grad, steps).x
    polishes = may_end & (~state.is_prox_output | anywhere((polished == 0) & (point.x != 0)))
    has_shrunk = before.state.reading.length > _SHRUNK * state.reading.length
    is_stale = polishes | has_shrunk | (before.num_repeats > 0) | (state.num_steps > _FRESH_STEPS)
    point = point._replace(x=jnp.where(polishes, polished, point.x))
    return *problem.loss.revisit(point, is_stale), polishes


def _was_soft(before: Audited, new: Reading, path: jax.Array) -> jax.Array:
    """Whether F changed far less along the phase's path than D would have it."""
    old, eps = before.state.reading.objective, jnp.finfo(path.dtype).eps
    change = jnp.abs(old - new.objective) + eps * jnp.abs(old)
    return change < _SOFT_SHARE * totals(before.gauge.diagonal * path * path)[0]


def _has_risen(problem: Problem, old: State, new: Reading) -> jax.Array:
    """Whether the polish overshot, as it may if the curvature has grown since D was measured."""
    if problem.loss.is_quadratic or problem.penalty.value(old.point.x) is None:
        return ~jnp.isfinite(new.objective)
    return ~(new.objective - old.reading.objective <= old.reading.noise)


def _has_fallen(old: Reading, new: Reading) -> jax.Array:
    size = jnp.minimum(new.scale, jnp.abs(new.objective))
    return _FAR_FALL * (old.objective - new.objective) > size


def _made_no_headway(old: Reading, new: Reading) -> jax.Array:
    """If it made some, a phase that ended stuck may have been held up only by its old D."""
    has_moved = jnp.abs(old.objective - new.objective) > new.noise
    return ~has_moved & (new.error > old.error / _HEADWAY) | (new.error < new.least_error)
