"""Alternates the certificate with a run of the method. The first certificate is the start.

Only a certificate can end a solve. Under `vmap` the members wait for each other at the end of a
run, so a batch pays for few of them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree
from jaxscl.backend.batching import by_batch, select
from jaxscl.backend.loops import repeat_while
from jaxscl.backend.progress import Bar
from jaxscl.backend.sums import either
from jaxscl.linalg.diagonal import scattered
from jaxscl.oracles.predictor import Predictor
from jaxscl.prox.user import is_users
from jaxscl.solvers.certificate.decision import RUNNING, Findings, decide
from jaxscl.solvers.certificate.measurement import Check, Previous
from jaxscl.solvers.derivative import Anchor
from jaxscl.solvers.plan import Plan
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.residual import Tolerance
from jaxscl.solvers.runs import Run, Task, Work
from jaxscl.solvers.separation import with_separation
from jaxscl.solvers.solution import History, Solution, Stats
from jaxscl.solvers.statuses import Cause

_JITTER = 8  # units in the last place, by which a start is moved
_FIRST_RUN, _GROWTH = 39, 3  # steps, and a factor: few certificates, yet D keeps up with x


class _Ending(NamedTuple):
    """What a batch must hold still for a member that has ended. Nothing else then changes."""

    status: jax.Array
    cause: jax.Array
    residual: jax.Array


class _State(NamedTuple):
    ending: _Ending
    stats: Stats
    last: Previous
    streaks: tuple[jax.Array, jax.Array]  # of false alarms and of moves, as in `Check`
    run: Run
    memory: PyTree  # the method's


def drive(
    plan: Plan, problem: Problem, x0: jax.Array, tol: Tolerance, faults: Callable[[], Findings]
) -> tuple[Solution, Anchor]:
    """Minimises from x0. `faults` finds those of the inputs."""
    bar = Bar("solve", "step", "residual") if plan.shows_progress else None
    run = functools.partial(_alternate, problem, x0, tol, faults, bar)
    if (sweep := plan.method.sweep) is None:
        return run(plan)
    predictor = cast(Predictor, problem.loss.predictor)
    together = functools.partial(run, dataclasses.replace(plan, method=sweep.method))
    return by_batch(lambda: run(plan), together, predictor.design.stored(), sweep.least_members)


def _alternate(
    problem: Problem,
    x0: jax.Array,
    tol: Tolerance,
    faults: Callable[[], Findings],
    bar: Bar | None,
    plan: Plan,
) -> tuple[Solution, Anchor]:
    first, has_no_point = _start(plan, problem, x0)
    phase = functools.partial(
        _phase, plan, problem, tol, faults() | {"has_no_point": has_no_point}, bar
    )
    end = repeat_while(lambda state: state.ending.status == RUNNING, phase, first)
    (status, cause, residual), run = end.ending, end.run
    if bar:
        bar.show(run.num_steps, residual, status != RUNNING, is_last=True)
    value = None if problem.penalty.value(run.x) is None else end.last.objective
    solution = Solution(
        run.x,
        value,
        residual,
        run.num_steps,
        status,
        end.stats,
        run.history,
        cause,
        jnp.zeros_like(run.x, bool),
    )
    steps = 1 / problem.penalty.tie(end.last.diagonal)
    if plan.may_separate:
        solution = with_separation(problem, solution, steps, plan.method.rough_hessian(end.memory))
    return solution, Anchor(steps, run.warm)


def _phase(
    plan: Plan, problem: Problem, tol: Tolerance, faults: Findings, bar: Bar | None, old: _State
) -> _State:
    run, is_running = old.run, old.ending.status == RUNNING
    is_spent = run.num_steps >= plan.max_steps
    aids = not plan.follows_paper, plan.method.rough_hessian(old.memory)
    check = Check(problem, tol, run, old.last, *old.streaks, is_spent, is_running, *aids)
    found = plan.method.certify(check, old.memory)
    measured, evidence = found.measured, found.evidence._replace(is_out_of_steps=is_spent)
    evidence = evidence._replace(**{k: either(v, getattr(evidence, k)) for k, v in faults.items()})
    slowness = Cause.FIRST_ORDER if plan.method.is_first_order else Cause.NONE
    status, cause, moves = decide(
        evidence, Cause.OWN_PROX if is_users(problem.penalty) else slowness
    )

    ending = select(is_running, _Ending(status, cause, measured.sizes.residual), old.ending)
    moves &= is_running
    streaks = found.num_false_alarms, jnp.where(moves, check.num_moves + 1, 0)
    grown = jnp.where(measured.path.has_softened, run.num_steps, _GROWTH * run.num_steps)
    budget = jnp.minimum(grown + _FIRST_RUN, plan.max_steps)
    last_step = jnp.where((ending.status == RUNNING) & ~moves, budget, run.num_steps)
    is_polished = moves & jnp.logical_not(evidence.falls_away)
    stats = _counted(old.stats, found.work, found.exceeds_M_f)
    # These are settled before the run, so that the evidence for them is not kept through it.
    ending, stats, streaks, is_polished, goal, last_step = jax.lax.optimization_barrier(
        (ending, stats, streaks, is_polished, found.goal, last_step)
    )

    start = measured.problem, measured.point, measured.target, measured.sizes, measured.diagonal
    task = Task(*start, goal, run.num_steps, last_step, run.history, bar)
    new, memory = plan.method.advance(task, old.memory)
    x, is_prox_output = jnp.where(moves, found.moved, new.x), new.is_prox_output | is_polished
    run = new._replace(x=x, is_prox_output=is_prox_output, work=())
    return _State(ending, _counted(stats, new.work), measured.kept(), streaks, run, memory)


def _counted(stats: Stats, work: Work, exceeds_M_f: Flag = False) -> Stats:
    num_prox, num_grad, num_hvp = map(jnp.add, stats, work)
    return Stats(num_prox, num_grad, num_hvp, either(stats.M_f_exceeded, exceeds_M_f))


def _start(plan: Plan, problem: Problem, x0: jax.Array) -> tuple[_State, Flag]:
    x, warm, has_no_point = plan.method.start(problem.penalty, x0)
    if not (problem.loss.is_proven or problem.loss.is_quadratic):
        # A start is often special, such as a tie that autodiff takes for a kink.
        jitter = _JITTER * float(jnp.finfo(x.dtype).eps)
        x *= scattered(x, 1 + jitter / 2, jitter)
    x = warm.applied(problem.penalty).nearest_feasible(x)
    rows = [jnp.full(plan.max_steps, jnp.nan, x.dtype)] * len(History._fields)
    history = History(*rows) if plan.keeps_history else None
    last, none, no = Previous.none(x, problem.loss.is_quadratic), jnp.int32(0), jnp.array(False)
    ending = _Ending(jnp.int32(RUNNING), none, last.error)
    stats = Stats(jnp.int32(1), none, none, no)
    run = Run(x, none, jnp.array(True), no, (), history, warm)
    return _State(ending, stats, last, (none, none), run, plan.method.init(x)), has_no_point
