"""Logistic regression, at one strength or at the best of a grid."""

from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

import jaxscl
from jaxscl._types import Data
from jaxscl.sklearn.base import CrossValidated, SparseModel, solving
from jaxscl.sklearn.grid import Matrix
from jaxscl.tuning.folds import Split, deal
from jaxscl.tuning.validation import CrossValidation, among_folds

_NEVER = -1e30  # the intercept of a class with no weight; metrics would refuse -inf


class Classifier(ClassifierMixin, SparseModel):
    def _read_classes(
        self, X: Matrix, y: Data, sample_weight: Data
    ) -> tuple[Matrix, np.ndarray, np.ndarray]:
        """The data, with each label replaced by its place in `classes_`."""
        X, y, weights = self._read(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(present := self.classes_[np.unique(labels[weights > 0])]) < 2:
            raise ValueError(
                f"`y` has only one class with any weight, {present[0]!r}. It needs at least two."
            )
        return X, labels, weights

    def _class_loss(
        self, X: Matrix, labels: np.ndarray, weights: np.ndarray, is_binary: bool
    ) -> jaxscl.Loss:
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

    def decision_function(self, X: Data) -> np.ndarray:
        """The predictor of each class, or for two classes the log-odds of the second."""
        z = self._predictor(X)
        return z[:, 0] if z.shape[1] == 1 else z

    def predict_log_proba(self, X: Data) -> np.ndarray:
        z = self._predictor(X)
        return log_expit(np.hstack([-z, z])) if z.shape[1] == 1 else log_softmax(z, axis=1)

    def predict_proba(self, X: Data) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Data) -> np.ndarray:
        chosen = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[chosen]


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

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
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
        alphas: Data = 30,
        *,
        cv: Data = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.alphas, self.cv, self.l1_ratio = alphas, cv, l1_ratio
        self.fit_intercept, self.tol, self.max_steps = fit_intercept, tol, max_steps

    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: object) -> Self:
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

    def _splits(
        self, X: Matrix, labels: np.ndarray, weights: np.ndarray, params: dict[str, object]
    ) -> list[Split]:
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
        self,
        loss: jaxscl.Loss,
        X: Matrix,
        labels: np.ndarray,
        weights: np.ndarray,
        splits: list[Split],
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
