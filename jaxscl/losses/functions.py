"""Built-in losses that are not means over the rows of a data set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import as_numbers, require_finite, require_shape
from jaxscl._tracing import full_precision
from jaxscl.linalg.design import as_design
from jaxscl.losses.base import Loss


class MatrixFunction(Loss):
    """A function of a vector with one entry for each column of the matrix `args[0]`."""

    def __call__(self, x: Any) -> jax.Array:
        self._fit(x)
        with full_precision():
            return super().__call__(x)

    def _zeros(self) -> Any:
        return np.zeros(self.args[0].shape[1], self.args[0].dtype)

    def _fit(self, like: Any) -> Loss:
        require_shape("x0", like, self._zeros().shape, "an entry for each column of the matrix")
        return self


def _vector(name: str, values: Any, size: int, dtype: Any, meaning: str) -> jax.Array:
    array = as_numbers(name, 0.0 if values is None else values)
    if array.shape not in ((), (size, 1)):
        require_shape(name, array, (size,), f"an entry for each {meaning}")
    require_finite(name, array)
    return jnp.broadcast_to(jnp.array(array, dtype).ravel(), (size,))


def _sum_exp(x: jax.Array, A: Any, b: jax.Array, c: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(A.times(x) + b)) + c @ x


def sum_exp(A: Any, b: Any, c: Any = None) -> Loss:
    """Σ exp(Ax + b) + cᵀx, the loss of a geometric programme. M_f is the largest row norm of A.

    >>> print(jaxscl.minimize(jaxscl.losses.sum_exp([[1.0]], [0.0], [-2.0])).x.round(3))
    [0.693]
    """
    A = as_design("A", A)
    b = _vector("b", b, A.shape[0], A.dtype, "row of `A`")
    c = _vector("c", c, A.shape[1], A.dtype, "column of `A`")
    return MatrixFunction(_sum_exp, jnp.sqrt(A.squared_row_norms().max()), (A, b, c))
