"""Estimators for scikit-learn. They compute in float64, whatever JAX is set to."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from scipy.special import log_expit, log_softmax

import jaxscl
from jaxscl._checks import require, require_nonnegative
from jaxscl._optional import import_optional
from jaxscl._warnings import collected_failures
from jaxscl.tuning.validation import deal

import_optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseGLM", "SparseLogisticRegression", "SparseLogisticRegressionCV"]

_LOG_LINK = ("poisson", "gamma", "negative_binomial")
_FAMILIES = (*_LOG_LINK, "squared", "log_cosh", "pseudo_huber")


@contextlib.contextmanager
def _solving() -> Iterator[None]:
    """float64 for this thread alone, and failures as scikit-learn's own warning."""
    with jax.enable_x64(True), collected_failures() as messages:
        yield
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _round_up(size: int, least: int) -> int:
    unit = 2 ** max(size.bit_length() - 4, 0)
    return max(-(-size // unit) * unit, least)


class _SparseModel(BaseEstimator):
    l1_ratio: float
    fit_intercept: bool
    tol: float | None
    max_steps: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, ...]:
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=np.float64, **options)
        if sample_weight is None or np.isscalar(sample_weight):
            sample_weight = np.full(len(y), 1.0 if sample_weight is None else sample_weight)
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
        )
        if weights.shape != y.shape:
            raise ValueError(f"`sample_weight` has shape {weights.shape}, but `y` has {y.shape}.")
        require_nonnegative("sample_weight", weights)
        require("sample_weight", weights, np.any, "above zero somewhere", "Give a row a weight.")
        return X, y, weights

    def _loss(self, build: Any, X: Any, y: Any, weights: Any, **options: Any) -> jaxscl.Loss:
        """The loss, padded with empty rows and columns so that like sizes share a compilation."""
        shape = _round_up(X.shape[0], 256), _round_up(X.shape[1], 16)
        rows, columns = (0, shape[0] - X.shape[0]), (0, shape[1] - X.shape[1])
        if scipy.sparse.issparse(X):
            X = X.copy()
            X.resize(shape)
        else:
            X = np.pad(np.pad(X, (rows, (0, 0)), "edge"), ((0, 0), columns))
        options.update(intercept=self.fit_intercept, sample_weight=np.pad(weights, rows))
        return build(X, np.pad(y, rows, "edge"), **options)

    def _penalty(self, strength: Any) -> jaxscl.Penalty:
        if self.l1_ratio == 1:
            return jaxscl.prox.l1(strength)
        return jaxscl.prox.elastic_net(strength, self.l1_ratio)

    def _solve(self, loss: jaxscl.Loss, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        require_nonnegative("alpha", alpha)
        solution = jaxscl.minimize(
            loss, self._penalty(alpha), tol=self.tol, max_steps=self.max_steps
        )
        self.n_iter_ = int(solution.num_steps)
        coef, intercept = solution.x if self.fit_intercept else (solution.x, 0 * solution.x[0])
        return np.array(coef)[: self.n_features_in_].T, np.array(intercept)

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.T + self.intercept_


class _Classifier(ClassifierMixin, _SparseModel):
    def _class_loss(self, X: Any, y: Any, weights: np.ndarray) -> jaxscl.Loss:
        check_classification_targets(y)
        self.classes_ = np.unique(y[weights > 0])
        if (count := len(self.classes_)) < 2:
            raise ValueError(
                f"`y` has only one class, {self.classes_[0]!r}. It needs at least two."
            )
        labels = np.minimum(np.searchsorted(self.classes_, y), count - 1)
        if count == 2:
            return self._loss(jaxscl.losses.logistic, X, labels, weights)
        return self._loss(jaxscl.losses.multinomial, X, labels, weights, num_classes=count)

    def _fit_at(self, loss: jaxscl.Loss, alpha: float) -> None:
        coef, intercept = self._solve(loss, alpha)
        self.coef_, self.intercept_ = np.atleast_2d(coef), np.atleast_1d(intercept)

    def decision_function(self, X: Any) -> np.ndarray:
        """The predictor of each class, or for two classes the log-odds of the second."""
        z = self._predictor(X)
        return z[:, 0] if z.shape[1] == 1 else z

    def predict_log_proba(self, X: Any) -> np.ndarray:
        z = self._predictor(X)
        return log_expit(np.hstack([-z, z])) if z.shape[1] == 1 else log_softmax(z, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        chosen = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[chosen]


class SparseLogisticRegression(_Classifier):
    """Logistic regression, binary or multinomial, with any labels. It minimises

        mean log-loss + alpha · (l1_ratio ‖w‖₁ + ½ (1 − l1_ratio) ‖w‖²).

    scikit-learn's `C` is 1 / (alpha · total weight). `tol` and `max_steps` are those of
    `jaxscl.minimize`. A fit sets `coef_`, `intercept_`, `classes_` and `n_iter_`.

    >>> model = jaxscl.sklearn.SparseLogisticRegression(alpha=0.1)
    >>> print(model.fit([[0.0], [1.0], [2.0], [3.0]], list("aabb")).predict([[2.5]]))
    ['b']
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.tol, self.max_steps = tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with _solving():
            self._fit_at(self._class_loss(*self._read(X, y, sample_weight)), self.alpha)
        return self


class SparseLogisticRegressionCV(_Classifier):
    """`SparseLogisticRegression` with the `alpha` that has the least held-out log-loss.

    `alphas` is a grid, or the length of one that falls from `jaxscl.lambda_max` to a hundredth of
    it. `cv` is a number of stratified folds, a splitter or the splits. By default it is 5, or the
    size of the smallest class if that is less. A fit also sets `alpha_`, `alphas_` and `scores_`,
    the held-out loss of shape (folds, alphas).

    >>> model = jaxscl.sklearn.SparseLogisticRegressionCV()
    >>> print(model.fit([[0.0], [1.0], [2.0], [3.0]], list("aabb")).predict([[2.5]]))
    ['b']
    """

    def __init__(
        self,
        alphas: Any = 30,
        *,
        cv: Any = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.alphas, self.cv, self.l1_ratio = alphas, cv, l1_ratio
        self.fit_intercept, self.tol, self.max_steps = fit_intercept, tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with _solving():
            X, y, weights = self._read(X, y, sample_weight)
            loss, splits = self._class_loss(X, y, weights), self._splits(X, y, weights)
            if np.ndim(self.alphas):
                self.alphas_ = np.array(self.alphas, float)
            else:
                largest = float(jaxscl.lambda_max(loss)) / max(self.l1_ratio, 1e-3)
                self.alphas_ = largest * np.geomspace(1, 0.01, self.alphas)
            result = jaxscl.cross_validate(
                loss, self._penalty, self.alphas_, folds=splits, max_steps=self.max_steps
            )
            self.scores_, self.alpha_ = np.array(result.scores), float(result.best_strength)
            if np.isnan(self.alpha_):
                raise ValueError(
                    "No `alphas` could be fitted on every fold. Check that each training set has "
                    "every class, or raise `alphas` or `max_steps`."
                )
            self._fit_at(loss, self.alpha_)
        return self

    def _splits(self, X: Any, y: np.ndarray, weights: np.ndarray) -> list[Any]:
        rows = np.flatnonzero(weights)
        if isinstance(self.cv, int | np.integer) and self.cv >= 2:
            return deal(rows, y[rows], int(self.cv))
        if self.cv is not None:
            return list(check_cv(self.cv, y, classifier=True).split(X, y))
        _, labels, sizes = np.unique(y[rows], return_inverse=True, return_counts=True)
        is_alone = sizes[labels] == 1  # the only row of a class is never held out
        if is_alone.all():
            raise ValueError("Each class in `y` has one sample, so none can be held out.")
        splits = deal(rows[~is_alone], labels[~is_alone], int(sizes[sizes > 1].min(initial=5)))
        return [(np.append(train, rows[is_alone]), test) for train, test in splits]


class SparseGLM(RegressorMixin, _SparseModel):
    """A generalised linear model with the penalty and options of `SparseLogisticRegression`.

    `family` names a loss of `jaxscl.losses`: "poisson", "gamma" or "negative_binomial", which have
    a log link, or "squared", "log_cosh" or "pseudo_huber". `family_params` holds its own keywords.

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
        family_params: dict[str, Any] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alpha, self.l1_ratio = family, alpha, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.tol, self.max_steps = tol, max_steps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in _LOG_LINK
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.family not in _FAMILIES:
            raise ValueError(f"`family` must be one of {_FAMILIES}, but it is {self.family!r}.")
        with _solving():
            data = self._read(X, y, sample_weight, y_numeric=True)
            loss = self._loss(
                getattr(jaxscl.losses, self.family), *data, **self.family_params or {}
            )
            self.coef_, intercept = self._solve(loss, self.alpha)
        self.intercept_ = intercept[()]
        return self

    def predict(self, X: Any) -> np.ndarray:
        z = self._predictor(X)
        return np.exp(z) if self.family in _LOG_LINK else z
