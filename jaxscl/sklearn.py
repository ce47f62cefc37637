"""Estimators for scikit-learn. They compute in float64, whatever JAX is set to."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

import jaxscl
from jaxscl._estimators import LOG_LINK, Classifier, CrossValidated, Regressor, solving
from jaxscl._warnings import collected_failures
from jaxscl.tuning import compression
from jaxscl.tuning.folds import Split, deal
from jaxscl.tuning.validation import CrossValidation, among_folds

__all__ = ["SparseGLM", "SparseGLMCV", "SparseLogisticRegression", "SparseLogisticRegressionCV"]


class SparseLogisticRegression(Classifier):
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
        with solving():
            X, labels, weights = self._read_classes(X, y, sample_weight)
            present = np.unique(labels[weights > 0])
            loss = self._class_loss(X, labels, weights, len(present) == 2)
            self._fit_at(loss, self.alpha, present)
        return self


class SparseLogisticRegressionCV(Classifier, CrossValidated):
    """`SparseLogisticRegression` with the `alpha` that has the least held-out log-loss.

    `alphas` is a grid, or the length of one that falls from `jaxscl.lambda_max` to a hundredth of
    it, and then grows at that spacing until it holds the best. `cv` is a number of stratified
    folds, a splitter, or splits as indices or masks. By default it is 5, or the size of the
    smallest class if that is less. A fit also sets `alpha_`, `alphas_` and `scores_`, the held-out
    loss of shape (folds, alphas). A fold counts by the weight that it holds out. Folds are solved
    to `tol` if that is looser than the default of `jaxscl.minimize`.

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
        params = self._split_params(params, sample_weight)
        with solving(), jax.debug_nans(False):  # NaN is the score of a fit that is left out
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
            parts = []
            for known, folds in folds_of.items():
                part = loss
                if known != present:
                    part = self._class_loss(X, labels, weights * np.isin(labels, known), False)
                pairs = [splits[fold] for fold in folds]
                result = jaxscl.cross_validate(
                    part, self._penalty, alphas, folds=pairs, **self._fold_options()
                )
                parts.append((folds, result))
            return among_folds(len(splits), parts)

        return score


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
        family_params: dict[str, Any] | None = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.family, self.alpha, self.l1_ratio = family, alpha, l1_ratio
        self.fit_intercept, self.family_params = fit_intercept, family_params
        self.tol, self.max_steps = tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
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
        self, loss: jaxscl.Loss, y: Any, weights: Any, splits: list[Split]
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

    def _dealt(self, y: Any, weights: Any) -> list[Split]:
        rows = np.flatnonzero(weights)
        # With a log link, a fold that trains on zeros alone has no solution.
        is_kept = (y[rows] > 0) & (self.family in LOG_LINK and np.count_nonzero(y[rows]) == 1)
        kept, rows = rows[is_kept], rows[~is_kept]
        count = self._num_folds(min(max(len(rows), 2), 5), len(rows))
        return [(np.append(train, kept), test) for train, test in deal(rows, y[rows], count)]
