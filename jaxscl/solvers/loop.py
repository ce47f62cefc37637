"""The one loop of all solvers.

A turn evaluates the loss at the pending trial, keeps it or shortens it, and lets the metric
propose the next. Turns come in phases. After each an audit measures the Hessian's diagonal and
the residual afresh, and only an audit can declare convergence. Under `vmap` the members wait for
each other at the end of a phase, so a batch pays for few audits.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._progress import Bar
from jaxscl.linalg.batching import when
from jaxscl.linalg.meshes import while_loop
from jaxscl.linalg.trees import select
from jaxscl.losses.oracle import Line, Point
from jaxscl.solvers import step, stopping
from jaxscl.solvers.metric import Metric, Problem, Query, model_decrease, prox_step
from jaxscl.solvers.solution import History, Solution, Stats, Status

_RUNNING = -1
_FIRST_PHASE = 40  # steps; each later phase triples the count


@dataclasses.dataclass(frozen=True)
class Options:
    metric: Metric
    max_steps: int
    follows_paper: bool
    guesses_start: bool
    keeps_history: bool
    shows_progress: bool


class Trial(NamedTuple):
    """The step that the next turn will try."""

    target: jax.Array
    step_size: jax.Array
    decrease: jax.Array
    line: Line
    num_failures: jax.Array
    num_prox: jax.Array
    is_step: jax.Array  # false at the start of a phase, where a turn only proposes


class Progress(NamedTuple):
    """What a phase has seen of the residual."""

    residual: jax.Array
    best: jax.Array
    num_idle: jax.Array  # steps since F or the best residual last fell
    looks_converged: jax.Array


class State(NamedTuple):
    point: Point
    is_prox_output: jax.Array
    trial: Trial
    memory: Any
    progress: Progress
    num_steps: jax.Array
    status: jax.Array
    stats: Stats
    history: History | None


class Audited(NamedTuple):
    state: State
    gauge: stopping.Gauge
    residual: jax.Array


def run(
    problem: Problem, x0: jax.Array, tol: stopping.Tolerance, status: jax.Array, options: Options
) -> tuple[Solution, jax.Array]:
    """Minimises from x0, unless `status` already holds a fault.

    Returns the solution, with a flat x, and a step for each coordinate that is well scaled there.
    """
    loop = _Loop(problem, options, tol, x0.dtype)
    state, gauge, residual = while_loop(
        lambda audited: audited.state.status == _RUNNING, loop.phase, loop.start(x0, status)
    )
    if loop.bar:
        loop.bar.show(state.num_steps, residual, is_last=True)
    value = problem.penalty.value(state.point.x)
    solution = Solution(
        x=state.point.x,
        value=None if value is None else value + state.point.value,
        residual=residual,
        num_steps=state.num_steps,
        status=state.status,
        stats=state.stats,
        history=state.history,
    )
    return solution, 1 / problem.penalty.tie(stopping.bounded_diagonal(state.point, gauge))


def first_status(status: jax.Array, *rules: tuple[Any, Status]) -> jax.Array:
    """`status` if the solve has ended, or else that of the first rule that holds."""
    for holds, verdict in rules:
        status = jnp.where((status == _RUNNING) & holds, jnp.int32(verdict), status)
    return status


def running() -> jax.Array:
    return jnp.int32(_RUNNING)


def _count(stats: Stats, prox: Any = 0, grad: Any = 0, hvp: Any = 0) -> Stats:
    return stats._replace(
        num_prox=stats.num_prox + prox, num_grad=stats.num_grad + grad, num_hvp=stats.num_hvp + hvp
    )


class _Loop:
    def __init__(self, problem: Problem, options: Options, tol: Any, dtype: Any) -> None:
        self.problem, self.options, self.metric = problem, options, options.metric
        self.loss, self.penalty = problem
        self.tol, self.has_default_tol = tol
        self.bar = Bar("solve", "step", "residual") if options.shows_progress else None
        self.eps = jnp.finfo(dtype).eps
        self.noise = 10 * self.eps  # below this, a smaller residual is only luck

    def start(self, x0: jax.Array, status: jax.Array) -> Audited:
        # The curvature is measured before the penalty enters, so a sweep does it only once.
        point, hessian = self.loss.start(x0)
        point = point._replace(grad=jnp.zeros_like(x0))  # the first turn computes it anyway
        diagonal = self.loss.diagonal(point, hessian, None)
        gauge = stopping.calibrate(self.loss, point, hessian, diagonal.entries)
        self.metric, num_hvp = self.metric.prepare(hessian, gauge.diagonal)
        zero, count = jnp.zeros_like(point.value), jnp.int32(0)
        feasible = self.penalty.nearest_feasible(x0)
        line = self.loss.along(point, hessian, feasible - x0, Line(zero))
        rows = jnp.full(self.options.max_steps, jnp.nan, x0.dtype)
        state = State(
            point=point,
            is_prox_output=jnp.array(False),
            trial=Trial(feasible, zero + 1, zero, line, count, count, jnp.array(False)),
            memory=self.metric.start(self.penalty.tie(gauge.diagonal)),
            progress=Progress(zero + 1, zero + 1, count, jnp.array(False)),
            num_steps=count,
            status=first_status(status, (diagonal.is_indefinite, Status.NOT_CONVEX)),
            stats=Stats(count + 1, count, diagonal.num_products + num_hvp, jnp.array(False)),
            history=History(*[rows] * 5) if self.options.keeps_history else None,
        )
        return Audited(state, gauge, zero + 1)

    def phase(self, audited: Audited) -> Audited:
        last = jnp.minimum(3 * audited.state.num_steps + _FIRST_PHASE, self.options.max_steps)

        def goes_on(state: State) -> jax.Array:
            is_stuck = state.progress.num_idle >= self._patience(state)
            is_over = (state.num_steps >= last) | state.progress.looks_converged | is_stuck
            return (state.status == _RUNNING) & ~is_over

        state = while_loop(goes_on, lambda s: self.turn(audited, s, goes_on(s)), audited.state)
        return self.audit(audited, state)

    def turn(self, before: Audited, state: State, is_live: jax.Array) -> State:
        start, trial, gauge = state.point, state.trial, before.gauge
        x = jnp.where(
            trial.step_size == 1, trial.target, start.x + trial.step_size * (trial.target - start.x)
        )
        point, hessian = self.loss.moved(start, trial.line, trial.step_size, x)
        verdict = self._judge(before, state, point)
        accepted = verdict.accepted | ~trial.is_step
        num_steps = state.num_steps + trial.is_step.astype(jnp.int32)

        # From here on, act as if the trial was kept. If it was not, the results are dropped.
        floor = stopping.least_curvature(point, gauge)
        diagonal = self.penalty.tie(jnp.maximum(gauge.diagonal, 1e-6 * floor))
        memory = self.metric.learn(state.memory, start, point, diagonal)
        memory = select(trial.is_step, memory, state.memory)
        steps = self.metric.step_sizes(memory, diagonal)
        target = prox_step(self.penalty, x, point.grad, steps)
        residual = stopping.residual_of(point, gauge, target, steps)
        # Aim a little below the goal, so that the audit agrees.
        goal = self._goal(point, gauge) * jnp.where(trial.is_step, 0.7, 1)
        # After an audit that found the point wanting, at least one step is due.
        follows_audit = ~trial.is_step & (trial.step_size == 0)
        looks_converged = (residual <= goal) & ~follows_audit
        progress = self._progress(state.progress, point, gauge, verdict.gain, residual)

        damping = (0 if self.options.follows_paper else 1e-3) * residual * floor
        accuracy, is_wanted = self._accuracy(residual, goal), accepted & ~looks_converged & is_live
        query = Query(
            point=point,
            hessian=hessian,
            diagonal=diagonal,
            gradient_target=target,
            residual=residual,
            damping=damping,
            accuracy=accuracy,
            num_steps=num_steps,
            is_wanted=is_wanted,
            last_step_size=jnp.where(trial.is_step, trial.step_size, 1),
        )
        following, memory, stats = self._plan(query, memory, _count(state.stats, prox=1, grad=1))
        retry = trial._replace(
            step_size=verdict.retry, num_failures=trial.num_failures + 1, num_prox=jnp.int32(1)
        )

        d, (curvature, reach, _) = following.target - x, following.line
        is_finite = jnp.isfinite(following.decrease + curvature + reach + point.value)
        bends_down = curvature < -(self.eps**0.4) * (d @ (diagonal * d))
        exceeded = trial.is_step & verdict.exceeds_M_f & self.loss.has_constant
        # A trial that was turned down is idle too, if it had nothing to gain.
        is_futile = trial.decrease <= self.eps * stopping.scale_of(start, gauge)
        waiting = state.progress._replace(
            num_idle=state.progress.num_idle + is_futile.astype(jnp.int32)
        )
        has_moved = accepted & (trial.step_size > 0)
        if self.bar:
            self.bar.show(num_steps, jnp.where(accepted, residual, state.progress.residual))
        return State(
            point=select(accepted, point, start),
            is_prox_output=jnp.where(has_moved, trial.step_size == 1, state.is_prox_output),
            trial=select(accepted, following, retry),
            memory=select(accepted, memory, state.memory),
            progress=select(accepted, progress._replace(looks_converged=looks_converged), waiting),
            num_steps=num_steps,
            status=first_status(
                state.status,
                (accepted & ~is_finite, Status.NONFINITE),
                (accepted & bends_down, Status.NOT_CONVEX),
                (trial.is_step & verdict.is_not_convex, Status.NOT_CONVEX),
            ),
            stats=stats._replace(M_f_exceeded=stats.M_f_exceeded | exceeded),
            history=self._record(state, verdict),
        )

    def _judge(self, before: Audited, state: State, point: Point) -> step.Verdict:
        start, (target, step_size, decrease, line, num_failures, *_) = state.point, state.trial
        size = jnp.abs(before.state.point.value) + start.x @ (before.gauge.diagonal * start.x)
        d = target - start.x
        return step.judge(start, point, d, step_size, decrease, line, num_failures, size)

    def _progress(
        self, old: Progress, point: Point, gauge: stopping.Gauge, gain: Any, residual: Any
    ) -> Progress:
        scale = stopping.scale_of(point, gauge) + 100 * self.eps * jnp.abs(point.value)
        is_new_best = jnp.maximum(residual, self.noise) < 0.9 * old.best
        is_progress = (gain > self.eps * scale) | is_new_best
        return old._replace(
            residual=residual,
            best=jnp.where(is_progress, jnp.minimum(residual, old.best), old.best),
            num_idle=jnp.where(is_progress, 0, old.num_idle + 1),
        )

    def _accuracy(self, residual: jax.Array, goal: jax.Array) -> jax.Array:
        """Inner solves tighten as the solution nears, but never far beyond what `goal` needs."""
        if self.options.follows_paper:  # tight enough for the quadratic finish
            return jnp.maximum(jnp.minimum(1e-4, residual), 0.01 * goal / residual)
        return jnp.fmin(jnp.maximum(jnp.sqrt(residual), 0.3 * goal / residual), 0.15)

    def _plan(self, query: Query, memory: Any, stats: Stats) -> tuple[Trial, Any, Stats]:
        point = query.point
        proposal = self.metric.propose(self.problem, memory, query)
        d = proposal.target.x - point.x
        line = self.loss.along(point, query.hessian, d, proposal.known)
        decrease = jnp.maximum(
            model_decrease(self.penalty, point.x, point.grad, proposal.target), 0
        )
        if self.options.follows_paper:
            beta_squared = -(point.grad + proposal.target.subgradient) @ d
            decrease, step_size = self.metric.published_step(beta_squared, decrease, line)
        else:
            step_size = step.long_step(decrease, line)
        trial = Trial(
            proposal.target.x,
            step_size,
            decrease,
            line,
            jnp.int32(0),
            jnp.int32(1) + proposal.num_prox,
            jnp.array(True),
        )
        num_hvp = proposal.num_hvp + int(proposal.known is None)
        return trial, proposal.memory, _count(stats, prox=proposal.num_prox, hvp=num_hvp)

    def audit(self, before: Audited, state: State) -> Audited:
        point, gauge = state.point, before.gauge
        is_stuck = state.progress.num_idle >= self._patience(state)
        is_last = state.num_steps >= self.options.max_steps
        may_end = state.progress.looks_converged | is_stuck | is_last
        polished, polishes = self._polish(state, gauge, may_end & (state.status == _RUNNING))
        # What a loss carries along gathers rounding errors over many steps, or from a far start.
        has_shrunk = jnp.abs(before.state.point.x).max() > 4 * jnp.abs(point.x).max()
        is_stale = polishes | has_shrunk | (state.num_steps > 16)
        point = point._replace(x=jnp.where(polishes, polished, point.x))
        point, hessian = self.loss.revisit(point, is_stale)

        diagonal = self.loss.diagonal(point, hessian, gauge.diagonal)
        gauge = stopping.calibrate(self.loss, point, hessian, diagonal.entries)
        residual = stopping.measure_residual(self.problem, point, gauge)
        is_prox_output = state.is_prox_output | polishes
        has_stalled = is_stuck & ((residual > before.residual / 2) | (residual < self.noise))
        goal = jnp.where(has_stalled | is_last, self.tol, self._goal(point, gauge))
        # A small residual clears the point of suspicion, unless the loss has underflowed
        # or x lies along a flat direction.
        has_vanished = stopping.scale_of(point, gauge) < self.eps * (
            before.state.point.value - point.value
        )
        is_wrong = self.loss.may_be_wrong and stopping.contradicts_its_values(
            self.loss, point, gauge
        )
        recedes = when(
            (state.status == _RUNNING)
            & ((residual > goal) | has_vanished | (gauge.alignment < 1e-3)),
            lambda: stopping.recedes(self.problem, point, gauge, point.x - before.state.point.x),
            jnp.array(False),
        )
        status = first_status(
            state.status,
            (diagonal.is_indefinite | is_wrong, Status.NOT_CONVEX),
            (recedes, Status.UNBOUNDED),
            (is_prox_output & (residual <= goal), Status.CONVERGED),
            (~jnp.isfinite(residual), Status.NONFINITE),
            (has_stalled, Status.STALLED),
            (is_last, Status.MAX_STEPS),
        )
        pause = state.trial._replace(
            target=point.x, step_size=jnp.zeros_like(residual), is_step=jnp.array(False)
        )
        state = state._replace(
            point=point,
            is_prox_output=is_prox_output,
            trial=pause,
            progress=Progress(residual, residual, jnp.int32(0), jnp.array(False)),
            status=status,
            stats=_count(state.stats, prox=3, grad=1, hvp=diagonal.num_products + 1),
        )
        return Audited(state, gauge, residual)

    def _polish(self, state: State, gauge: stopping.Gauge, may_end: jax.Array) -> tuple[Any, Any]:
        """A short prox step, since a damped one leaves no exact zeros, and whether to take it."""
        point = state.point
        # The trace of D⁻¹∇²f is its size, which bounds its norm.
        steps = 1 / (point.x.size * self.penalty.tie(stopping.bounded_diagonal(point, gauge)))
        target = prox_step(self.penalty, point.x, point.grad, steps)
        has_remnants = ~state.is_prox_output | jnp.any((target.x == 0) & (point.x != 0))

        def is_safe() -> jax.Array:  # D dates from the last audit, and may since have grown
            margin = self.eps**0.5 * (stopping.scale_of(point, gauge) + jnp.abs(point.value))
            return stopping.rise_to(self.problem, point, target) <= margin

        is_due = may_end & has_remnants
        return target.x, when(is_due, is_safe, is_due)

    def _patience(self, state: State) -> jax.Array:
        return self.metric.patience + state.num_steps // 8

    def _goal(self, point: Point, gauge: stopping.Gauge) -> jax.Array:
        # The default promises a relative gap, so it aims lower where F is small for its scale.
        penalty = self.penalty.value(point.x)
        value = jnp.abs(point.value + (0 if penalty is None else penalty))
        factor = jnp.fmin(jnp.sqrt(10 * value / stopping.scale_of(point, gauge)), 1)
        lowered = jnp.maximum(self.tol * jnp.maximum(factor, 1e-5), 30 * self.eps)
        return jnp.where(self.has_default_tol, lowered, self.tol)

    def _record(self, state: State, verdict: step.Verdict) -> History | None:
        if state.history is None:
            return None
        trial, penalty = state.trial, self.penalty.value(state.point.x)
        guarantee = verdict.promised
        if self.options.follows_paper and self.loss.has_constant:
            bound = step.guaranteed_decrease(trial.step_size, trial.decrease, trial.line)
            guarantee = jnp.where(verdict.exceeds_M_f | (trial.num_failures > 0), guarantee, bound)
        row = History(
            value=state.point.value + (jnp.nan if penalty is None else penalty),
            residual=state.progress.residual,
            step_size=jnp.where(verdict.accepted, trial.step_size, 0),
            guaranteed_decrease=jnp.where(verdict.accepted, guarantee, 0),
            num_prox=trial.num_prox.astype(trial.step_size.dtype),
        )
        index = jnp.where(trial.is_step, state.num_steps, self.options.max_steps)
        return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), state.history, row)
