"""Exact leave-one-out at four strengths, against a warm-started loop in scikit-learn."""

import functools
import math
import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneOut

import jaxscl
from benchmarks import harness
from benchmarks.peers import HAS_NEWTON_CD
from benchmarks.reference import L1Problem, problem_of

SETS = ("australian_scale", "diabetes_scale", "german.numer_scale", "splice")
PEER = "newton-cd-gram" if HAS_NEWTON_CD else "saga"
TOLERANCES = [10.0**-exponent for exponent in range(2, 11)]
_SAMPLED = 10  # the peer leaves out every tenth row, and its time is scaled up


def theirs(base: L1Problem, strengths: np.ndarray, rows: np.ndarray, tol: float) -> np.ndarray:
    """Each fit starts from the one to all rows."""
    X, y, scores = base.X, base.y, np.empty((len(rows), len(strengths)))
    model = LogisticRegression(l1_ratio=1, solver=PEER, tol=tol, fit_intercept=False)
    for column, strength in enumerate(strengths):
        model.set_params(C=1 / ((len(y) - 1) * strength), warm_start=True, max_iter=2_000)
        whole = model.fit(X, y).coef_.copy()
        for place, row in enumerate(rows):
            model.coef_ = whole.copy()
            coef = model.fit(np.delete(X, row, axis=0), np.delete(y, row)).coef_[0]
            scores[place, column] = np.logaddexp(0, -y[row] * (X[row] @ coef))
    return scores


def race(base: L1Problem) -> tuple[float, float]:
    strengths = base.at_fraction(1).strength * np.geomspace(0.3, 0.01, 4)
    rows = np.arange(0, len(base.y), _SAMPLED)

    def ours(tol: float) -> np.ndarray:
        loss, folds = base.loss(), LeaveOneOut()
        result = jaxscl.cross_validate(loss, jaxscl.prox.l1, strengths, folds=folds, tol=tol)
        return np.asarray(result.scores)[rows]

    exact = ours(1e-10).mean(axis=0)

    def is_accurate(scores: Any) -> bool:
        return np.allclose(scores.mean(axis=0), exact, rtol=1e-4, atol=0)

    peer, own = (
        harness.time_to_accuracy(fit, is_accurate, tolerances=TOLERANCES, limit=10).seconds
        for fit in (functools.partial(theirs, base, strengths, rows), ours)
    )
    return peer * len(base.y) / len(rows), own


def main() -> None:
    options = harness.parser_for(__doc__).parse_args()
    warnings.simplefilter("ignore")
    print(harness.describe_machine())
    harness.print_header("set", "size", "scikit-learn ms", "jaxscl ms", "speed-up")
    ratios = []
    for data in harness.chosen_sets(options, SETS):
        peer, ours = race(problem_of(data, "logistic"))
        ratios.append(peer / ours)
        cells = *map(harness.milliseconds, (peer, ours)), harness.times(ratios[-1])
        harness.print_row(data.name, data.size, *cells)
    mean = harness.geometric_mean(ratio for ratio in ratios if ratio < math.inf)
    harness.print_row("**geometric mean**", "", "", "", harness.times(mean))


if __name__ == "__main__":
    harness.run(main)
