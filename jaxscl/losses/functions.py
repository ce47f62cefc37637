"""Built-in losses that are not means over the rows of a data set."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Data, PyTree
from jaxscl.backend.devices import is_visible
from jaxscl.backend.precision import full_precision
from jaxscl.data.checks import as_vector, require_shape
from jaxscl.data.convert import as_design, as_row_constants
from jaxscl.data.design import Design
from jaxscl.linalg.trees import cast_floats, flat_dtype
from jaxscl.losses.base import Loss
from jaxscl.losses.family import Family
from jaxscl.losses.linear import LinearModel, RowLosses
from jaxscl.oracles.oracle import Oracle

LEAST_WIDE = 256  # coordinates, up to which a factor is cheap on either side


class MatrixFunction(Loss):
    """A function of a vector with one entry for each column of the matrix `args[0]`."""

    def __call__(self, x: PyTree) -> jax.Array:
        self._fit(x)
        with full_precision():
            return super().__call__(x)

    def _zeros(self) -> np.ndarray:
        return np.zeros(self.args[0].shape[1], self.args[0].dtype)

    def _is_quadratic(self) -> bool:
        return self.fun is _quadratic

    def _fit(self, like: PyTree) -> Loss:
        require_shape("x0", like, self._zeros().shape, "an entry for each column of the matrix")
        return self


class _Exponential(Family):
    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return y * jnp.exp(z)


class SumExp(MatrixFunction):
    """To the solvers this is a linear model, the mean of N exp(Ax + b), plus cᵀx."""

    def _oracle(self, like: PyTree, centres: bool, is_published: bool) -> Oracle:
        A, b, c = cast_floats(self.args, flat_dtype(like))
        model = LinearModel(_Exponential(), A, jnp.full_like(b, len(b)), False, None, b)
        oracle = model._oracle(like, centres, is_published)
        return dataclasses.replace(oracle, h=RowLosses(model, tilt=c))


def _sum_exp(x: jax.Array, A: Design, b: jax.Array, c: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(A.times(x) + b)) + c @ x


def sum_exp(A: Data, b: Data, c: Data = None) -> Loss:
    """Σ exp(Ax + b) + cᵀx, the loss of a geometric programme. M_f is the largest row norm of A.

    >>> print(jaxscl.minimize(jaxscl.losses.sum_exp([[1.0]], [0.0], [-2.0])).x.round(3))
    [0.693]
    """
    A = as_design("A", A)
    b = as_row_constants(b, A)
    c = as_vector("c", c, A.shape[1], A.dtype, "column of `A`")
    return SumExp(_sum_exp, jnp.sqrt(A.squared_row_norms().max()), (A, b, c))


def _log_sum_exp(x: jax.Array, A: Design, b: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(A.times(x) + b)


def log_sum_exp(A: Data, b: Data) -> Loss:
    """log Σ exp(Ax + b). M_f is twice the largest row norm of A, which bounds the range of Au.

    >>> print(jaxscl.minimize(jaxscl.losses.log_sum_exp([[1.0], [-1.0]], [0.0, 1.0])).x.round(3))
    [0.5]
    """
    A = as_design("A", A)
    b = as_row_constants(b, A)
    return MatrixFunction(_log_sum_exp, 2 * jnp.sqrt(A.squared_row_norms().max()), (A, b))


class DiagonalQuadratic(MatrixFunction):
    """Such as a linear program's, whose constraints can then be factored by their rows."""


def _is_diagonal(Q: Any) -> bool:
    if hasattr(Q, "count_nonzero"):  # SciPy's
        return Q.count_nonzero() == np.count_nonzero(Q.diagonal())
    is_seen = isinstance(Q, np.ndarray | jax.Array) and is_visible(Q)
    return is_seen and np.count_nonzero(Q) == np.count_nonzero(np.diagonal(np.asarray(Q)))


def _quadratic(x: jax.Array, Q: Design, c: jax.Array) -> jax.Array:
    return x @ (Q.times(x) / 2 + c)


def quadratic(Q: Data, c: Data = None) -> Loss:
    """½ xᵀQx + cᵀx, for a positive semidefinite Q. M_f is 0.

    >>> print(jaxscl.minimize(jaxscl.losses.quadratic([[2.0]], [-1.0])).x.round(3))
    [0.5]
    """
    given, Q = Q, as_design("Q", Q)
    if Q.shape[0] != Q.shape[1]:
        raise ValueError(
            f"`Q` has shape {Q.shape}, but it must be square. For data, use `squared`."
        )
    kind = DiagonalQuadratic if Q.shape[0] > LEAST_WIDE and _is_diagonal(given) else MatrixFunction
    return kind(_quadratic, 0.0, (Q, as_vector("c", c, Q.shape[0], Q.dtype, "row of `Q`")))
