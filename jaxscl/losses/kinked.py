"""Linear models whose row loss has a kink. To a solver the rows are part of the penalty."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._types import Array, Data, Flag, PyTree, Scalar
from jaxscl.data.checks import as_numbers, require, require_shape
from jaxscl.losses.base import Loss
from jaxscl.losses.classification import Logistic
from jaxscl.losses.family import Family
from jaxscl.losses.linear import LinearModel
from jaxscl.oracles.oracle import Oracle

KinkArrays = tuple[jax.Array, Scalar, Scalar]


class Kinked(Family):
    def constant(self) -> None:
        return None

    def kinks(self, y: jax.Array) -> KinkArrays:
        """The z at which each row's loss is zero, and its slopes below and above that."""
        raise NotImplementedError

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        at, low, high = self.kinks(y)
        return jnp.where(z > at, high, low) * (z - at)


class Quantile(Kinked):
    q: Scalar

    is_of_residual = True

    def kinks(self, y: jax.Array) -> KinkArrays:
        return y, -self.q, 1 - self.q

    def is_invalid(self) -> Flag:
        return jnp.logical_not((self.q > 0) & (self.q < 1))

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        order = jnp.argsort(y)  # the mean would follow a wild target
        return y[order[jnp.argmax(jnp.cumsum(weights[order]) >= self.q)]]


class Hinge(Kinked):
    has_classes = True
    targets = "labels 0/1 or ±1"
    remedy = "Convert two classes with `y == positive_class`."

    def kinks(self, y: jax.Array) -> KinkArrays:
        is_positive = (y > 0).astype(y.dtype)
        return 2 * is_positive - 1, -is_positive, 1 - is_positive

    def in_range(self, y: Array) -> Array:
        return Logistic().in_range(y)


class KinkedModel(LinearModel):
    family: Kinked

    def _has_kinks(self) -> bool:
        return True

    def _is_quadratic(self) -> bool:
        return True  # what is left of it is zero

    def _oracle(self, like: PyTree, centres: bool, is_published: bool) -> Oracle:
        coordinates = super()._oracle(like, centres, False).coordinates
        return Oracle.of(lambda x: jnp.zeros((), x.dtype), coordinates=coordinates)

    def _kinks(
        self, like: PyTree, centres: bool
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
        """The matrix from the oracle's coordinates to z, and the weighted `Kinked.kinks`."""
        oracle: Any = super()._oracle(like, centres, False)
        model = oracle.h.model
        at, low, high = model.family.kinks(model.y)
        shares = 1 / len(model.y) if model.weights is None else model._shares()
        at = at if model.offset is None else at - model.offset
        columns = oracle.predictor.design.written_out()
        columns = jnp.vstack([columns, jnp.ones_like(at)]) if self.has_intercept else columns
        return columns.T, (at, shares * low, shares * high)


def quantile(
    X: Data,
    y: Data,
    *,
    q: Scalar = 0.5,
    intercept: bool = False,
    sample_weight: Data = None,
    offset: Data = None,
) -> Loss:
    """Quantile regression: the weighted mean of max(q·r, (q − 1)·r), for the residual r = y − z.

    `q` lies strictly between 0 and 1, and may be traced. The other arguments are those of
    `logistic`. The loss has a kink, so it needs `minimize` or `prox_newton`, and a penalty that is
    piecewise linear or a ridge.

    >>> loss = jaxscl.losses.quantile(jnp.ones((5, 1)), [1, 2, 3, 4, 100], q=0.7)
    >>> print(jaxscl.minimize(loss).x.round(3))
    [4.]
    """
    require_shape("q", as_numbers("q", q), (), "one number. Use `vmap` for several")
    require("q", q, lambda q: (q > 0) & (q < 1), "above 0 and below 1", "The median is 0.5.")
    return KinkedModel(Quantile(q), X, y, intercept, sample_weight, offset)


def hinge(
    X: Data, y: Data, *, intercept: bool = False, sample_weight: Data = None, offset: Data = None
) -> Loss:
    """The loss of a linear support vector machine: the weighted mean of max(0, 1 ∓ z).

    `y` holds labels 0/1 or ±1. The other arguments are those of `logistic`, and its limits those of
    `quantile`. With `ridge(1 / (C·N))` it is scikit-learn's `SVC(C=C, kernel="linear")`.

    >>> loss = jaxscl.losses.hinge([[2.0], [-4.0]], [1, 0])
    >>> print(jaxscl.minimize(loss, jaxscl.prox.ridge(0.1)).x.round(3))
    [0.5]
    """
    return KinkedModel(Hinge(), X, y, intercept, sample_weight, offset)
