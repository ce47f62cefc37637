"""Cross-validation of least squares with many rows: each fold shrinks to a square problem.

‖Xw − y‖ equals ‖Rw − r‖ if [R r] has the Gram matrix of [X y]. So the rows are read once for each
fold, and not in every step. That part has no derivative. It keeps to SciPy's BLAS, since NumPy's
has a second pool of threads, which spin while the solves run.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import blas, lapack

from jaxscl._types import Array, Count, Data, PyTree, Scalar
from jaxscl.backend.programs import run_compiled
from jaxscl.capture.tracing import Hoisted
from jaxscl.losses.base import Loss
from jaxscl.losses.regression import squared
from jaxscl.sklearn.grid import Matrix
from jaxscl.sklearn.sample import Sample
from jaxscl.solvers.api import minimize
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.solve import report
from jaxscl.solvers.statuses import Status
from jaxscl.tuning.folds import Split
from jaxscl.tuning.paths import Method, checked_strengths, penalty_family, split_options, walk
from jaxscl.tuning.validation import CrossValidation, choose

_LEAST_ENTRIES, _MOST_COLUMNS = 50_000, 1000
_PADDING = 16  # columns are padded to a multiple of this, so that like sizes share a program


def pays(X: Matrix) -> bool:
    is_large = isinstance(X, np.ndarray) and X.size >= _LEAST_ENTRIES
    return is_large and X.shape[1] <= min(_MOST_COLUMNS, len(X) / 2)


class Compressed:
    """The folds of `losses.squared`. A row holds X, y and a one, times the root of its weight."""

    def __init__(self, sample: Sample, has_intercept: bool, splits: list[Split]) -> None:
        X, y, weights, offset = sample
        y = y if offset is None else y - offset
        self.origin = np.zeros(X.shape[1] + 2)
        self.table = np.column_stack([X, y, np.ones(len(y))])
        if has_intercept:  # or else the Gram matrix would lose the spread beside the mean
            self.origin[:-1] = self.table[weights.argmax(), :-1]
            self.table -= self.origin
        if (weights != 1).any():
            self.table *= np.sqrt(weights)[:, None]
        self.tests = [self.table[test] for _, test in splits]
        self.tested = np.sort(np.hstack([test for _, test in splits]))
        self.held_out = np.array([weights[b].sum() * weights[a].any() for a, b in splits])
        self.folds = np.flatnonzero(self.held_out)

        grams = [self._gram(*splits[fold], fold) for fold in self.folds]
        grams.append(self._gram(np.flatnonzero(weights)))
        size = X.shape[1] + -X.shape[1] % _PADDING + 1
        self.size = size - 1
        roots = np.zeros((len(grams), size, size))
        self.means = [_shrink(*pair, has_intercept) for pair in zip(grams, roots, strict=True)]
        self.roots, self.whole = jnp.asarray(roots[:-1]), _loss(roots[-1])

    @functools.cached_property
    def _of_tests(self) -> list[np.ndarray]:
        return list(map(_lower_gram, self.tests))

    def _gram(
        self, train: np.ndarray, test: Sequence[int] | np.ndarray = (), fold: Count | None = None
    ) -> np.ndarray:
        """If `train` holds all that the other folds test on, it is the sum of theirs."""
        if not np.array_equal(np.sort(np.append(train, test)), self.tested):
            return _lower_gram(self.table[train])
        total = np.zeros((len(self.origin),) * 2)
        for other, gram in enumerate(self._of_tests):
            if other != fold:
                total += gram
        return total

    def cross_validate(
        self, penalty: Callable[..., PyTree], strengths: Data, **options: object
    ) -> CrossValidation:
        strengths = checked_strengths(strengths, float)
        penalty = functools.partial(penalty, size=self.size)
        family = penalty_family(penalty, strengths, self.whole, self.whole._zeros())
        tol, method = split_options(minimize, options, False, self.whole)
        solutions = run_compiled(_paths, self.roots, family, strengths, tol, method=method)
        report(solutions, self.whole, stacklevel=3)
        shape = len(self.tests), len(strengths)
        scores, status = np.full(shape, np.nan), np.full(shape, Status.INVALID.value)
        status[self.folds] = solutions.status
        for fold, x, means in zip(self.folds, np.asarray(solutions.x), self.means, strict=False):
            residuals = blas.dgemm(1, self.tests[fold].T, _factors(x, means).T, trans_a=True).T
            scores[fold] = np.vecdot(residuals, residuals) / (2 * self.held_out[fold])
        return choose(strengths, np.where(status, np.nan, scores), status, self.held_out)

    def fit(
        self, penalty: PyTree, tol: float | None, max_steps: int | None
    ) -> tuple[np.ndarray, float, int]:
        """The coefficients and the intercept on all rows, and the steps taken."""
        solution = minimize(self.whole, penalty, tol=tol, max_steps=max_steps)
        factors = _factors(np.asarray(solution.x), self.means[-1])
        return factors[:-2], factors[-1] - factors @ self.origin, int(solution.num_steps)


def _lower_gram(rows: np.ndarray) -> np.ndarray:
    return blas.dsyrk(1, rows.T).T if len(rows) else np.zeros((rows.shape[1],) * 2)


def _loss(root: Array) -> Loss:
    return squared(root[:-1].T, root[-1])


def _paths(
    roots: jax.Array, penalty: Hoisted, strengths: jax.Array, tol: Scalar | None, method: Method
) -> Solution:
    solve, zeros = method.bind(tol), np.zeros(roots.shape[1] - 1)

    def path(root: jax.Array) -> Solution:
        return walk(solve, _loss(root), penalty, strengths, zeros, method.batch_size)

    return jax.lax.map(path, roots) if method.batch_size == 1 else jax.vmap(path)(roots)


def _factors(x: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Those of X, y and the one in the residual."""
    count = len(means) - 1
    factors = np.insert(x[..., :count], count, -1, axis=-1)
    return np.concatenate([factors, -np.vecdot(factors, means)[..., None]], axis=-1)


def _shrink(gram: np.ndarray, root: np.ndarray, has_intercept: bool) -> np.ndarray:
    """Writes [R r]ᵀ of the centred columns into `root`, and returns their means.

    What is only the rounding of the uncentred squares is left out. `gram` is overwritten.
    """
    total, gram, sums = gram[-1, -1], gram[:-1, :-1], gram[-1, :-1] * has_intercept
    means, noise = sums / total, len(gram) * np.finfo(float).eps
    units = np.sqrt(gram.diagonal())
    gram -= np.outer(means, sums)
    inverse = 1 / np.where(gram.diagonal() > noise * units**2, units, np.inf)
    gram *= inverse
    gram *= inverse[:, None]
    factor, order, rank, _ = lapack.dpstrf(gram.T, tol=noise)
    lower, order = np.tril(factor.T[:, :rank]), order - 1
    lower *= units[order, None] * np.sqrt(len(root) / total)  # the loss is a mean
    root[np.where(order < len(gram) - 1, order, -1), :rank] = lower
    return means
