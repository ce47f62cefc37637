"""The one loop of all solvers: step, judge, stop, propose.

Turns come in phases. After each an audit measures afresh, and only an audit can declare
convergence. Under `vmap` the members wait for each other at the end of a phase, so a batch pays
for few audits.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._progress import Bar
from jaxscl.linalg.diagonal import scattered
from jaxscl.linalg.loops import together, totals, while_loop
from jaxscl.linalg.trees import select
from jaxscl.losses.oracle import Line, Point, Product
from jaxscl.solvers import record, step, stopping
from jaxscl.solvers.audit import audit
from jaxscl.solvers.metrics.base import Lesson, Problem, Query, model_decrease, prox_step
from jaxscl.solvers.solution import Solution, Stats
from jaxscl.solvers.state import RUNNING, Audited, Options, Stage, State, Trial, count, first_of
from jaxscl.solvers.statuses import Cause, Status
from jaxscl.solvers.stopping import Gauge, Reading, Tolerance

_FIRST_PHASE = 40  # steps; each later phase triples the count
_AIM = 0.7  # of the goal, so that the audit, which has a new D, agrees
_NEW_BEST = 0.8  # of the least error so far, to count as progress
_TINY = 1e-3  # of the error: over a step that gains less, a smooth loss keeps its curvature
_LONGEST_STEP = 1e6  # on a flat loss, a step may change f by this many times its size


def run(
    problem: Problem, x0: jax.Array, tol: Tolerance, status: jax.Array, options: Options
) -> tuple[Solution, jax.Array]:
    """Minimises from x0, unless `status` already holds a fault.

    Returns the solution, with a flat x, and a step for each coordinate that is well scaled there.
    """
    bar = Bar("solve", "step", "residual") if options.shows_progress else None
    start, options = _start(problem, x0, status, options)

    def phase(before: Audited) -> Audited:
        loop = _Loop(problem, options, tol, before.gauge, before.state.num_steps, bar)
        state = while_loop(_has_a_turn, loop.turn, before.state)
        after = audit(problem, tol, before, state)
        # What got a metric stuck may be its own memory, so then it starts again from the new D.
        fresh = options.metric.start(problem.penalty.tie(after.gauge.diagonal))
        memory = select(state.stage == Stage.STUCK.value, fresh, state.memory)
        return after._replace(state=after.state._replace(memory=memory))

    state, gauge, _ = while_loop(lambda audited: audited.state.status == RUNNING, phase, start)
    if bar:
        bar.show(state.num_steps, state.reading.residual, is_last=True)
    solution = Solution(
        x=state.point.x,
        value=None if problem.penalty.value(x0) is None else state.reading.objective,
        residual=state.reading.residual,
        num_steps=state.num_steps,
        status=state.status,
        stats=state.stats,
        history=state.history,
        _cause=first_of(
            (state.cause != Cause.NONE.value, state.cause), otherwise=options.metric.slowness
        ),
    )
    return solution, 1 / problem.penalty.tie(gauge.diagonal)


def _has_a_turn(state: State) -> jax.Array:
    return state.stage <= Stage.TRY.value


def _start(
    problem: Problem, x0: jax.Array, status: jax.Array, options: Options
) -> tuple[Audited, Options]:
    """The curvature is measured before the penalty enters, so that a sweep does it only once."""
    loss, penalty = problem
    point, hessian = loss.start(x0)
    point = point._replace(grad=jnp.zeros_like(x0))  # the first turn computes it anyway
    estimate = loss.diagonal(point, hessian, None)
    diagonal = stopping.calibrate(point, estimate.entries)
    metric, num_hvp = options.metric.prepare(hessian, diagonal)
    zero, none, no = jnp.zeros_like(point.value), jnp.int32(0), jnp.array(False)
    # A start is often a special point, such as one at which autodiff meets a kink in the spelling.
    beside = (
        x0 if loss.is_proven else x0 * (1 + 8 * jnp.finfo(x0.dtype).eps * (2 * scattered(x0) - 3))
    )
    feasible = penalty.nearest_feasible(beside)
    line = loss.along(point, hessian, feasible - point.x, Line(zero))
    status = first_of(
        (status != RUNNING, status), (estimate.is_indefinite, Status.NOT_CONVEX), otherwise=RUNNING
    )
    state = State(
        stage=jnp.int32(Stage.ENTER),
        point=point,
        reading=Reading(point.value, zero, zero, zero + 1),
        is_prox_output=no,
        trial=Trial(feasible, zero + 1, zero, line, none, none if options.keeps_history else None),
        memory=metric.start(penalty.tie(diagonal)),
        least_error=zero + jnp.inf,
        num_idle=none,
        num_steps=none,
        status=status,
        cause=jnp.int32(Cause.NONE),
        stats=Stats(none + 1, none, estimate.num_products + num_hvp, no),
        history=record.empty(options.max_steps, x0.dtype) if options.keeps_history else None,
    )
    audited = Audited(state, Gauge(diagonal, zero + 1), none)
    return audited, dataclasses.replace(options, metric=metric)


@dataclasses.dataclass(frozen=True)
class _Loop:
    """What stays fixed during a phase."""

    problem: Problem
    options: Options
    tol: Tolerance
    gauge: Gauge
    first_step: jax.Array
    bar: Bar | None

    def turn(self, state: State) -> State:
        loss, start, trial = self.problem.loss, state.point, state.trial
        is_step = state.stage == Stage.TRY.value
        state = state._replace(num_steps=state.num_steps + is_step.astype(jnp.int32))

        # Step: x + αd. A full step lands on s itself, whose zeros are exact.
        d = trial.target - start.x
        x = jnp.where(trial.step_size == 1, trial.target, start.x + trial.step_size * d)
        point, hessian = loss.moved(start, trial.line, trial.step_size, x)

        # Judge: F must fall by half of what the analytic step guarantees.
        verdict = step.judge(start, point, d, *trial[1:5], hidden_size=state.reading.length)

        # Stop or propose, as if the trial was kept. If it was not, the results are dropped.
        is_kept = verdict.accepted | ~is_step
        kept, is_finite, bends_down = self._arrive(state, point, hessian, verdict.gain, is_kept)
        is_kept &= is_finite | ~is_step
        has_failed = is_kept & (bends_down | ~is_finite) | is_step & verdict.is_not_convex

        # If not, the next turn tries a shorter step.
        retry = trial._replace(
            step_size=verdict.retry,
            num_failures=trial.num_failures + 1,
            num_prox=jax.tree.map(jnp.ones_like, trial.num_prox),
        )
        is_futile = trial.decrease <= state.reading.least_gain
        error = state.reading.error
        is_tiny = (trial.step_size * trial.decrease < _TINY * error) & (error > state.reading.noise)
        shortened = state._replace(
            trial=retry,
            num_idle=state.num_idle + is_futile.astype(jnp.int32),
            cause=first_of(
                (~(verdict.is_finite & is_finite), Cause.LEFT_DOMAIN),
                (verdict.met_kink & is_tiny, Cause.KINK),
                otherwise=state.cause,
            ),
        )
        verdict = verdict._replace(
            accepted=is_kept & is_step, exceeds_M_f=verdict.exceeds_M_f & is_step
        )
        fault = first_of((is_kept & ~is_finite, Status.NONFINITE), otherwise=Status.NOT_CONVEX)
        is_kept, has_failed, fault, verdict, kept, shortened = together(
            (is_kept, has_failed, fault, verdict, kept, shortened)
        )
        new = select(is_kept, kept._replace(history=None), shortened._replace(history=None))
        new = new._replace(
            status=first_of(
                (state.status != RUNNING, state.status), (has_failed, fault), otherwise=RUNNING
            ),
            cause=first_of(
                (is_step & verdict.is_not_convex, Cause.VALUES_DISAGREE), otherwise=new.cause
            ),
            stats=kept.stats._replace(
                M_f_exceeded=state.stats.M_f_exceeded | verdict.exceeds_M_f & loss.has_constant
            ),
            history=record.write(self.problem, self.options, state, verdict),
        )
        if self.bar:
            self.bar.show(new.num_steps, new.reading.residual)
        return new._replace(stage=self._next_stage(new))

    def _arrive(
        self, state: State, point: Point, hessian: Product, gain: jax.Array, is_kept: jax.Array
    ) -> tuple[State, jax.Array, jax.Array]:
        """The state at `point`, and whether the loss there is finite, and curves downwards."""
        (loss, penalty), metric, gauge = self.problem, self.options.metric, self.gauge
        is_step, eps = state.stage == Stage.TRY.value, jnp.finfo(point.x.dtype).eps
        reading, span = stopping.read(penalty, point, gauge.diagonal)
        flat = stopping.least_curvature(point.grad, span, jnp.abs(point.value))
        diagonal = penalty.tie(jnp.maximum(gauge.diagonal, flat / _LONGEST_STEP))
        s, y = jnp.where(is_step, point.x - state.point.x, 0), point.grad - state.point.grad
        memory = metric.learn(state.memory, Lesson(s, y, state.trial.step_size, is_step, diagonal))

        # Stop, if a proximal gradient step shows a small residual.
        steps = metric.step_sizes(memory, diagonal)
        target = prox_step(penalty, point.x, point.grad, steps)
        bounded = jnp.maximum(
            gauge.diagonal, stopping.least_curvature(point.grad, span, reading.scale)
        )
        error = gauge.softness * stopping.error_of(point.x, target.x, steps, bounded)
        reading = reading._replace(error=error)
        residual, goal = reading.residual, stopping.goal(reading, self.tol)
        looks_converged = jnp.where(
            is_step,
            residual <= _AIM * goal,
            (residual <= goal) & (state.stage == Stage.ENTER.value),
        )
        is_new_best = (
            jnp.maximum(error, (10 * eps) ** 2 * reading.scale) < _NEW_BEST * state.least_error
        )
        is_progress = (gain > reading.least_gain) | is_new_best

        # Propose: the metric gives s, and the step rule α.
        query = Query(
            point=point,
            hessian=hessian,
            diagonal=diagonal,
            gradient_target=target,
            residual=residual,
            damping=(0 if self.options.follows_paper else 1e-3) * residual * flat,
            accuracy=self._accuracy(residual, goal),
            num_steps=state.num_steps,
            is_wanted=is_kept & ~looks_converged & _has_a_turn(state),
        )
        proposal = metric.propose(self.problem, memory, query)
        d = proposal.target.x - point.x
        line = loss.along(point, hessian, d, proposal.known)
        decrease = jnp.maximum(model_decrease(penalty, point.x, point.grad, proposal.target), 0)
        if self.options.follows_paper:
            beta_squared = -(point.grad + proposal.target.subgradient) @ d
            decrease, step_size = metric.published_step(beta_squared, decrease, line)
        else:
            step_size = step.long_step(decrease, line)

        has_moved = is_step & (state.trial.step_size > 0)
        arrived = state._replace(
            stage=first_of((looks_converged, Stage.LOOKS_CONVERGED), otherwise=Stage.TRY),
            point=point,
            reading=reading,
            is_prox_output=jnp.where(has_moved, state.trial.step_size == 1, state.is_prox_output),
            trial=Trial(
                proposal.target.x,
                step_size,
                decrease,
                line,
                jnp.int32(0),
                None if state.history is None else jnp.int32(1) + proposal.num_prox,
            ),
            memory=proposal.memory,
            least_error=jnp.where(
                is_progress, jnp.minimum(error, state.least_error), state.least_error
            ),
            num_idle=jnp.where(is_progress, 0, state.num_idle + 1),
            stats=count(
                state.stats,
                prox=1 + proposal.num_prox,
                grad=1,
                hvp=proposal.num_hvp + int(proposal.known is None),
            ),
        )
        is_finite = jnp.isfinite(decrease + line.curvature + line.reach + point.value)
        noise = eps**0.4 * totals(diagonal * d * d)[0] + reading.rounding / eps**0.5
        return arrived, is_finite, line.curvature < -noise

    def _accuracy(self, residual: jax.Array, goal: jax.Array) -> jax.Array:
        """Inner solves tighten as the solution nears, but never far beyond what `goal` needs."""
        if self.options.follows_paper:  # tight enough for the quadratic finish
            return jnp.maximum(jnp.minimum(1e-4, residual), 0.01 * goal / residual)
        return jnp.fmin(jnp.maximum(jnp.sqrt(residual), 0.2 * goal / residual), 0.15)

    def _next_stage(self, state: State) -> Any:
        patience = self.options.metric.patience + state.num_steps // 8
        return first_of(
            (state.num_steps >= self.options.max_steps, Stage.OUT_OF_STEPS),
            (state.stage == Stage.LOOKS_CONVERGED.value, Stage.LOOKS_CONVERGED),
            (state.num_idle >= patience, Stage.STUCK),
            (state.status != RUNNING, Stage.PHASE_OVER),
            (state.num_steps >= 3 * self.first_step + _FIRST_PHASE, Stage.PHASE_OVER),
            otherwise=Stage.TRY,
        )
