"""Is the status true, on problems that are disguised, awkward or without a solution?"""

import argparse
import collections
import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jaxscl
from benchmarks import awkward_problems, constrained_disguises, disguised_sweeps, disguises, harness
from benchmarks.disguises import PROMISED_GAP, READINGS
from benchmarks.robustness import SOLVERS
from jaxscl import Status

SOURCES = disguises, constrained_disguises, awkward_problems
KINDS = {kind: source for source in SOURCES for kind in source.KINDS}
OUTCOMES = SOLVED, FAILED, NEEDLESS, FALSE = (
    "solved",
    "honestly failed",
    "needlessly failed",
    "false status",
)


def judged(problem: Any, status: Status, x: Any, wanted: Status, is_ordinary: bool = False) -> str:
    """A failure is needless if x has the promised gap, with no allowance for rounding. On an
    ordinary problem, so is any but one for want of steps."""
    if status == wanted:
        return SOLVED if wanted != Status.CONVERGED or problem.excess(x) <= 1 else FALSE
    if status == Status.INVALID and isinstance(problem, disguises.Problem) and problem.underflows:
        return FAILED
    if status in (Status.CONVERGED, Status.INVALID, Status.UNBOUNDED):
        return FALSE
    is_owed = is_ordinary and wanted == Status.CONVERGED and status != Status.MAX_STEPS
    return NEEDLESS if problem.excess(x, allowance=0) <= 1 or is_owed else FAILED


def outcome(solver: str, kind: str, dtype: str, seed: int, reading: str = "map") -> tuple[str, str]:
    """One of `OUTCOMES`, and its details."""
    problem, is_ordinary = KINDS[kind].draw(kind, dtype, seed), kind in awkward_problems.KINDS
    with warnings.catch_warnings(action="ignore", category=jaxscl.ConvergenceWarning):
        try:
            status, x = problem.solve(getattr(jaxscl, solver), reading)
        except ValueError as error:  # each draw is within the stated limits
            return NEEDLESS, f"{kind}, seed {seed}: {error}"
    wanted = Status.INVALID if kind == "empty" else Status.CONVERGED
    wanted = Status.UNBOUNDED if problem.objective is None else wanted
    excess = problem.excess(x)
    details = f"{kind}, seed {seed}: {status.name}, {excess:.0e} times the promise"
    return judged(problem, status, x, wanted, is_ordinary), details


def sweep_outcomes(
    solver: str, kind: str, dtype: str, seed: int, device: str
) -> Iterator[tuple[str, str]]:
    """As `outcome`, for each member of a sweep. One with no solution must not converge."""
    members = disguised_sweeps.draw(kind, dtype, seed)
    results = zip(members, *disguised_sweeps.solve(members, solver, device), strict=True)
    for index, (problem, status, x) in enumerate(results):
        details = f"{kind}, seed {seed}, member {index}: {Status(status).name}"
        if problem.best is None:
            yield FALSE if status == Status.CONVERGED else SOLVED, details
        else:
            yield judged(problem, status, x, Status.CONVERGED), details


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=180, help="for each kind, solver and precision"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument(
        "--sweeps",
        choices=disguised_sweeps.DEVICES,
        help="draw sweeps, and run this device's branch",
    )
    options = parser.parse_args()
    kinds = [kind for kind in options.kinds if kind in disguises.KINDS or not options.sweeps]
    rows = list(itertools.product(options.solvers, PROMISED_GAP))
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for (solver, dtype), kind, seed in itertools.product(rows, kinds, seeds):
        if kind == "outliers" and solver not in ("minimize", "prox_newton"):
            continue  # the others refuse a loss with kinks
        if options.sweeps:
            outcomes = list(sweep_outcomes(solver, kind, dtype, seed, options.sweeps))
        else:
            outcomes = [outcome(solver, kind, dtype, seed, READINGS[seed % len(READINGS)])]
        for result, details in outcomes:
            counts[solver, dtype, result] += 1
            if result != SOLVED:
                print(f"{solver}, {dtype}, {result} on {details}", file=sys.stderr)
    harness.print_header("solver", "precision", *OUTCOMES)
    for solver, dtype in rows:
        harness.print_row(
            f"`{solver}`", dtype, *(f"{counts[solver, dtype, o]:,}" for o in OUTCOMES)
        )


if __name__ == "__main__":
    harness.run(main)
