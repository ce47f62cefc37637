"""What is measured of one solver on one problem. Each function returns rows for a CSV file."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxscl
from benchmarks import harness
from benchmarks.paper import rivals
from benchmarks.paper.ledger import Row
from benchmarks.paper.problems import Geometric, Posed, Regression
from benchmarks.paper.worker import deadline
from jaxscl.linalg.trees import ravel, unraveller

Problem = Regression | Geometric

CURVE_STEPS, CURVE_GAP = 2_000, 1e-12
_NO_STEP_LIMIT = 10**8  # time is the limit
_SAMPLE_STEPS, _NUM_SAMPLES = 50, 100


@dataclasses.dataclass(frozen=True)
class Ours:
    function: str
    step: str

    def __call__(self, loss: Any, penalty: Any, tol: Any, x0: Any = None, **options: Any) -> Any:
        solver = getattr(jaxscl, self.function)
        return solver(loss, penalty, x0, tol=tol, step=self.step, **options)


class Outcome(NamedTuple):
    x: Any
    converged: jax.Array
    num_prox: jax.Array


# The likeliest winner comes first, since the best time so far sets the limit for the rest.
OURS = {
    f"{function}, {step}": Ours(function, step)
    for step in ("auto", "paper")
    for function in ("prox_newton", "prox_quasi_newton", "prox_gradient")
}
NEWTON, LBFGS, FISTA = "prox_newton, auto", "L-BFGS (reimplemented)", "FISTA (jaxopt)"
RIVALS = {
    "N07 (reimplemented)": rivals.Accelerated(has_two_proxes=True),
    "AT (reimplemented)": rivals.Accelerated(has_two_proxes=False),
    LBFGS: rivals.BacktrackingLBFGS(),
    FISTA: rivals.JaxoptFISTA(),
}
UNRESTARTED = {  # as TFOCS runs by default
    "N07, no restart (reimplemented)": rivals.Accelerated(has_two_proxes=True, restarts=False),
    "AT, no restart (reimplemented)": rivals.Accelerated(has_two_proxes=False, restarts=False),
}
SOLVERS = {**OURS, "minimize, auto": Ours("minimize", "auto"), **RIVALS, **UNRESTARTED}


@functools.lru_cache(maxsize=1)
def _pose(problem: Problem) -> Posed:
    return problem.pose()


@functools.cache
def _function(solver: str, recorded: int) -> Callable[..., Any]:
    """One object for each solver, so that problems of one shape share its program."""
    method = SOLVERS[solver]
    if isinstance(method, rivals.Rival):
        return functools.partial(rivals.run, method, recorded=recorded)
    if recorded:
        return functools.partial(method, history=True, max_steps=recorded)

    def solve(*arguments: Any) -> Outcome:
        solution = method(*arguments, max_steps=_NO_STEP_LIMIT)
        return Outcome(solution.x, solution.converged, solution.stats.num_prox)

    return solve


def _program(posed: Posed, solver: str, recorded: int = 0) -> Callable[..., Any]:
    """A compiled solve. It takes `tol`, or for a rival a goal and a number of steps."""
    if isinstance(SOLVERS[solver], Ours):
        data, examples = jax.device_put((posed.loss, posed.penalty)), (1.0,)
    else:
        data, examples = jax.device_put((posed.composite,)), (0.0, 1)
    program = harness.compiled(_function(solver, recorded), *data, *examples)[0]
    return functools.partial(program, *data)


def optimum(problem: Problem) -> float:
    posed = _pose(problem)
    solve = _program(posed, NEWTON)
    within = 2e-13 if isinstance(problem, Geometric) else 1e-8
    with deadline(600):
        with contextlib.suppress(RuntimeError):  # the last digits are slow, and seldom needed
            return posed.judge.proved(solve(1e-10).x, within)
        return posed.judge.proved(solve(1e-15).x, within)


def race(problem: Problem, solver: str, best: float, seconds: float, gap: float) -> list[Row]:
    """The time and the prox calls to a relative `gap` from the optimum `best`."""
    posed = _pose(problem)
    solve = _program(posed, solver)
    if isinstance(SOLVERS[solver], Ours):
        search = functools.partial(
            harness.time_to_accuracy,
            solve,
            is_accurate=lambda solution: posed.judge.error(solution.x, best) <= gap,
            gives_up=lambda solution: not solution.converged,
            budget=0.1,
            guard=functools.partial(deadline, seconds),
        )
        timing = search()
        if timing.seconds < 0.1:  # a finer search, since a rival stops at its first accurate step
            timing = search(tolerances=[timing.tol * 10 ** (k / 8) for k in (3, 2, 1, 0)])
        time, (x, _, num_prox) = timing.seconds, timing.result
    else:
        with deadline(1.5 * seconds):  # this run also evaluates F, which the timed ones do not
            run = jax.device_get(solve(best + 0.99 * gap * abs(best), _NO_STEP_LIMIT))
        time = harness.best_time(lambda: solve(-math.inf, int(run.num_steps)), budget=0.1)
        x, num_prox = unraveller(posed.zeros)(run.x), run.num_prox
    if not (error := posed.judge.error(x, best)) <= gap:
        return [{"failure": f"ended at a gap of {error:.0e}"}]
    return [{"seconds": time, "num_prox": int(num_prox), "gap": error}]


def curve(problem: Problem, solver: str, best: float, seconds: float) -> list[Row]:
    """The relative gap and the prox calls so far, step by step."""
    solve = _program(_pose(problem), solver, CURVE_STEPS)
    with deadline(seconds):
        if isinstance(SOLVERS[solver], Ours):
            solution = jax.device_get(solve(1e-8))
            count, history = int(solution.num_steps), solution.history
            values = np.append(history.value[1:count], solution.value)
            points = zip(np.cumsum(history.num_prox[:count]), values, strict=False)
        else:
            run = jax.device_get(solve(best + CURVE_GAP * abs(best), CURVE_STEPS))
            points = run.curve[: run.num_steps]
    rows = [{"num_prox": int(n), "gap": float((value - best) / abs(best))} for n, value in points]
    reached = (index + 1 for index, row in enumerate(rows) if row["gap"] <= CURVE_GAP)
    return rows[: next(reached, len(rows))] or [{"num_prox": 0, "gap": 0.0}]


def conditioning(problem: Regression, solver: str, seconds: float) -> list[Row]:
    """The paper's estimate from the later half of a run's iterates, beside two exact figures."""
    posed = _pose(problem)
    loss, penalty = posed.loss, posed.penalty
    advance = jax.jit(functools.partial(SOLVERS[solver], max_steps=_SAMPLE_STEPS))
    with deadline(seconds):
        iterates = [posed.zeros]
        for _ in range(_NUM_SAMPLES):
            solution = advance(loss, penalty, 1e-7, iterates[-1])
            iterates.append(solution.x)
            if solution.converged:
                break
        # Collinear columns allow many solutions. This is the one that the run was heading for.
        x = jax.jit(OURS[NEWTON])(loss, penalty, 1e-13, iterates[-1]).x
        late = jax.tree.map(lambda *leaves: np.stack(leaves), *iterates[len(iterates) // 2 :])
        estimate = jax.jit(jaxscl.diagnostics.restricted_condition_number)(loss, x, late)
    hessian, is_free = posed.judge.logistic_hessian(x), np.asarray(ravel(x)) != 0
    row = {
        "along_iterates": float(estimate),
        "on_support": _condition_number(hessian[is_free][:, is_free]),
        "full": _condition_number(hessian),
        "gap": posed.judge.error(iterates[-1], posed.judge.proved(x)),
    }
    return [row]


def _condition_number(matrix: np.ndarray) -> float:
    """Of the eigenvalues that are not zero: one-hot columns make every Hessian singular."""
    eigenvalues = np.linalg.eigvalsh(matrix)
    return float(eigenvalues[-1] / eigenvalues[eigenvalues > 1e-12 * eigenvalues[-1]][0])
