"""Logistic regression, at one strength or at the best of a grid."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

import jaxscl
from jaxscl._types import Data, PyTree
from jaxscl.data.checks import require_nonnegative
from jaxscl.sklearn.base import SparseModel, solving
from jaxscl.sklearn.sample import Posed, Sample, read_targets, read_weights
from jaxscl.sklearn.search import CrossValidated, Validator
from jaxscl.tuning.folds import Split, deal
from jaxscl.tuning.validation import CrossValidation, among_folds

_NEVER = -1e30  # the intercept of a class with no weight; metrics would refuse -inf


class Classifier(ClassifierMixin, SparseModel):
    class_weight: Data = None  # an older pickle does not hold it

    __metadata_request__decision_function = {"offset": True}  # noqa: RUF012
    __metadata_request__predict_proba = __metadata_request__decision_function
    __metadata_request__predict_log_proba = __metadata_request__decision_function

    def _read_targets(
        self, y: Data, sample_weight: Data, reset: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each label is replaced by its place in `classes_`."""
        y = read_targets(y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        weights = read_weights(sample_weight, len(y))
        if reset:
            self.classes_ = classes
        elif not np.array_equal(classes, self.classes_):
            raise ValueError(f"`y` has the classes {classes}, but at `fit` it had {self.classes_}.")
        if self.class_weight is not None:
            with np.errstate(divide="ignore"):  # a class with no weight takes no share
                shares = compute_class_weight(
                    self.class_weight, classes=classes, y=y, sample_weight=weights
                )
            if isinstance(self.class_weight, str):
                shares = shares / np.isfinite(shares).mean()
            require_nonnegative("class_weight", shares)
            weights = weights * np.where(weights > 0, shares[labels], 0)
        if len(present := classes[np.unique(labels[weights > 0])]) < 2:
            raise ValueError(
                f"`y` has only one class with any weight, {present[0]!r}. It needs at least two."
            )
        return labels, weights

    def _outputs(self) -> tuple[int, ...]:
        return (len(self.classes_),) if len(self.classes_) > 2 else ()

    def _build(self, sample: Sample, may_be_binary: bool = True) -> jaxscl.Loss:
        sample, present = _among_present(sample)
        if len(present) == 2 and may_be_binary:
            offset = sample.offset
            if offset is not None and offset.ndim == 2:
                sample = sample._replace(offset=offset[:, 1] - offset[:, 0])
            return sample.loss(jaxscl.losses.logistic, intercept=self.fit_intercept)
        options = {"intercept": self.fit_intercept, "num_classes": len(present)}
        return sample.loss(jaxscl.losses.multinomial, **options)

    def _fitted_point(self, sample: Sample) -> tuple[jaxscl.Loss, PyTree, np.ndarray | None]:
        """Of several classes, only the differences from the first are determined."""
        (X, labels, weights, offset), present = _among_present(sample)
        options: dict[str, Any] = {"intercept": self.fit_intercept, "sample_weight": weights}
        if not self._outputs():
            loss = jaxscl.losses.logistic(X, labels, offset=offset, **options)
            x, classes = jaxscl.LinearParams(self.coef_[0], self.intercept_[0]), None
        else:
            options["offset"] = None if offset is None else offset[:, 1:] - offset[:, :1]
            labels = (labels - 1) % len(present)  # the loss takes its last class for the reference
            loss = jaxscl.losses.multinomial(X, labels, reference_class=True, **options)
            contrasts = (a[present[1:]] - a[present[:1]] for a in (self.coef_, self.intercept_))
            x, classes = jaxscl.LinearParams(*(a.T for a in contrasts)), self.classes_[present[1:]]
        return loss, x if self.fit_intercept else x.coef, classes

    def _store(self, coef: np.ndarray, intercept: np.ndarray, sample: Sample) -> None:
        present = _among_present(sample)[1]
        coef, intercept, count = np.atleast_2d(coef), np.atleast_1d(intercept), len(self.classes_)
        if len(present) == count:
            self.coef_, self.intercept_ = coef, intercept
            return
        if len(present) == 2:  # log-odds become a predictor for each class
            coef, intercept = np.vstack([-coef, coef]) / 2, np.hstack([-intercept, intercept]) / 2
        self.coef_, self.intercept_ = np.zeros((count, coef.shape[1])), np.full(count, _NEVER)
        self.coef_[present], self.intercept_[present] = coef, intercept

    def decision_function(self, X: Data, offset: Data = None) -> np.ndarray:
        """The predictor of each class, or for two classes the log-odds of the second."""
        z = self._predictor(X, offset)
        return z[:, 0] if z.shape[1] == 1 else z

    def predict_log_proba(self, X: Data, offset: Data = None) -> np.ndarray:
        return _log_probabilities(self._predictor(X, offset))

    def predict_proba(self, X: Data, offset: Data = None) -> np.ndarray:
        return np.exp(self.predict_log_proba(X, offset))

    def predict(self, X: Data, offset: Data = None) -> np.ndarray:
        chosen = self.predict_log_proba(X, offset).argmax(axis=1)
        return self.classes_[chosen]

    def score(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> float:
        """The accuracy."""
        chosen = _log_probabilities(self._predictor_to_score(X, sample_weight, offset)).argmax(1)
        return accuracy_score(y, self.classes_[chosen], sample_weight=sample_weight)


def _log_probabilities(z: np.ndarray) -> np.ndarray:
    return log_expit(np.hstack([-z, z])) if z.shape[1] == 1 else log_softmax(z, axis=1)


def _among_present(sample: Sample) -> tuple[Sample, np.ndarray]:
    """With only the classes that have weight, and those. Any other's intercept would run off."""
    X, labels, weights, offset = sample
    present = np.unique(labels[weights > 0])
    labels = np.minimum(np.searchsorted(present, labels), len(present) - 1)
    offset = offset if offset is None or offset.ndim == 1 else offset[:, present]
    return Sample(X, labels, weights, offset), present


class SparseLogisticRegression(Classifier):
    """Logistic regression, binary or multinomial, with any labels. It minimises

        mean log-loss + alpha · (l1_ratio ‖w‖₁ + ½ (1 − l1_ratio) ‖w‖²).

    scikit-learn's `C` is 1 / (alpha · total weight). A frame's text and categories get a column for
    each level, but for the first if they bear no penalty. A fit sets `coef_`, `coef_names_`,
    `intercept_`, `classes_` and `n_iter_`. A class with no weight keeps its column, with
    probability zero.

    Args:
        alpha: The strength: one number, or one for each feature.
        l1_ratio: From 0 for ridge to 1 for the lasso.
        fit_intercept: Whether to fit one. It bears no penalty.
        standardize: Whether each coefficient is penalised in units of its column's weighted
            standard deviation. `coef_` stays in the units of `X`.
        penalty_factor: A factor on each feature's penalty, as an array, or as a dict by the name of
            a column or a level, where any other has 1. Zero leaves a column free.
        class_weight: A dict by class, or "balanced". It multiplies `sample_weight`.
        tol: As for `jaxscl.minimize`.
        max_steps: As for `jaxscl.minimize`.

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
        standardize: bool = False,
        penalty_factor: Data = None,
        class_weight: Data = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.standardize, self.penalty_factor = standardize, penalty_factor
        self.class_weight, self.tol, self.max_steps = class_weight, tol, max_steps

    def fit(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> Self:
        """`offset` is added to the log-odds, or for more classes has a column for each."""
        with solving():
            self._solve(self._pose(X, y, sample_weight, offset, self.alpha), 1.0, self.l1_ratio)
        return self


class SparseLogisticRegressionCV(Classifier, CrossValidated):
    """`SparseLogisticRegression` with the `alpha` that has the least held-out log-loss.

    `alphas` is a grid, or the length of one that falls from `jaxscl.lambda_max` to a hundredth of
    it, and then grows at that spacing until it holds the best. `l1_ratio` may be a list, and the
    whole grid is then one sweep. `cv` is a number of stratified folds, a splitter, or splits as
    indices or masks. By default it is 5, or the size of the smallest class if that is less.

    A fit also sets `alpha_` and `l1_ratio_`, the pairs that were tried as `alphas_` and
    `l1_ratios_`, and `scores_`, the held-out loss of shape (folds, pairs). A fold counts by the
    weight that it holds out. Folds are solved to `tol` if that is looser than the default of
    `jaxscl.minimize`.

    >>> model = jaxscl.sklearn.SparseLogisticRegressionCV()
    >>> print(model.fit([[0.0], [1.0], [2.0], [3.0]], list("aabb")).predict([[2.5]]))
    ['b']
    """

    def __init__(
        self,
        alphas: Data = 30,
        *,
        cv: Data = None,
        l1_ratio: Data = 1.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        penalty_factor: Data = None,
        class_weight: Data = None,
        tol: float | None = 1e-9,
        max_steps: int | None = None,
    ) -> None:
        self.alphas, self.cv, self.l1_ratio = alphas, cv, l1_ratio
        self.fit_intercept, self.tol, self.max_steps = fit_intercept, tol, max_steps
        self.standardize, self.penalty_factor = standardize, penalty_factor
        self.class_weight = class_weight

    def _splits(self, posed: Posed, params: dict[str, object]) -> list[Split]:
        _, labels, weights, _ = posed.sample
        if splits := self._given_splits(posed.sample._replace(y=self.classes_[labels]), params):
            return splits
        sizes = np.bincount(labels[weights > 0], minlength=len(self.classes_))
        # The only row of a class is never held out.
        rows = np.flatnonzero(weights)
        is_alone = (sizes == 1)[labels]
        alone, rows = rows[is_alone[rows]], rows[~is_alone[rows]]
        if not rows.size:
            raise ValueError("Each class in `y` has one sample, so none can be held out.")
        count = self._num_folds(
            int(sizes[sizes > 1].min(initial=5)), len(rows), len(posed.sample.y)
        )
        return [(np.append(train, alone), test) for train, test in deal(rows, labels[rows], count)]

    def _validator(
        self, posed: Posed, splits: list[Split]
    ) -> tuple[Validator, Callable[..., None]]:
        """Cross-validation in which each fold knows only the classes that it trains on.

        Rows of another class have infinite loss at every `alpha`, so they cannot help to choose.
        """
        _, labels, weights, _ = posed.sample
        present = tuple(np.unique(labels[weights > 0]))
        folds_of: dict[tuple[int, ...], list[int]] = {}
        for fold, (train, test) in enumerate(splits):
            has_weight = weights[train] > 0
            known = np.unique(labels[train][has_weight])
            known = known if self.fit_intercept or not known.size else np.array(present)
            is_known = np.isin(labels[test], known)
            if len(known) > 1 and weights[test][is_known].any():
                folds_of.setdefault(tuple(known), []).append(fold)
        if not folds_of:
            raise ValueError(
                "No split of `cv` trains on two classes and tests on one of them. Shuffle the "
                "rows, or pass a number of folds, which are stratified."
            )

        def validate(penalty: Callable[..., jaxscl.Penalty], alphas: np.ndarray) -> CrossValidation:
            parts = []
            for known, folds in folds_of.items():
                part = posed.loss
                if known != present:
                    sample = posed.sample._replace(weights=weights * np.isin(labels, known))
                    part = self._build(sample, may_be_binary=False)
                pairs = [splits[fold] for fold in folds]
                result = jaxscl.cross_validate(
                    part, penalty, alphas, folds=pairs, **self._fold_options()
                )
                parts.append((folds, result))
            return among_folds(len(splits), parts)

        return validate, self._solve
