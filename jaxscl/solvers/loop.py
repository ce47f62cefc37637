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
from jaxscl.linalg.loops import totals, while_loop
from jaxscl.linalg.trees import select
from jaxscl.losses.oracle import Point, Product
from jaxscl.prox.dual import Aim
from jaxscl.solvers import inexact, record, step, stopping
from jaxscl.solvers.audit import audit
from jaxscl.solvers.metrics.base import (
    Lesson,
    Problem,
    Query,
    downhill,
    model_decrease,
    prox_step,
)
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.state import RUNNING, Anchor, Audited, Options, Stage, State, count, first_of
from jaxscl.solvers.stopping import Gauge, Tolerance

_AIM = 0.7  # of the goal, so that the audit, which has a new D, agrees
_LONGEST_STEP = 1e6  # on a flat loss, a step may change f by this many times its size
_FLAT_DAMPING = 1e-3  # the same for a model of H, far from the solution: it fades with the residual
_LOOSEST_SOLVE = 0.15  # an inner solve cuts its residual by this factor at least
_PAPER_SOLVE = 1e-4  # and by this for the published rule, whose finish is quadratic
_SPARE = 0.2  # it aims no further than this share of the goal


def run(
    problem: Problem, x0: jax.Array, tol: Tolerance, status: jax.Array, options: Options
) -> tuple[Solution, Anchor]:
    """Minimises from x0, unless `status` already holds a fault. The solution has a flat x."""
    bar = Bar("solve", "step", "residual") if options.shows_progress else None
    start, options = record.begin(problem, x0, status, options)

    def phase(before: Audited) -> Audited:
        penalty = problem.penalty
        if not penalty.is_exact:
            penalty = inexact.paced(penalty, 1 / penalty.tie(before.gauge.diagonal))
        loop = _Loop(
            Problem(problem.loss, penalty), options, tol, before.gauge, before.state.num_steps, bar
        )
        burst = options.metric.burst
        state = while_loop(lambda state: state.has_a_turn, loop.turn, before.state, _hold, burst)
        after = audit(loop.problem_at(state), tol, before, state)
        # What got a metric stuck may be its own memory, so then it starts again from the new D.
        fresh = options.metric.start(problem.penalty.tie(after.gauge.diagonal))
        memory = select(state.is_at(Stage.STUCK), fresh, state.memory)
        return after._replace(state=after.state._replace(memory=memory))

    state, gauge, *_ = while_loop(lambda a: a.state.status == RUNNING, phase, start, _hold_audited)
    if bar:
        bar.show(state.num_steps, state.reading.residual, is_last=True)
    solution = record.finish(problem, options, state)
    return solution, Anchor(1 / problem.penalty.tie(gauge.diagonal), state.duals)


def _hold(is_live: jax.Array, new: State, old: State) -> State:
    """A member that has finished writes no history, so that long array is spared a copy."""
    return select(is_live, new._replace(log=None), old._replace(log=None))._replace(log=new.log)


def _hold_audited(is_live: jax.Array, new: Audited, old: Audited) -> Audited:
    return Audited(_hold(is_live, new.state, old.state), *select(is_live, new[1:], old[1:]))


@dataclasses.dataclass(frozen=True)
class _Loop:
    """What stays fixed during a phase."""

    problem: Problem
    options: Options
    tol: Tolerance
    gauge: Gauge
    first_step: jax.Array
    bar: Bar | None

    def problem_at(self, state: State) -> Problem:
        return self.problem._replace(penalty=inexact.holding(self.problem.penalty, state.duals))

    def turn(self, old: State) -> State:
        # Step: x + αd, along d = s − x.
        point, hessian = step.take(self.problem.loss, old.point, old.trial)
        # Judge: F must fall by half of what the analytic step guarantees.
        if self.problem.loss.is_quadratic:
            verdict = step.foresee(old.trial)
        else:
            verdict = step.judge(
                old.point, point, old.trial, old.reading.length, self.problem.loss.is_convex
            )
        # Stop, if a proximal gradient step shows a small residual.
        new, query = self._measure(old, point, hessian, verdict.accepted)
        # Propose: the metric gives the next s, and the step rule its α.
        new, bends_down = self._propose(new, query)
        # If the trial was turned down, all that is dropped and the next turn tries a shorter one.
        new = record.settle(self.problem, self.options, old, new, verdict, bends_down)
        if self.bar:
            self.bar.show(new.num_steps, new.reading.residual)
        return record.schedule(new, self.options, self.first_step)

    def _measure(
        self, old: State, point: Point, hessian: Product, is_accepted: jax.Array
    ) -> tuple[State, Query]:
        penalty, metric, gauge = self.problem.penalty, self.options.metric, self.gauge
        is_step = old.is_at(Stage.TRY)
        reading, span = stopping.read(penalty, point, gauge.diagonal)
        flat = stopping.least_curvature(point.grad, span, jnp.abs(point.value))
        diagonal = penalty.tie(jnp.maximum(gauge.diagonal, flat / _LONGEST_STEP))
        s, y = (
            jnp.where(is_step, a, 0) for a in (point.x - old.point.x, point.grad - old.point.grad)
        )
        lesson = Lesson(s, y, old.trial.step_size, is_step, diagonal, old.reading.error)
        memory = metric.learn(old.memory, lesson)

        steps = metric.step_sizes(memory, diagonal)
        origin, slope = metric.origin(memory, point)
        duals, aim = old.duals, None
        if duals is not None:
            aim = Aim(reading.scale, _SPARE * stopping.goal(reading, self.tol) ** 2 * reading.scale)
            is_due = old.has_a_turn & (is_accepted | ~is_step)
            duals = inexact.refined(penalty, duals, origin, slope, steps, aim, is_due)
            penalty = inexact.holding(penalty, duals)
        target = prox_step(penalty, origin, slope, steps)
        bounded = stopping.bounded(gauge.diagonal, point, span, reading)
        error = gauge.softness * stopping.error_of(origin, target.x, steps, bounded)
        reading = reading._replace(error=inexact.with_error(error, penalty, point.x, reading.scale))
        residual, goal = reading.residual, stopping.goal(reading, self.tol)
        is_near = residual <= jnp.where(is_step, _AIM * goal, goal)
        looks_converged = is_near & ~old.is_at(Stage.RESUME)

        stage = first_of((looks_converged, Stage.LOOKS_CONVERGED), otherwise=Stage.TRY)
        num_steps = old.num_steps + is_step.astype(jnp.int32)
        new = old._replace(
            stage=stage,
            point=point,
            reading=reading,
            memory=memory,
            num_steps=num_steps,
            duals=duals,
        )
        return new, Query(
            point=point,
            hessian=hessian,
            diagonal=diagonal,
            gradient_target=target,
            residual=residual,
            damping=(0 if self.options.follows_paper else _FLAT_DAMPING) * residual * flat,
            accuracy=self._accuracy(residual, goal),
            num_steps=num_steps,
            is_wanted=old.has_a_turn & (is_accepted | ~is_step) & ~looks_converged,
            sag=self.problem.loss.sag(point.x),
            duals=duals,
            aim=aim,
        )

    def _accuracy(self, residual: jax.Array, goal: jax.Array) -> jax.Array:
        """Inner solves tighten as the solution nears, but never far beyond what `goal` needs."""
        needed = _SPARE * goal / residual
        if self.options.follows_paper:
            return jnp.maximum(jnp.minimum(_PAPER_SOLVE, residual), _SPARE**2 * needed)
        return jnp.fmin(jnp.maximum(jnp.sqrt(residual), needed), _LOOSEST_SOLVE)

    def _propose(self, state: State, query: Query) -> tuple[State, Any]:
        """The state with its next trial, and whether the loss curves downwards along that."""
        problem, metric, point = self.problem_at(state), self.options.metric, state.point
        (loss, penalty), proposal = problem, metric.propose(problem, state.memory, query)
        if not loss.is_convex:
            proposal = downhill(problem, query, proposal)
        d = proposal.target.x - point.x
        line = loss.along(point, query.hessian, d, proposal.known)
        decrease = jnp.maximum(model_decrease(penalty, point.x, point.grad, proposal.target), 0)
        if self.options.follows_paper:
            beta_squared = -(point.grad + proposal.target.subgradient) @ d
            decrease, step_size = metric.published_step(beta_squared, decrease, line)
        else:
            step_size = step.long_step(decrease, line)

        trial = step.Trial(proposal.target.x, step_size, decrease, line, jnp.int32(0))
        num_hvp = proposal.num_hvp + int(proposal.known is None)
        stats = count(state.stats, prox=1 + proposal.num_prox, grad=1, hvp=num_hvp)
        noise = stopping.curvature_noise(totals(query.diagonal * d * d)[0], state.reading)
        duals = proposal.duals or state.duals
        new = state._replace(trial=trial, memory=proposal.memory, stats=stats, duals=duals)
        return new, loss.is_convex and line.curvature < -noise
