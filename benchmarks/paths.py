"""Paths of 50 strengths against adelie and `lasso_path`. Each side builds its own input."""

import dataclasses
import math
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.linear_model import lasso_path

import jaxscl
from benchmarks import harness
from benchmarks.reference import L1Problem, problem_of

JOBS = {
    "logistic": ("splice", "colon-cancer", "arcene", "reuters", "farm-ads"),
    "group": ("splice", "colon-cancer"),
    "squared": ("splice", "colon-cancer", "reuters"),
}
GROUP_SIZE = 5
PEER_TOLERANCES = (10.0 ** np.arange(-3, -15, -1)).tolist()
Test = Callable[[Any], bool]


def with_adelie(python: str, base: L1Problem, strengths: np.ndarray, is_accurate: Test) -> float:
    with tempfile.TemporaryDirectory() as folder:
        if is_sparse := scipy.sparse.issparse(base.X):
            scipy.sparse.save_npz(f"{folder}/X.npz", base.X.tocsc())
        groups = np.arange(0, base.X.shape[1], base.group_size)
        X, y = 0 if is_sparse else base.X, (base.y > 0).astype(float)
        np.savez(f"{folder}/job.npz", X=X, y=y, strengths=strengths, groups=groups)
        command = [python, Path(__file__).with_name("adelie_worker.py"), folder]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:

            def seconds(tol: float) -> float:
                worker.stdin.write(f"{tol}\n".encode())
                worker.stdin.flush()
                return next(float(a.split()[1]) for a in worker.stdout if a.startswith(b"seconds"))

            for tol in PEER_TOLERANCES:
                first = seconds(tol)
                if is_accurate(scipy.sparse.load_npz(f"{folder}/path.npz").toarray()):
                    return min(first, seconds(tol), seconds(tol))
    return math.inf


def with_lasso_path(base: L1Problem, strengths: np.ndarray, is_accurate: Test) -> float:
    X = base.X.tocsc() if scipy.sparse.issparse(base.X) else np.asfortranarray(base.X)

    def solve(tol: float) -> Any:
        return lasso_path(X, base.y, alphas=strengths, tol=tol, max_iter=100_000)[1].T

    return harness.time_to_accuracy(solve, is_accurate, limit=5).seconds


def race(base: L1Problem, adelie: str | None) -> tuple[float, float]:
    """The peer's seconds, and ours."""
    strengths = base.at_fraction(1).strength * np.geomspace(1, 0.01, 50)
    problems = [dataclasses.replace(base, strength=strength) for strength in strengths]

    def ours(tol: float) -> Any:
        return jaxscl.path(base.loss(), base.penalty_at, strengths, tol=tol).x

    optima = [p.proved(x, 1e-7) for p, x in zip(problems, np.asarray(ours(1e-10)), strict=True)]

    def is_accurate(xs: Any) -> bool:
        trios = zip(problems, np.asarray(xs), optima, strict=False)
        return len(xs) == len(optima) and all(p.error(x, best) <= 1e-6 for p, x, best in trios)

    seconds = harness.time_to_accuracy(ours, is_accurate, tolerances=harness.TOLERANCES[2:]).seconds
    if base.family == "squared":
        return with_lasso_path(base, strengths, is_accurate), seconds
    return with_adelie(adelie, base, strengths, is_accurate), seconds


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("--job", choices=JOBS, default="logistic")
    parser.add_argument("--adelie", help="the Python of an environment that has adelie")
    options = parser.parse_args()
    if options.job != "squared" and not options.adelie:
        parser.error("This job needs `--adelie PYTHON`.")
    print(harness.describe_machine())
    harness.print_header("set", "size", "peer ms", "jaxscl ms", "speed-up")
    warnings.simplefilter("ignore")
    for data in harness.chosen_sets(options, JOBS[options.job]):
        base = problem_of(data, "logistic", group_size=GROUP_SIZE if options.job == "group" else 1)
        base = dataclasses.replace(base, family="squared") if options.job == "squared" else base
        peer, seconds = race(base, options.adelie)
        size = data.size + (", sparse" if data.is_sparse else "")
        cells = map(harness.milliseconds, (peer, seconds))
        harness.print_row(data.name, size, *cells, harness.times(peer / seconds))


if __name__ == "__main__":
    harness.run(main)
