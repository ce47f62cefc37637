"""Every solver on every set with default options: is `converged` true to its word?"""

import collections
import itertools
import warnings
from collections.abc import Iterator, Sequence

import jax

import jaxscl
from benchmarks import datasets, harness
from benchmarks.reference import problem_of, tight_solve

SOLVERS = ("minimize", "prox_newton", "prox_quasi_newton", "prox_gradient")
FRACTIONS = (0.5, 0.1, 0.01)
GAPS = {"float64": 1e-8, "float32": 1e-4}
OUTCOMES = ("solved", "honestly failed", "falsely converged")


def outcomes(
    data: datasets.DataSet, solvers: Sequence[str] = SOLVERS
) -> Iterator[tuple[str, str, str, str]]:
    """The solver, precision, outcome and details of each solve on one set."""
    base = problem_of(data, data.family, intercept=True)
    losses = {dtype: base.loss(dtype) for dtype in GAPS}
    for fraction in FRACTIONS:
        problem = base.at_fraction(fraction)
        penalty = problem.penalty()
        # Duality makes this a true lower bound, so a poor reference can only count against us.
        floor = problem.lower_bound(tight_solve(losses["float64"], penalty))
        for name, dtype in itertools.product(solvers, GAPS):
            solution = getattr(jaxscl, name)(losses[dtype], penalty)
            error = problem.error(solution.x, floor)
            outcome = OUTCOMES[1 if not solution.converged else 0 if error <= GAPS[dtype] else 2]
            status = jaxscl.Status(int(solution.status)).name
            yield name, dtype, outcome, f"{data.name} at {fraction}: {status}, gap {error:.0e}"


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxscl.ConvergenceWarning)
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    for data in harness.chosen_sets(options, ()):
        for name, dtype, outcome, details in outcomes(data, options.solvers):
            counts[name, dtype, outcome] += 1
            if outcome != OUTCOMES[0]:
                print(f"{name}, {dtype}, {outcome} on {details}", flush=True)
        jax.clear_caches()
    harness.print_header("solver", "precision", *OUTCOMES)
    for name in options.solvers:
        for dtype in GAPS:
            harness.print_row(f"`{name}`", dtype, *(counts[name, dtype, o] for o in OUTCOMES))


if __name__ == "__main__":
    harness.run(main)
