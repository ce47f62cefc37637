"""The multi-task lasso against `MultiTaskLasso`, and `SparseGLMCV` against `LassoCV`.

The data are generated, and neighbouring columns correlate by 0.6. Each side builds its own input.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV, MultiTaskLasso
from sklearn.model_selection import KFold

import jaxscl
from benchmarks import harness
from benchmarks.datasets import correlated
from benchmarks.harness import Row
from jaxscl.sklearn.regressors import SparseGLMCV


def multi_task(rows: int, columns: int, count: int, fraction: float) -> Row:
    """To 1e-6 of the objective at which scikit-learn's duality gap is 1e-12."""
    X, _, rng = correlated(0, rows, columns)
    Y = X[:, rng.choice(columns, 20, replace=False)] @ rng.normal(size=(20, count)) / 20**0.5
    Y += 0.5 * rng.normal(size=Y.shape)
    strength = fraction * np.linalg.norm(X.T @ (Y - Y.mean(0)), axis=1).max() / rows

    def peer(tol: float) -> Any:
        fit = MultiTaskLasso(strength, tol=tol, max_iter=100_000).fit(X, Y)
        return fit.coef_.T, fit.intercept_

    def ours(tol: float) -> Any:
        loss = jaxscl.losses.squared(X, Y, intercept=True)
        return jaxscl.minimize(loss, jaxscl.prox.group_lasso(strength, axis=1), tol=tol).x

    def objective(x: Any) -> float:
        coef, intercept = map(np.asarray, x)
        misfit = np.sum((X @ coef + intercept - Y) ** 2) / (2 * rows)
        return misfit + strength * np.linalg.norm(coef, axis=1).sum()

    limit = objective(peer(1e-12)) * (1 + 1e-6)
    ours(0.1)
    seconds = (
        harness.time_to_accuracy(f, lambda x: objective(x) <= limit)[0] for f in (peer, ours)
    )
    return f"{rows:,} × {columns:,}, {count} responses, at {fraction}", "MultiTaskLasso", *seconds


def cross_validated(rows: int, columns: int) -> Iterator[Row]:
    X, z, rng = correlated(0, rows, columns)
    y, folds = z + 0.5 * rng.normal(size=rows), KFold(5)
    alphas = np.abs((y - y.mean()) @ X).max() / rows * np.geomspace(1, 0.01, 30)

    def peer(tol: float) -> Any:
        return LassoCV(alphas=alphas, cv=folds, tol=tol, max_iter=100_000).fit(X, y).mse_path_.T / 2

    def ours(tol: float) -> Any:
        return SparseGLMCV("squared", alphas=alphas, cv=folds, tol=tol).fit(X, y).scores_

    loss = jaxscl.losses.squared(X, y, intercept=True)
    exact = jaxscl.cross_validate(loss, jaxscl.prox.l1, alphas, folds=folds, tol=1e-10).scores
    ours(0.1)

    def is_accurate(scores: Any) -> bool:
        return np.allclose(scores, exact, rtol=1e-4, atol=0)

    seconds = (
        harness.time_to_accuracy(fit, is_accurate, tolerances=harness.TOLERANCES[2::2]).seconds
        for fit in (peer, ours)
    )
    yield f"{rows:,} × {columns:,}, the same 30 strengths", "LassoCV", *seconds
    models = LassoCV(), SparseGLMCV("squared").fit(X, y)
    seconds = (harness.best_time(lambda m=m: m.fit(X, y).coef_) for m in models)
    yield f"{rows:,} × {columns:,}, each with its defaults", "LassoCV", *seconds


def multi_tasks() -> Iterator[Row]:
    for shape in (5000, 100, 10), (500, 2000, 5), (200, 2000, 20), (200, 5000, 50):
        yield from (multi_task(*shape, fraction) for fraction in (0.1, 0.01))


def cross_validations() -> Iterator[Row]:
    for shape in (400, 30), (20_000, 100), (2000, 500), (200, 2000):
        yield from cross_validated(*shape)


JOBS = {"multi-task": multi_tasks, "cross-validation": cross_validations}


if __name__ == "__main__":
    harness.run(lambda: harness.race_jobs(__doc__, JOBS))
