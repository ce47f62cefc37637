"""Does `CONVERGED` mean the promised gap, on problems that are shifted, rescaled and respelled?"""

import argparse
import collections
import itertools
import sys
import warnings
from collections.abc import Iterator

import jaxscl
from benchmarks import constrained_disguises, disguised_sweeps, disguises, harness
from benchmarks.disguises import PROMISED_GAP, READINGS
from benchmarks.robustness import OUTCOMES, SOLVERS
from jaxscl import Status

KINDS = (*disguises.KINDS, *constrained_disguises.KINDS)


def outcome(solver: str, kind: str, dtype: str, seed: int, reading: str = "map") -> tuple[str, str]:
    """One of `OUTCOMES`, and its details."""
    problem = (disguises if kind in disguises.KINDS else constrained_disguises).draw(
        kind, dtype, seed
    )
    with warnings.catch_warnings(action="ignore", category=jaxscl.ConvergenceWarning):
        status, x = problem.solve(getattr(jaxscl, solver), reading)
    excess = problem.excess(x)
    index = 1 if status != Status.CONVERGED else 0 if excess <= 1 else 2
    if kind in constrained_disguises.KINDS and status in (Status.INVALID, Status.UNBOUNDED):
        index = 0 if (kind, status) == ("empty", Status.INVALID) else 2  # a false refusal is as bad
    return OUTCOMES[index], f"{kind}, seed {seed}: {status.name}, {excess:.0e} times the promise"


def sweep_outcomes(
    solver: str, kind: str, dtype: str, seed: int, device: str
) -> Iterator[tuple[str, str]]:
    """As `outcome`, for each member of a sweep. One with no solution must not converge."""
    members = disguised_sweeps.draw(kind, dtype, seed)
    results = zip(members, *disguised_sweeps.solve(members, solver, device), strict=True)
    for index, (problem, status, x) in enumerate(results):
        details = f"{kind}, seed {seed}, member {index}: {Status(status).name}"
        if problem.best is None:
            yield OUTCOMES[2 if status == Status.CONVERGED else 0], details
        else:
            yield OUTCOMES[1 if status else 0 if problem.excess(x) <= 1 else 2], details


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=180, help="for each kind, solver and precision"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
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
        if options.sweeps:
            outcomes = list(sweep_outcomes(solver, kind, dtype, seed, options.sweeps))
        else:
            outcomes = [outcome(solver, kind, dtype, seed, READINGS[seed % len(READINGS)])]
        for result, details in outcomes:
            counts[solver, dtype, result] += 1
            if result != OUTCOMES[0]:
                print(f"{solver}, {dtype}, {result} on {details}", file=sys.stderr)
    harness.print_header("solver", "precision", *OUTCOMES)
    for solver, dtype in rows:
        harness.print_row(
            f"`{solver}`", dtype, *(f"{counts[solver, dtype, o]:,}" for o in OUTCOMES)
        )


if __name__ == "__main__":
    harness.run(main)
