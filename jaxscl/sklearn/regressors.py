"""Generalised linear models, at one strength or at the best of a grid."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

import jaxscl
from jaxscl._types import Data, PyTree
from jaxscl.data.checks import require_amounts
from jaxscl.sklearn import compression
from jaxscl.sklearn.base import SparseModel, solving
from jaxscl.sklearn.deviance import explained
from jaxscl.sklearn.sample import Posed, Sample, read_targets, read_weights
from jaxscl.sklearn.search import CrossValidated, Validator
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

    def _read_targets(
        self, y: Data, sample_weight: Data, reset: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        require_amounts("y", y)
        y = read_targets(y, dtype=float)
        return y, read_weights(sample_weight, len(y))

    def _builder(self) -> Callable[..., jaxscl.Loss]:
        if self.family not in _FAMILIES:
            raise ValueError(f"`family` must be one of {_FAMILIES}, but it is {self.family!r}.")
        build = getattr(jaxscl.losses, self.family)
        return functools.partial(build, intercept=self.fit_intercept, **self.family_params or {})

    def _build(self, sample: Sample) -> jaxscl.Loss:
        return sample.loss(self._builder())

    def _store(self, coef: np.ndarray, intercept: np.ndarray, sample: Sample) -> None:
        self.coef_, self.intercept_ = coef, intercept[()]

    def _fitted_point(self, sample: Sample) -> tuple[jaxscl.Loss, PyTree, None]:
        loss = self._builder()(*sample[:2], sample_weight=sample.weights, offset=sample.offset)
        x = jaxscl.LinearParams(self.coef_, self.intercept_)
        return loss, x if self.fit_intercept else x.coef, None

    def predict(self, X: Data, offset: Data = None) -> np.ndarray:
        """The mean. With a log link and no `offset`, it is that for one unit of exposure."""
        z = self._predictor(X, offset)
        return np.exp(z) if self.family in LOG_LINK else z

    def score(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> float:
        """D², the share of the family's deviance that is explained. For "squared" it is R²."""
        z = self._predictor_to_score(X, sample_weight, offset)
        if self.family == "squared":
            return r2_score(y, z, sample_weight=sample_weight)
        targets, weights = self._read_targets(y, sample_weight, reset=False)
        return explained(self.family, z, targets, weights, **self.family_params or {})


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
        standardize: bool = False,
        penalty_factor: Data = None,
        family_params: dict[str, float] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alpha, self.l1_ratio = family, alpha, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.standardize, self.penalty_factor = standardize, penalty_factor
        self.tol, self.max_steps = tol, max_steps

    def fit(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> Self:
        """`offset` is added to each row's predictor. For an exposure, pass its logarithm."""
        with solving():
            self._solve(self._pose(X, y, sample_weight, offset, self.alpha), 1.0, self.l1_ratio)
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
        l1_ratio: Data = 1.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        penalty_factor: Data = None,
        family_params: dict[str, float] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alphas, self.cv, self.l1_ratio = family, alphas, cv, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.standardize, self.penalty_factor = standardize, penalty_factor
        self.tol, self.max_steps = tol, max_steps

    def _validator(
        self, posed: Posed, splits: list[Split]
    ) -> tuple[Validator, Callable[..., None]]:
        (X, y, weights, _), options = posed.sample, self._fold_options()
        if self.family == "squared" and compression.pays(X):
            small = compression.Compressed(posed.sample, self.fit_intercept, splits)
            validate = functools.partial(small.cross_validate, **options)
            return validate, functools.partial(self._finish, small)
        # With a log link, a fold that trains on zeros alone says nothing of `alpha`.
        has_pole = self.family in LOG_LINK and self.fit_intercept
        kept = [
            i for i, (train, _) in enumerate(splits) if not has_pole or y[train] @ weights[train]
        ]
        if not kept:
            raise ValueError(
                "No split of `cv` trains on a target above zero. Shuffle the rows, or pass a "
                "number of folds, which spreads them."
            )

        def of_kept(*arguments: Any) -> CrossValidation:
            folds = [splits[fold] for fold in kept]
            result = jaxscl.cross_validate(posed.loss, *arguments, folds=folds, **options)
            return among_folds(len(splits), [(kept, result)])

        return of_kept, self._solve

    def _finish(
        self, small: compression.Compressed, posed: Posed, alpha: float, l1_ratio: float
    ) -> None:
        """The data themselves judge the small problem's solution, and mend its rounding errors."""
        tol = self.tol and self.tol / 100
        with collected_failures():
            coef, intercept, num_steps = small.fit(
                posed.penalty(alpha, l1_ratio, small.size), tol=tol, max_steps=self.max_steps
            )
        start: Any = posed.loss._zeros()
        (start.coef if self.fit_intercept else start)[: len(coef)] = coef
        if self.fit_intercept:
            start.intercept[()] = intercept
        self._solve(posed, alpha, l1_ratio, start)
        self.n_iter_ += num_steps

    def _splits(self, posed: Posed, params: dict[str, object]) -> list[Split]:
        if splits := self._given_splits(posed.sample, params):
            return splits
        _, y, weights, _ = posed.sample
        rows = np.flatnonzero(weights)
        # With a log link, a fold that trains on zeros alone has no solution.
        is_kept = (y[rows] > 0) & (self.family in LOG_LINK and np.count_nonzero(y[rows]) == 1)
        kept, rows = rows[is_kept], rows[~is_kept]
        count = self._num_folds(min(max(len(rows), 2), 5), len(rows), len(posed.sample.y))
        return [(np.append(train, kept), test) for train, test in deal(rows, y[rows], count)]
