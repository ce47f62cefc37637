"""The compiled specialists, each as a function from strengths and a tolerance to solutions."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import sklearn
from skglm import datafits, penalties, solvers
from sklearn.linear_model import LogisticRegression

from benchmarks import harness
from benchmarks.reference import L1Problem

Peer = Callable[[Sequence[float], float], list[Any]]
HAS_NEWTON_CD = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 10)


def _scikit_learn(
    solver: str, X: Any, y: np.ndarray, strengths: Sequence[float], tol: float
) -> Any:
    model = LogisticRegression(
        l1_ratio=1, solver=solver, tol=tol, fit_intercept=False, max_iter=2_000, warm_start=True
    )
    model.set_params(random_state=0)
    fits = (model.set_params(C=1 / (len(y) * strength)).fit(X, y) for strength in strengths)
    return [fit.coef_.T.squeeze().copy() for fit in fits]


def _skglm(family: str, X: Any, y: np.ndarray, strengths: Sequence[float], tol: float) -> Any:
    datafit = datafits.Logistic() if family == "logistic" else datafits.Poisson()
    results, w = [], np.zeros(X.shape[1])
    for strength in strengths:
        # Its tolerance is absolute, so it is given in units of the strength.
        solver = solvers.ProxNewton(tol=tol * strength * 10, fit_intercept=False, max_iter=100)
        w = solver.solve(X, y, datafit, penalties.L1(strength), w.copy(), X @ w)[0]
        results.append(w)
    return results


def peers_for(problem: L1Problem) -> Iterator[tuple[str, Peer]]:
    """Each peer on each layout that could be its best."""
    by_row = scipy.sparse.csr_matrix(problem.X)
    by_column, y = [by_row.tocsc()], problem.y
    if not scipy.sparse.issparse(problem.X):
        is_full = by_row.nnz > 0.6 * problem.X.size
        by_column = [np.asfortranarray(problem.X), *([] if is_full else by_column)]
    if problem.family == "multinomial":
        yield "saga", functools.partial(_scikit_learn, "saga", problem.X, y)
        return
    if problem.family == "logistic":
        yield "liblinear", functools.partial(_scikit_learn, "liblinear", by_row, y)
    for X in by_column:
        yield "skglm", functools.partial(_skglm, problem.family, X, y)
        if problem.family == "logistic" and HAS_NEWTON_CD:
            yield "newton-cd", functools.partial(_scikit_learn, "newton-cd", X, y)
            if X.shape[1] <= 1_000:  # beyond that its Gram matrix alone takes longer than the rest
                yield "newton-cd-gram", functools.partial(_scikit_learn, "newton-cd-gram", X, y)


def fastest_peer(
    problem: L1Problem, strengths: Sequence[float], is_accurate: Callable[[Any], bool]
) -> tuple[str, float]:
    """The name and seconds of the fastest. One that falls far behind is not timed further."""
    best = "none", math.inf
    with warnings.catch_warnings(action="ignore"):
        for name, peer in peers_for(problem):
            peer(strengths[:1], 1.0)  # skglm compiles here
            timing = harness.time_to_accuracy(
                functools.partial(peer, strengths),
                is_accurate,
                limit=min(2 * best[1] + 0.01, 5),
                budget=0.1,
            )
            best = min(best, (name, timing.seconds), key=lambda pair: pair[1])
    return best
