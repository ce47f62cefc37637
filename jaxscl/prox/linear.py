"""Linear constraints: a halfspace, and an affine set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Data, Numbers, PyTree
from jaxscl.backend.devices import is_traced
from jaxscl.backend.precision import full_precision, matmul
from jaxscl.data.checks import require, require_finite, require_shape
from jaxscl.linalg.trees import cast_floats, flat_dtype, size_of
from jaxscl.prox._shared import as_array, as_unit, norm, rounding
from jaxscl.prox.base import Constraint, Penalty
from jaxscl.prox.operator import Absent, Operator
from jaxscl.prox.parameters import as_parameter, spread


class Halfspace(Constraint):
    a: Any
    b: Numbers

    def _fit(self, like: PyTree) -> "Halfspace":
        return Halfspace(jnp.broadcast_to(spread("a", self.a, like), (size_of(like),)), self.b)

    def _spread_parameters(self) -> list[tuple[str, PyTree]]:
        return [("a", self.a)]

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        is_inside = jnp.sum(self.a * v) <= self.b
        unit = as_unit(jnp.abs(self.a).max())
        a, b = self.a / unit, jnp.where(is_inside, 0, self.b) / unit
        x, square = v, jnp.where(jnp.any(a != 0), jnp.sum(a**2), 1)
        for _ in range(2):  # the second pass removes the rounding that a distant v leaves
            x -= (jnp.sum(a * x) - b) / square * a
        return jnp.where(is_inside, v, x)

    def _contains(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.a * x) <= self.b + rounding(x) * norm(self.a) * norm(x)

    def _is_invalid(self) -> jax.Array:
        is_empty = jnp.all(self.a == 0) & (self.b < 0)
        return is_empty | ~jnp.all(jnp.isfinite(self.a) & (self.b > -jnp.inf))


class Affine(Penalty):
    A: Any
    b: Any

    def _fit(self, like: PyTree) -> Operator:
        shape = (len(self.A), size_of(like))
        require_shape("A", self.A, shape, "give it one column for each coordinate")
        if not len(self.A):
            return Absent()
        A, b = cast_floats((self.A, self.b), flat_dtype(like))
        # With rows of one size, a small row is not taken for a redundant one.
        units = as_unit(jnp.abs(A).max(axis=1))
        A, b = A / units[:, None], b / units
        return FittedAffine(A, b, jnp.linalg.pinv(A, rtol=rounding(b)))


class FittedAffine(Constraint):
    A: jax.Array
    b: jax.Array
    inverse: jax.Array

    def _correction(self, x: jax.Array) -> jax.Array:
        return _times(self.inverse, _times(self.A, x) - self.b)

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        # At full column rank the set is one point, and v would only add rounding.
        rank = jnp.sum(self.inverse.T * self.A)
        v = jnp.where(rank > len(v) - 0.5, 0, v)
        for _ in range(2):  # the second pass removes the rounding that a distant v leaves
            v -= self._correction(v)
        return v

    def _contains(self, x: jax.Array) -> jax.Array:
        error = norm(_times(self.A, self._correction(x)))
        return error <= rounding(x) * norm(self.A) * norm(x)

    def _is_invalid(self) -> jax.Array:
        x = self._prox(jnp.zeros_like(self.A[0]), self.b)
        error, eps = norm(_times(self.A, x) - self.b), jnp.finfo(x.dtype).eps
        return ~(error <= eps**0.5 * norm(self.b) + rounding(x) * norm(self.A) * norm(x))


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    with full_precision():
        return matmul(matrix, vector)


def halfspace(a: PyTree, b: Data) -> Penalty:
    """The constraint ⟨a, x⟩ ≤ b, where `a` is shaped like the variable and `b` is a number.

    >>> print(jaxscl.prox.halfspace([1.0, 1.0], 1.0).prox(jnp.array([2.0, 1.0])))
    [1. 0.]
    """
    a, b = as_parameter("a", a), as_array("b", b)
    require_finite("a", a)
    require_shape("b", b, (), "pass one number")
    require("b", b, lambda b: b > -np.inf, "a number or inf", "Use inf for no bound.")
    if not is_traced(a) and not any(np.any(np.asarray(leaf)) for leaf in jax.tree.leaves(a)):
        remedy = "The halfspace is empty: pass an `a` that is not zero."
        require("b", b, lambda b: b >= 0, "zero or more when `a` is zero", remedy)
    return Halfspace(a, b)


def affine(A: Any, b: Any) -> Penalty:
    """The constraint Ax = b on the flattened variable. Rows may be redundant if they agree.

    >>> print(jaxscl.prox.affine([[1.0, 1.0]], [2.0]).prox(jnp.array([2.0, 1.0])).round(3))
    [1.5 0.5]
    """
    A, b = as_array("A", A), as_array("b", b)
    if np.ndim(A) != 2 or np.shape(A)[1] == 0:
        raise ValueError(
            f"`A` has shape {np.shape(A)}, but it must be a matrix with a row for each equation. "
            "For one equation, pass `A[None, :]`."
        )
    if np.ndim(b):
        require_shape("b", b, (len(A),), "pass one number for each row of `A`")
    require_finite("A", A)
    require_finite("b", b)
    if len(A) and not is_traced((A, b)):
        _require_consistent(np.asarray(A), np.asarray(b))
    return Affine(A, b)


def _require_consistent(A: np.ndarray, b: np.ndarray) -> None:
    eps = max(np.finfo(a.dtype).eps for a in (A, b))
    units = np.where(A.any(axis=1), np.abs(A).max(axis=1), 1).astype(float)
    A, b = A / units[:, None], b / units
    x, _, rank, _ = np.linalg.lstsq(A, b)
    error = np.abs(A @ x - b)
    if rank < len(A) and np.linalg.norm(error) > np.sqrt(eps) * np.linalg.norm(b):
        raise ValueError(
            f"The set is empty: `A` x = `b` has no solution, and row {error.argmax()} is missed "
            "by the most. Drop or correct the inconsistent rows."
        )
