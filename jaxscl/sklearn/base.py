"""What the estimators of `jaxscl.sklearn` share: reading input, solving and predicting."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

import jaxscl
from jaxscl._types import Data, PyTree
from jaxscl.data.checks import column_types, require_amounts, require_unmasked
from jaxscl.inference.covariance import require_kind
from jaxscl.prox.separable import weigh
from jaxscl.sklearn.frames import Frame, Levels, coded_names, in_order
from jaxscl.sklearn.grid import Matrix
from jaxscl.sklearn.sample import Posed, Sample, read_factors, read_offset
from jaxscl.sklearn.summary import table, with_errors
from jaxscl.solvers.failures import collected_failures, warn_of_failure

if TYPE_CHECKING:
    import pandas


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """float64 for this thread alone, and failures as scikit-learn's own warning."""
    with jax.enable_x64(True), collected_failures() as messages:
        yield
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


class SparseModel(BaseEstimator):
    l1_ratio: Any
    fit_intercept: bool
    tol: float | None
    max_steps: int | None

    # Defaults of the class, since an older pickle does not hold these.
    standardize: bool = False
    penalty_factor: Data = None
    _levels: Levels = {}  # noqa: RUF012
    _had_offset = False

    # An offset is never right to leave out, so it is routed without being asked for.
    __metadata_request__fit = __metadata_request__predict = {"offset": True}  # noqa: RUF012
    __metadata_request__score = __metadata_request__fit

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "coef_" in state and "coef_names_" not in state:
            self.coef_names_ = np.array(self._feature_names(), object)
            self._is_kept = np.ones(self.n_features_in_, bool)
            self._is_penalised = bool(np.any(state.get("alpha_", state.get("alpha"))))
            if "alpha_" in state:
                self.l1_ratio_ = self.l1_ratio
                self.l1_ratios_ = np.full(len(state["alphas_"]), self.l1_ratio)

    @property
    def penalty(self) -> str:
        """By this name `SelectFromModel` knows to keep every coefficient that is not zero."""
        ratios = set(np.ravel(getattr(self, "l1_ratio_", self.l1_ratio)))
        return "l1" if ratios == {1} else "l2" if ratios == {0} else "elasticnet"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _feature_names(self) -> list[str]:
        numbered = (f"x{place}" for place in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _read_targets(
        self, y: Data, sample_weight: Data, reset: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The targets as numbers, and the rows' weights."""
        raise NotImplementedError

    def _build(self, sample: Sample) -> jaxscl.Loss:
        raise NotImplementedError

    def _store(self, coef: np.ndarray, intercept: np.ndarray, sample: Sample) -> None:
        raise NotImplementedError

    def _outputs(self) -> tuple[int, ...]:
        """The shape of one row's predictor."""
        return ()

    def _read_columns(self, X: Data, reset: bool) -> Frame | Matrix:
        require_unmasked("X", X)
        if not reset and hasattr(self, "feature_names_in_"):
            X = in_order(X, self._feature_names())
        if types := column_types(X):
            validate_data(self, X, skip_check_array=True, reset=reset)
            return Frame(X, types)
        if self._levels and not reset:
            raise TypeError("`X` had categories at `fit`, so it must be a frame of those columns.")
        require_amounts("X", X)
        dtype = np.float64 if reset else "numeric"
        return validate_data(self, X, accept_sparse=("csr", "csc"), dtype=dtype, reset=reset)

    def _sample(
        self, X: Frame | Matrix, y: np.ndarray, weights: np.ndarray, offset: Data
    ) -> Sample:
        check_consistent_length(X, y)
        X = X.coded(self._levels, self._is_kept, weights > 0) if isinstance(X, Frame) else X
        if offset is not None:
            offset = read_offset(offset, (len(y), *self._outputs()), weights > 0)
        return Sample(X, y, weights, offset)

    def _pose(
        self, X: Data, y: Data, sample_weight: Data, offset: Data, alpha: Data = 1.0
    ) -> Posed:
        """Reads the data for a fit, and settles which columns the model has."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = self._read_columns(X, reset=True)
        y, weights = self._read_targets(y, sample_weight, reset=True)
        check_consistent_length(X, y)
        columns = X.names if isinstance(X, Frame) else self._feature_names()
        self._levels = X.levels(weights > 0) if isinstance(X, Frame) else {}
        names, sources = coded_names(columns, self._levels)
        factors = read_factors("alpha", alpha, columns, names, sources)
        if self.penalty_factor is not None:
            own = read_factors("penalty_factor", self.penalty_factor, columns, names, sources)
            factors = np.asarray(weigh(factors, own))
        # A free category has a reference level, but with no intercept the first one keeps all.
        is_free = np.bincount(sources, np.broadcast_to(factors, names.shape) > 0) == 0
        references = [place for place in self._levels if is_free[place]][not self.fit_intercept :]
        self._is_kept = np.ones(len(names), bool)
        self._is_kept[np.searchsorted(sources, references)] = False
        self.coef_names_, self._had_offset = names[self._is_kept], offset is not None
        sample = self._sample(X, y, weights, offset)
        sample, units = sample.standardised() if self.standardize else (sample, 1.0)
        factors = factors[self._is_kept] if factors.ndim else factors
        return Posed(sample, self._build(sample), factors, units)

    def _minimize(
        self, loss: jaxscl.Loss, penalty: jaxscl.Penalty, x0: PyTree, tol: float | None
    ) -> jaxscl.Solution:
        return jaxscl.minimize(loss, penalty, x0, tol=tol, max_steps=self.max_steps)

    def _solve(self, posed: Posed, alpha: float, l1_ratio: float, x0: PyTree = None) -> None:
        penalty = posed.penalty(alpha, l1_ratio)  # which checks `l1_ratio`, even if it is idle
        self._is_penalised = bool(alpha and posed.factors.any())
        if not self._is_penalised:
            penalty = posed.penalty(0.0, 0.0)
        with collected_failures() as failures:
            solution = self._minimize(posed.loss, penalty, x0, self.tol)
        for message in failures:  # with the columns by their names
            named = re.sub(
                r"x(?:\.coef)?\[(\d+)[^]]*]", lambda m: self.coef_names_[int(m[1])], message
            )
            warn_of_failure(named, stacklevel=2)
        self.n_iter_ = int(solution.num_steps)
        coef, intercept = solution.x if self.fit_intercept else (solution.x, 0 * solution.x[0])
        coef = np.array(coef)[: len(self.coef_names_)].T / posed.units
        self._store(coef, np.array(intercept), posed.sample)

    def _predictor(self, X: Data, offset: Data, is_used: np.ndarray | bool = True) -> np.ndarray:
        check_is_fitted(self)
        X = self._read_columns(X, reset=False)
        X = X.coded(self._levels, self._is_kept, is_used) if isinstance(X, Frame) else X
        z = X @ self.coef_.T + self.intercept_
        if offset is None:
            return z
        return z + read_offset(offset, (len(z), *self._outputs()), is_used).reshape(z.shape)

    def _predictor_to_score(self, X: Data, sample_weight: Data, offset: Data) -> np.ndarray:
        if self._had_offset and offset is None:
            warnings.warn(
                "The model was fitted with an `offset`, and is scored without one. Pass it, or 0 "
                "for none. In a search, turn on scikit-learn's `enable_metadata_routing`.",
                stacklevel=3,
            )
        is_used = sample_weight is None or np.asarray(sample_weight).ravel() > 0
        return self._predictor(X, offset, is_used)

    def _fitted_point(self, sample: Sample) -> tuple[jaxscl.Loss, PyTree, np.ndarray | None]:
        """The loss with no padding, the fit as its variable, and the class of each predictor."""
        raise NotImplementedError

    def summary(
        self,
        X: Data,
        y: Data,
        *,
        sample_weight: Data = None,
        offset: Data = None,
        kind: str = "model",
        clusters: Data = None,
    ) -> "pandas.DataFrame":
        """A table of the coefficients by name, with the intercept first, from the training data.

        Its columns are `coef`, `std_err`, `z`, `p_value`, and `lower` and `upper` at 95%. `kind`
        and `clusters` are those of `jaxscl.covariance`. After a penalised fit the others would not
        be valid, so it has `coef` alone. Of several classes, it compares each with the first.
        """
        check_is_fitted(self)
        require_kind(kind)
        names = [*["intercept"] * self.fit_intercept, *self.coef_names_]
        if self._is_penalised:
            coef = np.column_stack([np.ravel(self.intercept_), np.atleast_2d(self.coef_)])
            classes = self.classes_ if len(coef) > 1 else None
            return table(coef[:, not self.fit_intercept :], None, names, classes)
        with solving():
            X = self._read_columns(X, reset=False)
            sample = self._sample(X, *self._read_targets(y, sample_weight, reset=False), offset)
            loss, x, classes = self._fitted_point(sample)
            return table(*with_errors(loss, x, kind, clusters, names), names, classes)
