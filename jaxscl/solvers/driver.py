"""Alternates the certificate with a run of the method. The first certificate is the start.

Only a certificate can end a solve. Under `vmap` the members wait for each other at the end of a
run, so a batch pays for few of them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._progress import Bar
from jaxscl.linalg.batching import by_batch
from jaxscl.linalg.diagonal import scattered
from jaxscl.linalg.loops import either, repeat_while
from jaxscl.linalg.trees import select
from jaxscl.prox.user import is_users
from jaxscl.solvers import inexact
from jaxscl.solvers.certificate.certify import Streaks, certify
from jaxscl.solvers.certificate.decision import RUNNING, Findings, decide
from jaxscl.solvers.certificate.site import Previous
from jaxscl.solvers.methods.base import Run, Screening, Task
from jaxscl.solvers.plan import Plan
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.residual import Tolerance
from jaxscl.solvers.solution import History, Solution, Stats
from jaxscl.solvers.statuses import Cause

_JITTER = 8  # units in the last place, by which a start is moved
_FIRST_RUN, _GROWTH = 39, 3  # steps, and a factor: few certificates, yet D keeps up with x


class Anchor(NamedTuple):
    """What the derivative needs to know at a solution."""

    steps: jax.Array  # one for each coordinate that is well scaled there
    duals: inexact.Duals | None


class _Ending(NamedTuple):
    """What a batch must hold still for a member that has ended. Nothing else then changes."""

    status: jax.Array
    cause: jax.Array
    residual: jax.Array


class _State(NamedTuple):
    ending: _Ending
    stats: Stats
    last: Previous
    streaks: Streaks
    run: Run
    memory: Any  # the method's


def drive(
    plan: Plan, problem: Problem, x0: jax.Array, tol: Tolerance, faults: Callable[[], Findings]
) -> tuple[Solution, Anchor]:
    """Minimises from x0. `faults` finds those of the inputs."""
    bar = Bar("solve", "step", "residual") if plan.shows_progress else None
    run = functools.partial(_alternate, problem, x0, tol, faults, bar)
    if (sweep := plan.method.sweep) is None:
        return run(plan)
    predictor: Any = problem.loss.predictor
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
    phase = functools.partial(_phase, plan, problem, tol, faults(), bar)
    first = _start(plan, problem, x0)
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
    return solution, Anchor(1 / problem.penalty.tie(end.last.diagonal), run.duals)


def _phase(
    plan: Plan, problem: Problem, tol: Tolerance, faults: Findings, bar: Bar | None, old: _State
) -> _State:
    run, is_running = old.run, old.ending.status == RUNNING
    is_spent, has_slow_prox = run.num_steps >= plan.max_steps, inexact.is_hopeless(run.duals)
    is_last = either(is_spent, has_slow_prox)
    found = certify(
        problem, tol, run, old.last, old.streaks, is_last, is_running, not plan.follows_paper
    )
    site, evidence = found.site, found.evidence
    evidence = evidence._replace(**{k: either(v, getattr(evidence, k)) for k, v in faults.items()})
    evidence = evidence._replace(is_out_of_steps=is_spent, has_slow_prox=has_slow_prox)
    slowness = Cause.FIRST_ORDER if plan.method.is_first_order else Cause.NONE
    status, cause, moves = decide(
        evidence, Cause.OWN_PROX if is_users(problem.penalty) else slowness
    )

    ending = select(is_running, _Ending(status, cause, site.sizes.residual), old.ending)
    moves &= is_running
    has_moved = moves if run.screening is None else moves & ~evidence.is_glance
    streaks = Streaks(found.num_false_alarms, jnp.where(has_moved, old.streaks.num_moves + 1, 0))
    grown = jnp.where(site.path.has_softened, run.num_steps, _GROWTH * run.num_steps)
    budget = jnp.minimum(grown + _FIRST_RUN, plan.max_steps)
    last_step = jnp.where((ending.status == RUNNING) & ~moves, budget, run.num_steps)
    is_polished = has_moved & jnp.logical_not(evidence.falls_away)
    stats = _counted(old.stats, found.work, found.exceeds_M_f)
    # These are settled before the run, so that the evidence for them is not kept through it.
    ending, stats, streaks, is_polished, goal, last_step = jax.lax.optimization_barrier(
        (ending, stats, streaks, is_polished, found.goal, last_step)
    )

    start = site.problem, site.point, site.target, site.sizes, site.diagonal
    task = Task(*start, goal, run.num_steps, last_step, run.history, bar)
    new, memory = plan.method.advance(task, old.memory)
    x, is_prox_output = jnp.where(moves, found.moved, new.x), new.is_prox_output | is_polished
    run = new._replace(x=x, is_prox_output=is_prox_output, work=())
    return _State(ending, _counted(stats, new.work), site.kept(), streaks, run, memory)


def _counted(stats: Stats, work: tuple[Any, ...], exceeds_M_f: Any = False) -> Stats:
    num_prox, num_grad, num_hvp = map(jnp.add, stats, work)
    return Stats(num_prox, num_grad, num_hvp, either(stats.M_f_exceeded, exceeds_M_f))


def _start(plan: Plan, problem: Problem, x0: jax.Array) -> _State:
    duals, dtype = inexact.first_duals(problem.penalty, x0.dtype), x0.dtype
    if not (problem.loss.is_proven or problem.loss.is_quadratic):
        # A start is often special, such as a tie that autodiff takes for a kink.
        jitter = _JITTER * float(jnp.finfo(dtype).eps)
        x0 *= scattered(x0, 1 + jitter / 2, jitter)
    x = inexact.holding(problem.penalty, duals).nearest_feasible(x0)
    rows = [jnp.full(plan.max_steps, jnp.nan, dtype)] * len(History._fields)
    history = History(*rows) if plan.keeps_history else None
    last, none, no = Previous.none(x, problem.loss.is_quadratic), jnp.int32(0), jnp.array(False)
    screening = Screening(no, ~no) if plan.method.screens(problem) else None
    return _State(
        _Ending(jnp.int32(RUNNING), none, last.error),
        Stats(jnp.int32(1), none, none, no),
        last,
        Streaks(none, none),
        Run(x, none, jnp.array(True), no, (), history, duals, screening),
        plan.method.init(x),
    )
