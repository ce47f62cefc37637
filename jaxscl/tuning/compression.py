"""Cross-validation of least squares with many rows: each fold shrinks to a square problem.

‖Xw − y‖ equals ‖Rw − r‖ if [R r] has the Gram matrix of [X y]. So the rows are read once for each
fold, and not in every step. It runs in NumPy, and has no derivative.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from jaxscl.losses.regression import squared
from jaxscl.solvers.statuses import Status
from jaxscl.tuning.folds import Split
from jaxscl.tuning.paths import path
from jaxscl.tuning.validation import CrossValidation, choose

_LEAST_ENTRIES, _MOST_COLUMNS = 50_000, 1000
_PADDING = 16  # columns are padded to a multiple of this, so that like sizes share a program


def pays(X: Any) -> bool:
    is_large = isinstance(X, np.ndarray) and X.size >= _LEAST_ENTRIES
    return is_large and X.shape[1] <= min(_MOST_COLUMNS, len(X) / 2)


def scorer(
    X: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    has_intercept: bool,
    splits: list[Split],
    penalty: Callable[[Any], Any],
    **options: Any,
) -> Callable[[np.ndarray], CrossValidation]:
    """As `cross_validate` of `losses.squared`, as a function of the strengths."""
    table = np.column_stack([X, y, np.ones(len(y))])
    if has_intercept:  # or else the Gram matrix would lose the spread beside the mean
        table[:, :-1] -= table[weights.argmax(), :-1].copy()
    table *= np.sqrt(weights)[:, None]
    tests = [table[test] for _, test in splits]
    grams = _training_grams(table, tests, splits)
    folds = [_Fold(gram, test, has_intercept) for gram, test in zip(grams, tests, strict=True)]
    held_out = np.array([fold.held_out for fold in folds])

    def score(strengths: np.ndarray) -> CrossValidation:
        shape = len(folds), len(strengths)
        scores, status = np.full(shape, np.nan), np.full(shape, Status.INVALID.value)
        for index in np.flatnonzero(held_out):
            solutions = path(folds[index].loss, penalty, strengths, **options)
            status[index] = solutions.status
            scores[index] = folds[index].scores(np.asarray(solutions.x)[:, : X.shape[1]])
        return choose(strengths, np.where(status, np.nan, scores), status, held_out)

    return score


def _training_grams(
    table: np.ndarray, tests: list[np.ndarray], splits: list[Split]
) -> Iterator[Any]:
    """If a fold trains on all that the others test on, its Gram matrix is the sum of theirs."""
    tested, of_tests = np.sort(np.hstack([test for _, test in splits])), None
    for index, (train, test) in enumerate(splits):
        if np.array_equal(np.sort(np.append(train, test)), tested):
            of_tests = of_tests or [rows.T @ rows for rows in tests]
            yield sum(of_tests[:index] + of_tests[index + 1 :])
        else:
            yield (rows := table[train]).T @ rows


class _Fold:
    """Its rows hold X, y and a one, times the root of their weight."""

    def __init__(self, gram: np.ndarray, test: np.ndarray, has_intercept: bool) -> None:
        self.test = test
        self.held_out = self.test[:, -1] @ self.test[:, -1] if gram[-1, -1] else 0.0
        if self.held_out:
            gram = gram / gram[-1, -1]
            self.means = gram[-1, :-1] * has_intercept
            root = _root(gram[:-1, :-1] - np.outer(self.means, self.means), gram.diagonal()[:-1])
            spare = -(len(root) - 1) % _PADDING
            root = np.pad(root, ((0, spare), (0, 0))) * np.sqrt(len(root) + spare)  # for a mean
            self.loss = squared(np.pad(root[:, :-1], ((0, 0), (0, spare))), root[:, -1])

    def scores(self, coefs: np.ndarray) -> np.ndarray:
        factors = np.column_stack([coefs, -np.ones(len(coefs))])
        residuals = self.test @ np.column_stack([factors, -factors @ self.means]).T
        return np.sum(residuals**2, axis=0) / (2 * self.held_out)


def _root(gram: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """An R with RᵀR = gram, less what is only the rounding of the columns' uncentred `squares`."""
    units = np.sqrt(np.where(squares > 0, squares, 1))
    scaled, noise = gram / np.outer(units, units), len(gram) * np.finfo(float).eps
    scaled *= np.outer(*[scaled.diagonal() > noise] * 2)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=noise)
    root = np.triu(factor) * (np.arange(len(gram)) < rank)[:, None]
    return root[:, np.argsort(order)] * units
