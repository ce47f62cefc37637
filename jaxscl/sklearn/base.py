"""What the estimators of `jaxscl.sklearn` share: reading input, solving and predicting."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, metadata_routing
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

import jaxscl
from jaxscl._types import Data, Numbers, PyTree
from jaxscl.data.checks import (
    require,
    require_amounts,
    require_nonnegative,
    require_shape,
    require_unmasked,
)
from jaxscl.sklearn import grid
from jaxscl.sklearn.grid import Matrix
from jaxscl.solvers.failures import collected_failures
from jaxscl.solvers.residual import default_tol
from jaxscl.solvers.solve import as_count
from jaxscl.tuning.folds import Split, as_splits, require_weight
from jaxscl.tuning.validation import CrossValidation


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """float64 for this thread alone, and failures as scikit-learn's own warning."""
    with jax.enable_x64(True), collected_failures() as messages:
        yield
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _round_up(size: int, least: int) -> int:
    unit = 2 ** max(size.bit_length() - 4, 0)
    return max(-(-size // unit) * unit, least)


class SparseModel(BaseEstimator):
    l1_ratio: float
    fit_intercept: bool
    tol: float | None
    max_steps: int | None

    @property
    def penalty(self) -> str:
        """By this name `SelectFromModel` knows to keep every coefficient that is not zero."""
        return "l1" if self.l1_ratio == 1 else "l2" if self.l1_ratio == 0 else "elasticnet"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(
        self, X: Matrix, y: Data, sample_weight: Data, **options: object
    ) -> tuple[Matrix, np.ndarray, np.ndarray]:
        for name, value in {"X": X, "y": y, "sample_weight": sample_weight}.items():
            require_unmasked(name, value)
        require_amounts("X", X)
        require_amounts("sample_weight", sample_weight)
        if is_regressor(self):
            require_amounts("y", y)
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=np.float64, **options)
        assert isinstance(y, np.ndarray)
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

    def _loss(
        self,
        build: Callable[..., jaxscl.Loss],
        X: Matrix,
        y: np.ndarray,
        weights: np.ndarray,
        **options: object,
    ) -> jaxscl.Loss:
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

    def _penalty(self, strength: Numbers) -> jaxscl.Penalty:
        if self.l1_ratio == 1:
            return jaxscl.prox.l1(strength)
        return jaxscl.prox.elastic_net(strength, self.l1_ratio)

    def _minimize(
        self, loss: jaxscl.Loss, alpha: Numbers, x0: PyTree, tol: float | None
    ) -> jaxscl.Solution:
        if np.ndim(alpha):
            require_shape(
                "alpha", alpha, (self.n_features_in_,), "one number, or one for each feature"
            )
            shape = jax.tree.leaves(loss._zeros())[0].shape  # with the padding, and any classes
            alpha = np.pad(alpha, (0, shape[0] - np.size(alpha))).reshape(-1, *[1] * len(shape[1:]))
        return jaxscl.minimize(loss, self._penalty(alpha), x0, tol=tol, max_steps=self.max_steps)

    def _solve(
        self, loss: jaxscl.Loss, alpha: float, x0: PyTree = None
    ) -> tuple[np.ndarray, np.ndarray]:
        require_nonnegative("alpha", alpha)
        solution = self._minimize(loss, alpha, x0, self.tol)
        self.n_iter_ = int(solution.num_steps)
        coef, intercept = solution.x if self.fit_intercept else (solution.x, 0 * solution.x[0])
        return np.array(coef)[: self.n_features_in_].T, np.array(intercept)

    def _predictor(self, X: Data) -> np.ndarray:
        check_is_fitted(self)
        require_unmasked("X", X)
        require_amounts("X", X)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.T + self.intercept_


class CrossValidated(SparseModel):
    alphas: Any
    cv: Data

    def _choose_alpha(
        self,
        score: Callable[[np.ndarray], CrossValidation],
        loss: Any,
        X: Matrix,
        weights: np.ndarray,
    ) -> None:
        if np.ndim(self.alphas):
            alphas = np.array(self.alphas, float)
            require_shape("alphas", alphas, (max(alphas.size, 1),), "a vector that is not empty")
            require_nonnegative("alphas", alphas)
            result = score(alphas)
        else:
            size = as_count("alphas", self.alphas, least=1)
            units, is_off_centre = grid.column_units(X if weights.all() else X[weights > 0])
            largest = first = float(jaxscl.lambda_max(loss))
            if is_off_centre and not self.fit_intercept:
                # Such a column first stands in for the intercept, and only then can others act.
                loss = copy.copy(loss)
                loss.has_intercept = True
                with collected_failures():
                    first = np.fmin(float(jaxscl.lambda_max(loss)), largest)
            tops = largest, first
            result = grid.search(score, size, tops, self.l1_ratio, units, is_regressor(self))
        self.alphas_, self.scores_ = np.array(result.strengths), np.array(result.scores)
        self.alpha_ = float(result.best_strength)
        if np.isnan(self.alpha_):
            raise ValueError(
                "No `alphas` could be fitted on every fold. Raise `alphas` or `max_steps`."
            )

    def _fold_options(self) -> dict[str, Any]:
        """Scores need fewer digits than `coef_`, so a tight `tol` is for the last fit alone."""
        require_nonnegative("tol", self.tol)
        is_loose = self.tol is not None and self.tol > default_tol(float)
        return {"tol": self.tol if is_loose else None, "max_steps": self.max_steps}

    def get_metadata_routing(self) -> metadata_routing.MetadataRouter:
        """Routes what `fit` is given to the splitter that asks for it."""
        mapping = metadata_routing.MethodMapping().add(caller="fit", callee="split")
        router = metadata_routing.MetadataRouter(owner=self).add_self_request(self)
        splitter = self.cv if hasattr(self.cv, "split") else None
        return router.add(splitter=splitter, method_mapping=mapping)

    def _minimize(
        self, loss: jaxscl.Loss, alpha: Numbers, x0: PyTree, tol: float | None
    ) -> jaxscl.Solution:
        # Far down the grid the objective is flat, and the same `tol` gives fewer digits of `coef_`.
        if tol and alpha < grid.SPAN * self.alphas_.max():
            with collected_failures() as failures:
                solution = super()._minimize(loss, alpha, x0, tol / 100)
            if not failures:
                return solution
        return super()._minimize(loss, alpha, x0, tol)

    def _split_params(self, params: dict[str, object], sample_weight: Data) -> dict[str, object]:
        params = {name: value for name, value in params.items() if value is not None}
        if params and not hasattr(self.cv, "split"):
            raise TypeError(
                f"`fit` got `{next(iter(params))}`, but `cv` is no splitter that could use it. "
                "Leave it out, or pass one, such as `cv=GroupKFold()`."
            )
        if not (get_config()["enable_metadata_routing"] and hasattr(self.cv, "split")):
            return params
        if sample_weight is not None:  # `fit` takes it anyway, so the splitter need not
            asks = metadata_routing.get_routing_for_object(self.cv).consumes
            params |= dict.fromkeys(asks("split", ["sample_weight"]), sample_weight)
        return metadata_routing.process_routing(self, "fit", **params).splitter.split

    def _given_splits(
        self, X: Matrix, y: np.ndarray, weights: np.ndarray, params: dict[str, object]
    ) -> list[Split] | None:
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
