"""What the cross-validated estimators share: their folds, and the choice from a grid."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import get_config
from sklearn.base import is_regressor
from sklearn.model_selection import check_cv
from sklearn.utils import metadata_routing

import jaxscl
from jaxscl._types import Data, PyTree, Scalar
from jaxscl.data.checks import as_numbers, require, require_nonnegative, require_shape
from jaxscl.sklearn import grid
from jaxscl.sklearn.base import SparseModel, solving
from jaxscl.sklearn.sample import Posed, Sample
from jaxscl.solvers.failures import collected_failures
from jaxscl.solvers.residual import default_tol
from jaxscl.solvers.solve import as_count
from jaxscl.tuning.folds import Split, as_splits, require_weight
from jaxscl.tuning.validation import CrossValidation, choose

# `cross_validate`, for some loss and folds. Its penalty also takes the number of coefficients.
Validator = Callable[[Callable[..., jaxscl.Penalty], np.ndarray], CrossValidation]


class CrossValidated(SparseModel):
    alphas: Any
    cv: Data

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None, **params: object
    ) -> Self:
        """`params`, such as `groups`, go to the splitter, with or without metadata routing."""
        params = self._split_params(params, sample_weight)
        with solving(), jax.debug_nans(False):  # NaN is the score of a fit that is left out
            posed = self._pose(X, y, sample_weight, offset)
            validate, finish = self._validator(posed, self._splits(posed, params))
            self._choose(validate, posed)
            if self.alpha_ == 0 and self._levels:  # then each category needs a reference level
                self._solve(self._pose(X, y, sample_weight, offset, 0.0), 0.0, 1.0)
            else:
                finish(posed, self.alpha_, self.l1_ratio_)
        return self

    def _splits(self, posed: Posed, params: dict[str, object]) -> list[Split]:
        raise NotImplementedError

    def _validator(
        self, posed: Posed, splits: list[Split]
    ) -> tuple[Validator, Callable[..., None]]:
        """It comes with what makes the last fit, as `_solve` does."""
        raise NotImplementedError

    def _choose(self, validate: Validator, posed: Posed) -> None:
        ratios = _as_grid("l1_ratio", np.atleast_1d(as_numbers("l1_ratio", self.l1_ratio)))
        require("l1_ratio", ratios, lambda r: r <= 1, "from 0 to 1", "Use 1 for the lasso.")

        def sweep(alphas: np.ndarray) -> list[CrossValidation]:
            """The scores of a row of strengths for each ratio."""
            if len(ratios) == 1:
                return [validate(functools.partial(posed.penalty, l1_ratio=ratios[0]), alphas[0])]
            # A path runs from its largest strength down, so each pair's rank stands in for one.
            places = np.argsort(np.argsort(-alphas, axis=1, kind="stable"))
            ranks = alphas.size - 1 - places - places.shape[1] * np.arange(len(ratios))[:, None]
            pairs = np.empty((alphas.size, 2))
            pairs[ranks] = np.stack(np.broadcast_arrays(alphas, ratios[:, None]), axis=-1)

            def penalty(rank: Scalar, size: int | None = None) -> jaxscl.Penalty:
                strength, ratio = jnp.asarray(pairs)[jnp.asarray(rank, int)]
                return posed.penalty(strength, ratio, size)

            found = validate(penalty, ranks.ravel().astype(float))
            scores, status = (np.hsplit(np.asarray(a), len(ratios)) for a in found[1:3])
            rows = zip(alphas, scores, status, strict=True)
            return [choose(*row, found._held_out, found._least) for row in rows]

        if np.ndim(self.alphas):
            results = sweep(np.tile(_as_grid("alphas", self.alphas), (len(ratios), 1)))
        else:
            size = as_count("alphas", self.alphas, least=1)
            X, _, weights, _ = posed.sample
            ranges, is_off_centre = grid.column_ranges(X if weights.all() else X[weights > 0])
            tops = self._largest_strengths(posed, is_off_centre)
            growths = [
                grid.growth(size, tops, ratio, ranges, posed.factors, is_regressor(self))
                for ratio in ratios
            ]
            results = grid.search(sweep, growths)
        self.alphas_ = np.hstack([result.strengths for result in results])
        self.scores_ = np.hstack([result.scores for result in results])
        self.l1_ratios_ = np.repeat(ratios, [len(result.strengths) for result in results])
        means = np.hstack([result.mean_score for result in results])
        if np.isnan(means).all():
            raise ValueError(
                "No `alphas` could be fitted on every fold. Raise `alphas` or `max_steps`."
            )
        best = np.lexsort((-self.alphas_, means))[0]
        self.alpha_, self.l1_ratio_ = float(self.alphas_[best]), float(self.l1_ratios_[best])

    def _largest_strengths(self, posed: Posed, is_off_centre: bool) -> tuple[float, float]:
        """The lasso's `lambda_max`, as it is and with an intercept."""
        loss, lasso = posed.loss, functools.partial(posed.penalty, l1_ratio=1.0)
        largest = first = float(jaxscl.lambda_max(loss, lasso))
        if is_off_centre and not self.fit_intercept:
            # Such a column first stands in for the intercept, and only then can others act.
            loss = copy.copy(loss)
            loss.has_intercept = True  # type: ignore[attr-defined]
            with collected_failures():
                first = np.fmin(float(jaxscl.lambda_max(loss, lasso)), largest)
        return largest, first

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
        self, loss: jaxscl.Loss, penalty: jaxscl.Penalty, x0: PyTree, tol: float | None
    ) -> jaxscl.Solution:
        # Far down the grid the objective is flat, and the same `tol` gives fewer digits of `coef_`.
        if tol and self.alpha_ < grid.SPAN * self.alphas_[self.l1_ratios_ == self.l1_ratio_].max():
            with collected_failures() as failures:
                solution = super()._minimize(loss, penalty, x0, tol / 100)
            if not failures:
                return solution
        return super()._minimize(loss, penalty, x0, tol)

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

    def _given_splits(self, sample: Sample, params: dict[str, object]) -> list[Split] | None:
        if self.cv is None or isinstance(self.cv, int | np.integer):
            return None
        X, y, weights, _ = sample
        splits = as_splits("cv", list(check_cv(self.cv).split(X, y, **params)), len(y))
        require_weight("cv", splits, weights)
        return splits

    def _num_folds(self, default: int, num_rows: int, num_samples: int) -> int:
        count = as_count("cv", default if self.cv is None else self.cv, least=2)
        if count > num_rows:
            raise ValueError(
                f"`cv` asks for {count} folds, but only {num_rows} samples can be held out of "
                f"n_samples={num_samples}. Use fewer."
            )
        return count


def _as_grid(name: str, values: Data) -> np.ndarray:
    array = np.array(values, float)
    require_shape(name, array, (max(array.size, 1),), "a vector that is not empty")
    require_nonnegative(name, array)
    return array
