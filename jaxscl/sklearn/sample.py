"""An estimator's data once they are read, and the loss that is built from them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from sklearn.utils.sparsefuncs import mean_variance_axis
from sklearn.utils.validation import assert_all_finite, check_array, column_or_1d

import jaxscl
from jaxscl._types import Data, Numbers, Scalar
from jaxscl.backend.devices import is_traced
from jaxscl.data.checks import (
    as_numbers,
    require,
    require_amounts,
    require_finite,
    require_nonnegative,
    require_shape,
    require_unmasked,
)
from jaxscl.prox.separable import weigh
from jaxscl.sklearn.grid import Matrix
from jaxscl.solvers.statuses import first_few


class Sample(NamedTuple):
    X: Matrix
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray | None

    def loss(self, build: Callable[..., jaxscl.Loss], **options: object) -> jaxscl.Loss:
        """Padded with empty rows and columns, so that like sizes share a compilation."""
        X, y, weights, offset = self
        shape = _round_up(len(y), 256), _round_up(X.shape[1], 16)
        if scipy.sparse.issparse(X):
            X = scipy.sparse.csc_array(X)
            starts = np.pad(X.indptr, (0, shape[1] - X.shape[1]), "edge")
            X = scipy.sparse.csc_array((X.data, X.indices, starts), shape)
        else:
            given, X = X, np.zeros(shape)
            X[: len(given), : given.shape[1]], X[len(given) :, : given.shape[1]] = given, given[-1]
        rows = np.minimum(np.arange(shape[0]), len(y) - 1)
        weights = np.pad(weights, (0, shape[0] - len(y)))
        offset = None if offset is None else offset[rows]
        return build(X, y[rows], sample_weight=weights, offset=offset, **options)

    def standardised(self) -> tuple["Sample", np.ndarray]:
        """With each column over its weighted standard deviation, or over 1 if it is constant."""
        X, weights = self.X, self.weights
        if not weights.all():
            X, weights = X[weights > 0], weights[weights > 0]
        if scipy.sparse.issparse(X):
            mean, variance = mean_variance_axis(X, 0, weights)
        else:
            mean = np.average(X, 0, weights)
            variance = np.average((X - mean) ** 2, 0, weights)
        units = np.where(variance > (1e-13 * mean) ** 2, np.sqrt(variance), 1)
        if scipy.sparse.issparse(X):
            return self._replace(X=self.X @ scipy.sparse.diags_array(1 / units)), units
        return self._replace(X=self.X / units), units


class Posed(NamedTuple):
    """What a fit solves. Each column of the `sample` is the user's over its entry of `units`."""

    sample: Sample
    loss: jaxscl.Loss
    factors: np.ndarray  # of the penalty: one for all columns, or one for each
    units: np.ndarray | float

    def penalty(
        self, strength: Numbers, l1_ratio: Scalar, size: int | None = None
    ) -> jaxscl.Penalty:
        """For the loss, or for one of another `size`. A column of padding is penalised too."""
        factors = self.factors
        if factors.ndim:
            shape = (size,) if size else jax.tree.leaves(self.loss._zeros())[0].shape
            factors = np.pad(factors, (0, shape[0] - len(factors)), constant_values=1)
            factors = factors.reshape(-1, *[1] * len(shape[1:]))  # the same for all classes
        strength = weigh(strength, factors) if np.any(factors != 1) else strength
        if not is_traced(l1_ratio) and np.array_equal(l1_ratio, 0):
            return jaxscl.prox.ridge(strength)  # which spends no steps on growing a working set
        if not is_traced(l1_ratio) and np.array_equal(l1_ratio, 1):
            return jaxscl.prox.l1(strength)
        return jaxscl.prox.elastic_net(strength, l1_ratio)


def _round_up(size: int, least: int) -> int:
    unit = 2 ** max(size.bit_length() - 4, 0)
    return max(-(-size // unit) * unit, least)


def read_targets(y: Data, dtype: type | None = None) -> np.ndarray:
    require_unmasked("y", y)
    targets = column_or_1d(y, dtype=dtype, warn=True)
    assert_all_finite(targets, input_name="y")
    return targets


def read_weights(sample_weight: Data, count: int) -> np.ndarray:
    require_unmasked("sample_weight", sample_weight)
    require_amounts("sample_weight", sample_weight)
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"`sample_weight` has shape {weights.shape}, but `y` has {(count,)}.")
    require_nonnegative("sample_weight", weights)
    require("sample_weight", weights, np.any, "above zero somewhere", "Give a row a weight.")
    return weights


def read_offset(offset: Data, shape: tuple[int, ...], is_used: np.ndarray | bool) -> np.ndarray:
    array = np.asarray(as_numbers("offset", offset), float)
    array = array[..., 0] if array.shape == (*shape, 1) else array
    if array.ndim:
        meaning = "an entry for each row of `X`" + " and each class" * (len(shape) - 1)
        require_shape("offset", array, shape, meaning)
    array = np.where(is_used, np.broadcast_to(array, shape).T, 0).T
    require_finite("offset", array)
    return array


def read_factors(
    name: str, value: Any, columns: list[str], names: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    """A number for each coded column: from one for all, from an array, or by name."""
    is_series = (
        hasattr(value, "items")
        and hasattr(value, "index")
        and all(isinstance(key, str) for key in value.index)
    )
    if isinstance(value, Mapping) or is_series:
        given = {str(key): number for key, number in value.items()}
        if unknown := given.keys() - {*columns, *names}:
            raise ValueError(
                f"`{name}` names {sorted(unknown)[0]!r}, but the columns of `X` are "
                f"{first_few(columns)}."
            )
        numbers = [
            given.get(n, given.get(columns[i], 1)) for n, i in zip(names, sources, strict=True)
        ]
        factors = np.asarray(as_numbers(name, numbers), float)
    else:
        factors = np.asarray(as_numbers(name, value), float)
        if factors.shape not in ((), names.shape):
            require_shape(name, factors, (len(columns),), "one number, or one for each feature")
            factors = factors[sources]
    require_nonnegative(name, factors)
    return factors
