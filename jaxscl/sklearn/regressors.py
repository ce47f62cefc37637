"""Generalised linear models, at one strength or at the best of a grid."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import column_or_1d

import jaxscl
from jaxscl._types import Data, PyTree
from jaxscl.sklearn import compression
from jaxscl.sklearn.base import CrossValidated, SparseModel, solving
from jaxscl.sklearn.deviance import explained
from jaxscl.sklearn.grid import Matrix
from jaxscl.solvers.failures import collected_failures
from jaxscl.tuning.folds import Split, deal
from jaxscl.tuning.validation import CrossValidation, among_folds

LOG_LINK = ("poisson", "gamma", "negative_binomial", "tweedie")
_FAMILIES = (*LOG_LINK, "squared", "log_cosh", "pseudo_huber")


class Regressor(RegressorMixin, SparseModel):
    family: str
    family_params: dict[str, float] | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in LOG_LINK
        return tags

    def _family_loss(self, X: Matrix, y: np.ndarray, weights: np.ndarray) -> jaxscl.Loss:
        if self.family not in _FAMILIES:
            raise ValueError(f"`family` must be one of {_FAMILIES}, but it is {self.family!r}.")
        build = getattr(jaxscl.losses, self.family)
        return self._loss(build, X, y, weights, **self.family_params or {})

    def _fit_at(self, loss: jaxscl.Loss, alpha: float, x0: PyTree = None) -> None:
        self.coef_, intercept = self._solve(loss, alpha, x0)
        self.intercept_ = intercept[()]

    def predict(self, X: Data) -> np.ndarray:
        z = self._predictor(X)
        return np.exp(z) if self.family in LOG_LINK else z

    def score(self, X: Data, y: Data, sample_weight: np.ndarray | None = None) -> float:
        """D², the share of the family's deviance that is explained. For "squared" it is R²."""
        if self.family == "squared":
            return super().score(X, y, sample_weight)
        z, targets = self._predictor(X), column_or_1d(y, dtype=float)
        options = self.family_params or {}
        return explained(self.family, z, targets, sample_weight, **options)


class SparseGLM(Regressor):
    """A generalised linear model with the penalty and options of `SparseLogisticRegression`.

    `family` names a loss of `jaxscl.losses`: "poisson", "gamma", "negative_binomial" or "tweedie",
    which have a log link, or "squared", "log_cosh" or "pseudo_huber". `family_params` holds its own
    keywords.

    >>> model = jaxscl.sklearn.SparseGLM("poisson", alpha=0.0).fit([[0.0], [1.0]], [1, 3])
    >>> print(model.predict([[2.0]]).round(3))
    [9.]
    """

    def __init__(
        self,
        family: str = "poisson",
        *,
        alpha: float = 0.01,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        family_params: dict[str, float] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alpha, self.l1_ratio = family, alpha, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.tol, self.max_steps = tol, max_steps

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        with solving():
            data = self._read(X, y, sample_weight, y_numeric=True)
            self._fit_at(self._family_loss(*data), self.alpha)
        return self


class SparseGLMCV(Regressor, CrossValidated):
    """`SparseGLM` with the `alpha` that has the least held-out loss.

    `alphas`, `cv` and the fitted attributes are those of `SparseLogisticRegressionCV`. A number of
    folds, 5 by default, deals out the rows in the order of their targets. So each fold gets its
    share of the zeros and of the largest values.

    >>> X = jnp.arange(10.0)[:, None]
    >>> model = jaxscl.sklearn.SparseGLMCV("squared").fit(X, 2 * X[:, 0])
    >>> print(model.predict([[20.0]]).round(2))
    [40.]
    """

    def __init__(
        self,
        family: str = "poisson",
        *,
        alphas: Data = 30,
        cv: Data = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        family_params: dict[str, float] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alphas, self.cv, self.l1_ratio = family, alphas, cv, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.tol, self.max_steps = tol, max_steps

    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: object) -> Self:
        """`params`, such as `groups`, go to the splitter, with or without metadata routing."""
        params = self._split_params(params, sample_weight)
        with solving(), jax.debug_nans(False):  # NaN is the score of a fit that is left out
            X, y, weights = self._read(X, y, sample_weight, y_numeric=True, ensure_min_samples=2)
            loss = self._family_loss(X, y, weights)
            splits = self._given_splits(X, y, weights, params) or self._dealt(y, weights)
            validate, small = self._validator(loss, y, weights, splits), None
            if self.family == "squared" and compression.pays(X):
                small = compression.Compressed(X, y, weights, self.fit_intercept, splits)
                validate = functools.partial(small.cross_validate)
            score = functools.partial(validate, self._penalty, **self._fold_options())
            self._choose_alpha(score, loss, X, weights)
            if small:
                self._finish(small, loss)
            else:
                self._fit_at(loss, self.alpha_)
        return self

    def _validator(
        self, loss: jaxscl.Loss, y: np.ndarray, weights: np.ndarray, splits: list[Split]
    ) -> Callable[..., CrossValidation]:
        """With a log link, a fold that trains on zeros alone says nothing of `alpha`."""
        has_pole = self.family in LOG_LINK and self.fit_intercept
        kept = [
            i for i, (train, _) in enumerate(splits) if not has_pole or y[train] @ weights[train]
        ]
        if not kept:
            raise ValueError(
                "No split of `cv` trains on a target above zero. Shuffle the rows, or pass a "
                "number of folds, which spreads them."
            )

        def validate(*arguments: Any, **options: Any) -> CrossValidation:
            folds = [splits[fold] for fold in kept]
            result = jaxscl.cross_validate(loss, *arguments, folds=folds, **options)
            return among_folds(len(splits), [(kept, result)])

        return validate

    def _finish(self, small: compression.Compressed, loss: jaxscl.Loss) -> None:
        """The data themselves judge the small problem's solution, and mend its rounding errors."""
        tol = self.tol and self.tol / 100
        with collected_failures():
            coef, intercept, num_steps = small.fit(
                self._penalty(self.alpha_), tol=tol, max_steps=self.max_steps
            )
        start: Any = loss._zeros()
        (start.coef if self.fit_intercept else start)[: len(coef)] = coef
        if self.fit_intercept:
            start.intercept[()] = intercept
        self._fit_at(loss, self.alpha_, start)
        self.n_iter_ += num_steps

    def _dealt(self, y: np.ndarray, weights: np.ndarray) -> list[Split]:
        rows = np.flatnonzero(weights)
        # With a log link, a fold that trains on zeros alone has no solution.
        is_kept = (y[rows] > 0) & (self.family in LOG_LINK and np.count_nonzero(y[rows]) == 1)
        kept, rows = rows[is_kept], rows[~is_kept]
        count = self._num_folds(min(max(len(rows), 2), 5), len(rows))
        return [(np.append(train, kept), test) for train, test in deal(rows, y[rows], count)]
