"""Built-in linear models against liblinear, skglm and scikit-learn."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxscl
from benchmarks import harness
from benchmarks.datasets import DataSet
from benchmarks.peers import HAS_NEWTON_CD, fastest_peer
from benchmarks.reference import L1Problem, problem_of

JOBS = {
    "logistic": (
        *("a1a", "a9a", "mushrooms", "ijcnn1.t", "splice", "madelon", "sonar_scale", "svmguide1"),
        *("german.numer", "australian", "breast-cancer", "diabetes"),
        *("colon-cancer", "leukemia_raw", "duke_west", "arcene"),
        *("w1a", "w8a", "reuters", "rcv1_1000", "farm-ads", "dexter"),
    ),
    "path": ("a1a", "splice", "german.numer", "colon-cancer", "w1a", "reuters-acq"),
    "multinomial": ("dna.scale", "satimage.scale", "vehicle.scale", "wine.scale", "vowel.scale"),
    "poisson": ("randhie", "nmes1988", "bike-hour", "abalone_scale"),
}


class Result(NamedTuple):
    is_sparse: bool
    ratio: float
    ratio_with_build: float


def ours(loss: jaxscl.Loss, strengths: Sequence[float], tol: float) -> Any:
    if len(strengths) > 1:
        return jaxscl.path(loss, jaxscl.prox.l1, strengths, tol=tol).x
    return [jaxscl.minimize(loss, jaxscl.prox.l1(strengths[0]), tol=tol).x]


def accuracy_test(problems: Sequence[L1Problem]) -> Callable[[Any], bool]:
    optima = [problem.optimum() for problem in problems]
    return lambda xs: all(
        problem.error(x, best) <= 1e-6
        for problem, x, best in zip(problems, map(np.asarray, xs), optima, strict=True)
    )


def race(data: DataSet, base: L1Problem, fractions: Sequence[float]) -> Result:
    problems = [base.at_fraction(fraction) for fraction in fractions]
    strengths = np.array([problem.strength for problem in problems])
    start = time.perf_counter()
    ours(loss := base.loss(), strengths, 0.1)
    first_call = time.perf_counter() - start
    is_accurate = accuracy_test(problems)
    timing = harness.time_to_accuracy(lambda t: ours(loss, strengths, t), is_accurate, budget=0.1)
    with_build = harness.best_time(lambda: ours(base.loss(), strengths, timing.tol), budget=0.1)
    peer, seconds = fastest_peer(base, strengths, is_accurate)
    result = Result(data.is_sparse, seconds / timing.seconds, seconds / with_build)
    harness.print_row(
        data.name,
        data.size + (", sparse" if result.is_sparse else ""),
        fractions[-1],
        f"{harness.milliseconds(seconds)} ({peer})",
        harness.milliseconds(timing.seconds),
        harness.times(result.ratio),
        harness.times(result.ratio_with_build),
        f"{first_call:.1f}" if first_call > 1 else "",
    )
    return result


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("--job", choices=JOBS, default="logistic")
    options = parser.parse_args()
    family = "logistic" if options.job == "path" else options.job
    cases = [np.geomspace(1, 0.01, 50)] if options.job == "path" else [[0.1], [0.01]]
    print(harness.describe_machine())
    if not HAS_NEWTON_CD:
        print("Left out: newton-cd and newton-cd-gram, which need scikit-learn 1.10.")
    harness.print_header(
        *("set", "size", "fraction", "best peer ms", "jaxscl ms", "speed-up", "with build"),
        "first call s",
    )
    with warnings.catch_warnings(action="ignore", category=jaxscl.ConvergenceWarning):
        results = [
            race(data, problem_of(data, family), fractions)
            for data in harness.chosen_sets(options, JOBS[options.job])
            for fractions in cases
        ]
    results = [result for result in results if result.ratio < math.inf]  # else no peer got there
    harness.print_header("geometric mean", "speed-up")
    for label, ratios in (
        ("dense", [r.ratio for r in results if not r.is_sparse]),
        ("sparse", [r.ratio for r in results if r.is_sparse]),
        ("all", [r.ratio for r in results]),
        ("all, with the build", [r.ratio_with_build for r in results]),
        ("the worst problem", sorted(r.ratio for r in results)[:1]),
    ):
        if ratios:
            harness.print_row(label, harness.times(harness.geometric_mean(ratios)))


if __name__ == "__main__":
    harness.run(main)
