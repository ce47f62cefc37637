"""A penalty on an orthogonal transform, whose prox is exact."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxscl.backend.devices import is_traced
from jaxscl.backend.precision import full_precision
from jaxscl.backend.programs import run_compiled
from jaxscl.backend.ranges import no_step
from jaxscl.linalg.diagonal import fixed_signs, scattered
from jaxscl.prox._shared import norm
from jaxscl.prox.maps import Map
from jaxscl.prox.operator import Operator


class Rotated(Operator):
    """g(Wx + b), for a W with orthonormal rows."""

    inner: Operator
    map: Map
    constant: jax.Array  # b
    is_skewed: jax.Array  # whether W is not what it was said to be

    @property
    def is_square(self) -> bool:
        return self.map.num_rows == self.map.num_columns

    def restore(self, coefficients: jax.Array) -> jax.Array:
        return self.map.transposed_times(coefficients - self.constant)

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        with full_precision():
            image = self.map(v)
            step = jnp.full_like(image, step) if self.inner._takes_array_step else step
            moved = self.inner._prox(image, step)
            # The part of v that W does not see stays as it is.
            x = (
                self.restore(moved)
                if self.is_square
                else v + self.map.transposed_times(moved - image)
            )
        return jnp.where(self.is_skewed, jnp.nan, x)

    def _value(self, x: jax.Array) -> jax.Array | None:
        with full_precision():
            return self.inner._value(self.map(x))

    def _has_cheap_value(self) -> bool:
        return False

    def _contains(self, x: jax.Array) -> jax.Array:
        miss = x - self._prox(x, no_step(x[0]))
        return norm(miss) <= allowed_skew(x.dtype) * (norm(x) + norm(self.constant))

    def _constrains(self) -> bool:
        return self.inner._constrains()

    def _is_invalid(self) -> jax.Array:
        return self.is_skewed | self.inner._is_invalid()


def allowed_skew(dtype: DTypeLike) -> float:
    """The relative error of D·Dᵀ that passes for rounding, as in filters given to seven digits."""
    return max(1e-6, 300 * float(jnp.finfo(dtype).eps))


def measure_orthogonal(D: Map, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
    """The constant that D adds, and whether D·Dᵀ differs from I. If that can be seen, it raises."""
    if D.num_rows > D.num_columns:
        raise ValueError(
            f"`D` makes {D.num_rows} real numbers of {D.num_columns}, so its rows cannot be "
            "orthonormal. For a redundant transform, leave out `orthogonal=True`. For a complex "
            "one, make `x0` complex."
        )
    constant, is_skewed = run_compiled(_measure_orthogonal, D, dtype=dtype)
    if not is_traced(is_skewed) and is_skewed:
        raise ValueError(
            "`D` is not orthogonal: D·Dᵀ differs from the identity. Normalise it, as with "
            '`norm="ortho"`, or leave out `orthogonal=True`.'
        )
    return constant, is_skewed


def _measure_orthogonal(D: Map, dtype: DTypeLike) -> tuple[jax.Array, jax.Array]:
    # Behind the barrier, the compiler does not work out a transform of constants, which is slow.
    zeros = jax.lax.optimization_barrier(jnp.zeros(D.num_columns, dtype))
    rows = zeros[: D.num_rows]
    probe = rows + fixed_signs(1, rows)[0] * scattered(rows)
    with full_precision():
        miss = jax.lax.stop_gradient(D.times(D.transposed_times(probe)) - probe)
        return D(zeros), ~(jnp.abs(miss).max() <= 2 * allowed_skew(dtype))
