"""A data matrix, as much of it as a linear model needs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._checks import as_numbers, require_finite


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    rows: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    @property
    def dtype(self) -> Any:
        return self.rows.dtype

    def times(self, coef: jax.Array) -> jax.Array:
        return self.rows @ coef

    def squared_row_norms(self) -> jax.Array:
        return jnp.sum(jax.lax.stop_gradient(self.rows) ** 2, axis=1)

    def norm(self) -> jax.Array:
        return jnp.linalg.norm(jax.lax.stop_gradient(self.rows), 2)


def as_design(name: str, matrix: Any) -> Dense:
    array = as_numbers(name, matrix)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(
            f"`{name}` must be a matrix with at least one row and one column, but it has shape "
            f"{array.shape}. For a single feature, pass `{name}.reshape(-1, 1)`."
        )
    require_finite(name, array)
    return Dense(jnp.array(array, dtype=None if array.dtype.name == "float32" else float))
