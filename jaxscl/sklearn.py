"""Estimators for scikit-learn. They compute in float64, whatever JAX is set to."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from scipy.special import log_expit, log_softmax

import jaxscl
from jaxscl._checks import require, require_nonnegative, require_unmasked
from jaxscl._optional import import_optional
from jaxscl._warnings import collected_failures
from jaxscl.linalg.convert import require_no_categories
from jaxscl.solvers.solve import as_count
from jaxscl.tuning import compression, grid
from jaxscl.tuning.folds import Split, as_splits, deal, require_weight
from jaxscl.tuning.validation import CrossValidation, choose

import_optional("sklearn", "sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_regressor  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils import metadata_routing  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseGLM", "SparseGLMCV", "SparseLogisticRegression", "SparseLogisticRegressionCV"]

_LOG_LINK = ("poisson", "gamma", "negative_binomial", "tweedie")
_FAMILIES = (*_LOG_LINK, "squared", "log_cosh", "pseudo_huber")
_NEVER = -1e30  # the intercept of a class with no weight; metrics would refuse -inf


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

    @property
    def penalty(self) -> str:
        """By this name `SelectFromModel` knows to keep every coefficient that is not zero."""
        return "l1" if self.l1_ratio == 1 else "l2" if self.l1_ratio == 0 else "elasticnet"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, ...]:
        for name, value in {"X": X, "y": y, "sample_weight": sample_weight}.items():
            require_unmasked(name, value)
        require_no_categories("X", X)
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
        rows = 0, shape[0] - X.shape[0]
        if scipy.sparse.issparse(X):
            X = X.copy()
            X.resize(shape)
        else:
            given, X = X, np.zeros(shape)
            X[: len(given), : given.shape[1]], X[len(given) :, : given.shape[1]] = given, given[-1]
        options.update(intercept=self.fit_intercept, sample_weight=np.pad(weights, rows))
        return build(X, np.pad(y, rows, "edge"), **options)

    def _penalty(self, strength: Any) -> jaxscl.Penalty:
        if self.l1_ratio == 1:
            return jaxscl.prox.l1(strength)
        return jaxscl.prox.elastic_net(strength, self.l1_ratio)

    def _minimize(self, loss: jaxscl.Loss, alpha: float, tol: float | None) -> jaxscl.Solution:
        return jaxscl.minimize(loss, self._penalty(alpha), tol=tol, max_steps=self.max_steps)

    def _solve(self, loss: jaxscl.Loss, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        require_nonnegative("alpha", alpha)
        solution = self._minimize(loss, alpha, self.tol)
        self.n_iter_ = int(solution.num_steps)
        coef, intercept = solution.x if self.fit_intercept else (solution.x, 0 * solution.x[0])
        return np.array(coef)[: self.n_features_in_].T, np.array(intercept)

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        require_unmasked("X", X)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.T + self.intercept_


class _CrossValidated(_SparseModel):
    alphas: Any
    cv: Any

    def _choose_alpha(
        self, score: Callable[[np.ndarray], CrossValidation], loss: Any, X: Any, weights: Any
    ) -> None:
        if np.ndim(self.alphas):
            result = score(np.array(self.alphas, float))
        else:
            size = as_count("alphas", self.alphas, least=1)
            units = grid.column_units(X if weights.all() else X[weights > 0])
            largest = float(jaxscl.lambda_max(loss))
            result = grid.search(score, size, largest, self.l1_ratio, units, is_regressor(self))
        self.alphas_, self.scores_ = np.array(result.strengths), np.array(result.scores)
        self.alpha_ = float(result.best_strength)
        if np.isnan(self.alpha_):
            raise ValueError(
                "No `alphas` could be fitted on every fold. Raise `alphas` or `max_steps`."
            )

    def get_metadata_routing(self) -> Any:
        """Routes what `fit` is given to the splitter that asks for it."""
        mapping = metadata_routing.MethodMapping().add(caller="fit", callee="split")
        router = metadata_routing.MetadataRouter(owner=self).add_self_request(self)
        splitter = self.cv if hasattr(self.cv, "split") else None
        return router.add(splitter=splitter, method_mapping=mapping)

    def _minimize(self, loss: jaxscl.Loss, alpha: float, tol: float | None) -> jaxscl.Solution:
        # Far down the grid the objective is flat, and the same `tol` gives fewer digits of `coef_`.
        if tol and alpha < grid.SPAN * self.alphas_.max():
            with collected_failures() as failures:
                solution = super()._minimize(loss, alpha, tol / 100)
            if not failures:
                return solution
        return super()._minimize(loss, alpha, tol)

    def _split_params(self, params: dict[str, Any]) -> dict[str, Any]:
        params = {name: value for name, value in params.items() if value is not None}
        if params and not hasattr(self.cv, "split"):
            raise TypeError(
                f"`fit` got `{next(iter(params))}`, but `cv` is no splitter that could use it. "
                "Leave it out, or pass one, such as `cv=GroupKFold()`."
            )
        if params and get_config()["enable_metadata_routing"]:
            return metadata_routing.process_routing(self, "fit", **params).splitter.split
        return params

    def _given_splits(self, X: Any, y: Any, weights: Any, params: Any) -> list[Split] | None:
        if self.cv is None or isinstance(self.cv, int | np.integer):
            return None
        splits = as_splits("cv", list(check_cv(self.cv).split(X, y, **params)), len(y))
        require_weight("cv", splits, weights)
        return splits

    def _num_folds(self, default: int, num_rows: int) -> int:
        count = as_count("cv", default if self.cv is None else self.cv, least=2)
        if count > num_rows:
            raise ValueError(
                f"`cv` asks for {count} folds, but only {num_rows} samples can be held out. "
                "Use fewer."
            )
        return count


class _Classifier(ClassifierMixin, _SparseModel):
    def _read_classes(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
        """The data, with each label replaced by its place in `classes_`."""
        X, y, weights = self._read(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(present := self.classes_[np.unique(labels[weights > 0])]) < 2:
            raise ValueError(
                f"`y` has only one class with any weight, {present[0]!r}. It needs at least two."
            )
        return X, labels, weights

    def _class_loss(self, X: Any, labels: Any, weights: Any, is_binary: bool) -> jaxscl.Loss:
        """The loss over the classes that have weight. Any other's intercept would run off."""
        present = np.unique(labels[weights > 0])
        labels = np.minimum(np.searchsorted(present, labels), len(present) - 1)
        if is_binary:
            return self._loss(jaxscl.losses.logistic, X, labels, weights)
        return self._loss(jaxscl.losses.multinomial, X, labels, weights, num_classes=len(present))

    def _fit_at(self, loss: jaxscl.Loss, alpha: float, present: np.ndarray) -> None:
        coef, intercept = self._solve(loss, alpha)
        coef, intercept, count = np.atleast_2d(coef), np.atleast_1d(intercept), len(self.classes_)
        if len(present) == count:
            self.coef_, self.intercept_ = coef, intercept
            return
        if len(present) == 2:  # log-odds become a predictor for each class
            coef, intercept = np.vstack([-coef, coef]) / 2, np.hstack([-intercept, intercept]) / 2
        self.coef_, self.intercept_ = np.zeros((count, coef.shape[1])), np.full(count, _NEVER)
        self.coef_[present], self.intercept_[present] = coef, intercept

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
    `jaxscl.minimize`. A fit sets `coef_`, `intercept_`, `classes_` and `n_iter_`. A class with no
    weight keeps its column, with probability zero.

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
            X, labels, weights = self._read_classes(X, y, sample_weight)
            present = np.unique(labels[weights > 0])
            loss = self._class_loss(X, labels, weights, len(present) == 2)
            self._fit_at(loss, self.alpha, present)
        return self


class SparseLogisticRegressionCV(_Classifier, _CrossValidated):
    """`SparseLogisticRegression` with the `alpha` that has the least held-out log-loss.

    `alphas` is a grid, or the length of one that falls from `jaxscl.lambda_max` to a hundredth of
    it, and then grows at that spacing until it holds the best. `cv` is a number of stratified
    folds, a splitter, or splits as indices or masks. By default it is 5, or the size of the
    smallest class if that is less. A fit also sets `alpha_`, `alphas_` and `scores_`, the held-out
    loss of shape (folds, alphas). A fold counts by the weight that it holds out.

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params`, such as `groups`, go to the splitter, with or without metadata routing."""
        params = self._split_params(params)
        with _solving(), jax.debug_nans(False):  # NaN is the score of a fit that is left out
            X, labels, weights = self._read_classes(X, y, sample_weight)
            present = np.unique(labels[weights > 0])
            loss = self._class_loss(X, labels, weights, len(present) == 2)
            splits = self._splits(X, labels, weights, params)
            score = self._scorer(loss, X, labels, weights, splits)
            self._choose_alpha(score, loss, X, weights)
            self._fit_at(loss, self.alpha_, present)
        return self

    def _splits(self, X: Any, labels: Any, weights: Any, params: dict[str, Any]) -> list[Split]:
        if splits := self._given_splits(X, self.classes_[labels], weights, params):
            return splits
        sizes = np.bincount(labels[weights > 0], minlength=len(self.classes_))
        # The only row of a class is never held out.
        rows = np.flatnonzero(weights)
        alone, rows = rows[sizes[labels[rows]] == 1], rows[sizes[labels[rows]] > 1]
        if not rows.size:
            raise ValueError("Each class in `y` has one sample, so none can be held out.")
        count = self._num_folds(int(sizes[sizes > 1].min(initial=5)), len(rows))
        return [(np.append(train, alone), test) for train, test in deal(rows, labels[rows], count)]

    def _scorer(
        self, loss: jaxscl.Loss, X: Any, labels: Any, weights: Any, splits: list[Split]
    ) -> Callable[[np.ndarray], CrossValidation]:
        """Cross-validation in which each fold knows only the classes that it trains on.

        Rows of another class have infinite loss at every `alpha`, so they cannot help to choose.
        """
        present = tuple(np.unique(labels[weights > 0]))
        folds_of: dict[tuple[int, ...], list[int]] = {}
        for fold, (train, test) in enumerate(splits):
            known = np.unique(labels[train[weights[train] > 0]])
            known = known if self.fit_intercept or not known.size else np.array(present)
            if len(known) > 1 and weights[test[np.isin(labels[test], known)]].any():
                folds_of.setdefault(tuple(known), []).append(fold)
        if not folds_of:
            raise ValueError(
                "No split of `cv` trains on two classes and tests on one of them. Shuffle the "
                "rows, or pass a number of folds, which are stratified."
            )

        def score(alphas: np.ndarray) -> CrossValidation:
            shape = len(splits), len(alphas)
            scores, status = np.full(shape, np.nan), np.full(shape, jaxscl.Status.INVALID.value)
            held_out = np.zeros(len(splits))
            for known, folds in folds_of.items():
                part = loss
                if known != present:
                    part = self._class_loss(X, labels, weights * np.isin(labels, known), False)
                pairs = [splits[fold] for fold in folds]
                result = jaxscl.cross_validate(
                    part, self._penalty, alphas, folds=pairs, max_steps=self.max_steps
                )
                scores[folds], status[folds] = result.scores, result.status
                held_out[folds] = result._held_out
            return choose(alphas, scores, status, held_out)

        return score


class _Regressor(RegressorMixin, _SparseModel):
    family: str
    family_params: dict[str, Any] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in _LOG_LINK
        return tags

    def _family_loss(self, X: Any, y: Any, weights: Any) -> jaxscl.Loss:
        if self.family not in _FAMILIES:
            raise ValueError(f"`family` must be one of {_FAMILIES}, but it is {self.family!r}.")
        build = getattr(jaxscl.losses, self.family)
        return self._loss(build, X, y, weights, **self.family_params or {})

    def _fit_at(self, loss: jaxscl.Loss, alpha: float) -> None:
        self.coef_, intercept = self._solve(loss, alpha)
        self.intercept_ = intercept[()]

    def predict(self, X: Any) -> np.ndarray:
        z = self._predictor(X)
        return np.exp(z) if self.family in _LOG_LINK else z


class SparseGLM(_Regressor):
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
        family_params: dict[str, Any] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alpha, self.l1_ratio = family, alpha, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.tol, self.max_steps = tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with _solving():
            data = self._read(X, y, sample_weight, y_numeric=True)
            self._fit_at(self._family_loss(*data), self.alpha)
        return self


class SparseGLMCV(_Regressor, _CrossValidated):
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
        alphas: Any = 30,
        cv: Any = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        family_params: dict[str, Any] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alphas, self.cv, self.l1_ratio = family, alphas, cv, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.tol, self.max_steps = tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params`, such as `groups`, go to the splitter, with or without metadata routing."""
        params = self._split_params(params)
        with _solving(), jax.debug_nans(False):  # NaN is the score of a fit that is left out
            X, y, weights = self._read(X, y, sample_weight, y_numeric=True, ensure_min_samples=2)
            loss = self._family_loss(X, y, weights)
            splits = self._given_splits(X, y, weights, params) or self._dealt(y, weights)
            score: Any = functools.partial(
                jaxscl.cross_validate, loss, self._penalty, folds=splits, max_steps=self.max_steps
            )
            if self.family == "squared" and compression.pays(X):
                data = X, y, weights, self.fit_intercept, splits
                score = compression.scorer(*data, self._penalty, max_steps=self.max_steps)
            self._choose_alpha(score, loss, X, weights)
            self._fit_at(loss, self.alpha_)
        return self

    def _dealt(self, y: Any, weights: Any) -> list[Split]:
        rows = np.flatnonzero(weights)
        # With a log link, a fold that trains on zeros alone has no solution.
        is_kept = (y[rows] > 0) & (self.family in _LOG_LINK and np.count_nonzero(y[rows]) == 1)
        kept, rows = rows[is_kept], rows[~is_kept]
        count = self._num_folds(min(max(len(rows), 2), 5), len(rows))
        return [(np.append(train, kept), test) for train, test in deal(rows, y[rows], count)]
