"""Five folds by 30 strengths, against scikit-learn's `LogisticRegressionCV`."""

import dataclasses
import functools
import math
import subprocess
import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import KFold

import jaxscl
from benchmarks import harness
from benchmarks.peers import HAS_NEWTON_CD
from benchmarks.reference import L1Problem, problem_of

SETS = ("a1a", "splice", "german.numer_scale", "sonar_scale", "svmguide3", "diabetes")
PEERS = ("newton-cd-gram", "newton-cd", "liblinear") if HAS_NEWTON_CD else ("liblinear",)
TOLERANCES = [10.0**-exponent for exponent in range(2, 11)]
IMPORT = "import jax, time; t = time.perf_counter(); import jaxscl; print(time.perf_counter() - t)"


def theirs(solver: str, X: Any, y: np.ndarray, splits: Any, strengths: Any, tol: float) -> Any:
    options = {"scoring": "neg_log_loss", "refit": False, "use_legacy_attributes": True}
    Cs = 1 / (len(splits[0][0]) * strengths)
    model = LogisticRegressionCV(Cs=Cs, cv=splits, l1_ratios=[1], solver=solver, tol=tol, **options)
    model.set_params(fit_intercept=False, max_iter=2_000, random_state=0).fit(X, y)
    return -next(iter(model.scores_.values())).reshape(len(splits), -1)


def race(base: L1Problem) -> tuple[str, float, float, float]:
    """The fastest peer and its seconds, then ours and those of our first call."""
    count = len(base.y) // 5 * 5  # equal folds, so that one C is one strength on all
    base = dataclasses.replace(base, X=base.X[:count], y=base.y[:count])
    splits = list(KFold(5, shuffle=True, random_state=0).split(base.y))
    strengths = base.at_fraction(1).strength * np.geomspace(1, 0.01, 30)

    def ours(tol: float) -> Any:
        return jaxscl.cross_validate(
            base.loss(), jaxscl.prox.l1, strengths, folds=splits, tol=tol
        ).scores

    first_call, exact = harness.clock(lambda: np.asarray(ours(1e-10)))

    def is_accurate(scores: Any) -> bool:
        return np.allclose(scores, exact, rtol=1e-4, atol=0)

    best = "none", math.inf
    for solver in PEERS:
        X = scipy.sparse.csr_matrix(base.X) if solver == "liblinear" else base.X
        fit = functools.partial(theirs, solver, X, base.y, splits, strengths)
        timing = harness.time_to_accuracy(
            fit, is_accurate, tolerances=TOLERANCES, limit=min(best[1], 10)
        )
        best = min(best, (solver, timing.seconds), key=lambda pair: pair[1])
    return (
        *best,
        harness.time_to_accuracy(ours, is_accurate, tolerances=TOLERANCES).seconds,
        first_call,
    )


def main() -> None:
    options = harness.parser_for(__doc__).parse_args()
    warnings.simplefilter("ignore")
    print(harness.describe_machine())
    harness.print_header("set", "scikit-learn ms", "jaxscl ms", "speed-up", "first call s")
    ratios = []
    for data in harness.chosen_sets(options, SETS):
        peer, peer_seconds, seconds, first_call = race(problem_of(data, "logistic"))
        ratios.append(peer_seconds / seconds)
        cells = f"{harness.milliseconds(peer_seconds)} ({peer})", harness.milliseconds(seconds)
        harness.print_row(data.name, *cells, harness.times(ratios[-1]), f"{first_call:.1f}")
    mean = harness.geometric_mean(ratio for ratio in ratios if ratio < math.inf)
    harness.print_row("**geometric mean**", "", "", harness.times(mean), "")
    seconds = min(float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(3))
    print(f"\n`import jaxscl` adds {seconds:.2f} s to `import jax`.")


if __name__ == "__main__":
    harness.run(main)
