"""The audit after a phase: it measures a point afresh, tests what it found, and gives a status."""

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import when
from jaxscl.linalg.loops import maxima
from jaxscl.linalg.trees import select
from jaxscl.losses.oracle import Point, Product
from jaxscl.solvers import evidence, stopping
from jaxscl.solvers.metrics.base import Problem, model_decrease, prox_step
from jaxscl.solvers.state import RUNNING, Audited, Stage, State, count, first_of
from jaxscl.solvers.statuses import Cause, Status
from jaxscl.solvers.stopping import Gauge, Reading, Tolerance

_MAX_REPEATS = 12  # audits in a row, while D settles or x leaves a singularity
_FRESH_STEPS = 16  # after these, what a loss carries along has gathered rounding errors
_SHRUNK = 16  # xᵀDx fell by this factor, so those errors are large for the new x
_SOFT_SHARE = 1e-3  # `tol` allows for conditioning, so a gain that was measured counts for less
_CANCELS = 1e6  # xᵀDx over the scale, beyond which large terms must be cancelling in f
_STALE = 3.0  # an estimate of D that fell by exp of this has further to fall
_HEADWAY = 4  # a phase that cut the error by this factor has not stalled, though it ended stuck
_FAR_FALL = 1e3  # F fell by the scale over this, so it is worth looking for a ray


def audit(problem: Problem, tol: Tolerance, before: Audited, state: State) -> Audited:
    loss, penalty = problem
    is_stuck, is_last = (state.stage == s.value for s in (Stage.STUCK, Stage.OUT_OF_STEPS))
    may_end = (state.stage >= Stage.LOOKS_CONVERGED.value) & (state.status == RUNNING)
    point, hessian, is_polished = _revisit(problem, before, state, may_end)
    x, eps, first = point.x, jnp.finfo(point.x.dtype).eps, before.state.reading

    # Measure: the residual, from a step of its own which no metric's state can bias.
    estimate = loss.diagonal(point, hessian, before.gauge.diagonal)
    diagonal = stopping.calibrate(point, estimate.entries)
    reading, span = stopping.read(penalty, point, diagonal)
    diagonal = jnp.maximum(diagonal, stopping.least_curvature(point.grad, span, reading.scale))
    steps = 1 / penalty.tie(diagonal)
    target = prox_step(penalty, x, point.grad, steps)
    error = jnp.maximum(  # a kink may cut the step short, and then Δ is the larger
        stopping.error_of(x, target.x, steps, diagonal),
        model_decrease(penalty, x, point.grad, target),
    )
    error += stopping.least_error(reading, x)
    is_suspect = is_stuck | is_last | (reading.length > _CANCELS * reading.scale)
    is_near = may_end | (
        reading._replace(error=error).residual
        <= jnp.maximum(tol.value, stopping.goal(reading, tol))
    )
    gain, num_hvp = evidence.soft_gain(problem, point, hessian, steps, is_near, is_suspect)
    reading = reading._replace(error=jnp.maximum(error, _SOFT_SHARE * (gain - reading.rounding)))
    gauge = Gauge(diagonal, softness=jnp.fmax(reading.error / error, 1))
    gauge = select(jnp.isfinite(gauge.softness * error), gauge, before.gauge)

    # Test: does D hold, and does it hold a short way off?
    nearby = evidence.look_nearby(problem, point, hessian, target, steps, reading)
    is_doubtful = nearby.falls_away
    if estimate.changes is not None:
        is_held = (target.x == x) & (x - steps * point.grad != x)
        is_doubtful |= maxima(jnp.where(is_held, 0, -estimate.changes))[0] > _STALE
    is_spoilt = is_polished & _has_risen(state.reading, reading, penalty.value(x) is not None)
    is_prox_output = state.is_prox_output | is_polished & ~is_spoilt

    has_stalled = is_stuck & _made_no_headway(first, reading)
    reading = select(has_stalled | is_last, stopping.at_the_end(reading, gain), reading)
    goal = jnp.where(has_stalled | is_last, tol.value, stopping.goal(reading, tol))
    is_small = (reading.residual <= goal) & ~is_spoilt
    # Stuck for want of a visible gain is how a solve ends beside a singularity, too.
    would_repeat = is_doubtful & is_small | nearby.falls_away & is_stuck & ~is_spoilt
    repeats = would_repeat & (before.num_repeats < _MAX_REPEATS)

    # A small residual clears the point of suspicion, unless F has changed beyond recognition.
    size = jnp.abs(first.objective)
    has_run_off = (jnp.abs(reading.objective) > _FAR_FALL * size) | (reading.scale < eps * size)
    has_fallen = _FAR_FALL * (first.objective - reading.objective) > jnp.minimum(
        reading.scale, jnp.abs(reading.objective)
    )
    ray = when(
        (state.status == RUNNING) & has_fallen & (~is_small | has_run_off) & ~nearby.falls_away,
        lambda: evidence.follow_ray(problem, point, reading, diagonal, x - before.state.point.x),
        evidence.Ray(jnp.array(False), jnp.array(False)),
    )

    status = first_of(
        (state.status != RUNNING, state.status),
        ((estimate.is_indefinite | nearby.contradicts) & ~is_spoilt, Status.NOT_CONVEX),
        (ray.falls, Status.UNBOUNDED),
        (is_small & is_prox_output & ~is_doubtful, Status.CONVERGED),
        (repeats, RUNNING),
        (~jnp.isfinite(reading.residual) & ~is_spoilt, Status.NONFINITE),
        (is_last, Status.MAX_STEPS),
        (has_stalled | would_repeat, Status.STALLED),
        otherwise=RUNNING,
    )
    cause = first_of(
        (nearby.contradicts, Cause.VALUES_DISAGREE),
        (ray.falls & ray.is_free, Cause.UNPENALISED),
        ((status == RUNNING) & ~is_stuck, Cause.NONE),
        otherwise=state.cause,
    )
    escapes = repeats & nearby.falls_away & (status == RUNNING)
    point = point._replace(x=jnp.where(escapes, nearby.escape, x))
    point, reading = select(is_spoilt, (state.point, state.reading), (point, reading))
    num_probes = int(not loss.is_proven)
    state = state._replace(
        stage=first_of(
            (repeats, jnp.where(is_last, state.stage, Stage.LOOKS_CONVERGED.value)),
            otherwise=Stage.RESUME,
        ),
        point=point,
        reading=reading,
        is_prox_output=is_prox_output & ~escapes,
        trial=state.trial._replace(step_size=jnp.zeros_like(error)),
        least_error=reading.error,
        num_idle=jnp.int32(0),
        status=status,
        cause=cause,
        stats=count(
            state.stats,
            prox=2 + num_probes,
            grad=1 + num_probes,
            hvp=estimate.num_products + num_hvp + num_probes,
        ),
    )
    return Audited(state, gauge, jnp.where(repeats, before.num_repeats + 1, 0))


def _revisit(
    problem: Problem, before: Audited, state: State, may_end: jax.Array
) -> tuple[Point, Product, jax.Array]:
    """The loss afresh, after a short prox step if need be: a damped one leaves no exact zeros."""
    point = state.point
    # The trace of D⁻¹∇²f is its size, which bounds its norm.
    steps = 1 / (point.x.size * problem.penalty.tie(before.gauge.diagonal))
    polished = prox_step(problem.penalty, point.x, point.grad, steps).x
    polishes = may_end & (~state.is_prox_output | jnp.any((polished == 0) & (point.x != 0)))
    has_shrunk = before.state.reading.length > _SHRUNK * state.reading.length
    is_stale = polishes | has_shrunk | (before.num_repeats > 0) | (state.num_steps > _FRESH_STEPS)
    point = point._replace(x=jnp.where(polishes, polished, point.x))
    return *problem.loss.revisit(point, is_stale), polishes


def _has_risen(old: Reading, new: Reading, has_value: bool) -> jax.Array:
    """Whether the polish overshot, as it may if the curvature has grown since D was measured."""
    if not has_value:
        return ~jnp.isfinite(new.objective)
    return ~(new.objective - old.objective <= old.noise)


def _made_no_headway(old: Reading, new: Reading) -> jax.Array:
    """If it made some, a phase that ended stuck may have been held up only by its old D."""
    eps = jnp.finfo(old.scale.dtype).eps
    has_moved = jnp.abs(old.objective - new.objective) > new.noise
    return ~has_moved & (new.error > old.error / _HEADWAY) | (new.residual < 10 * eps)
