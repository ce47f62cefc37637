"""A sparse matrix whose rows are padded to one length, so that they can be sharded."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.backend.meshes import with_automatic_axes
from jaxscl.data.design import Design, each, square_beyond_shift
from jaxscl.linalg.trees import register_variant


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class PaddedRows(Design):
    """Each device sums over its own rows, and only vectors as long as x pass between them."""

    columns: jax.Array  # (rows, width)
    values: jax.Array  # (rows, width)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.shift.shape[-1]

    def _by_column(self, entries: jax.Array, rows: jax.Array) -> jax.Array:
        def add(rows: jax.Array) -> jax.Array:
            return jnp.zeros_like(self.shift).at[self.columns].add(entries * rows[:, None])

        return each(add, rows)

    def _squares_beyond_shift(self) -> jax.Array:
        return square_beyond_shift(self.values, self.shift[self.columns])

    def _times(self, coef: jax.Array) -> jax.Array:
        return each(lambda coef: (self.values * coef[self.columns]).sum(axis=1), coef)

    def _transposed_times(self, rows: jax.Array) -> jax.Array:
        return self._by_column(self.values, rows)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        stored = self._by_column(self._squares_beyond_shift(), weights)
        return self.with_shifted_zeros(stored, weights)

    def squared_row_norms(self) -> jax.Array:
        norms = self._squares_beyond_shift().sum(axis=1) + jnp.sum(self.shift**2)
        return jax.lax.stop_gradient(jnp.maximum(norms, 0))

    def norm(self) -> jax.Array:
        return jnp.sqrt(self.squared_row_norms().sum())

    def has_cheap_gram(self, size: int) -> bool:
        return False


@functools.partial(jax.jit, static_argnames=("size", "dtype"))
def padded_rows(values: jax.Array, columns: jax.Array, size: int, dtype: np.dtype) -> PaddedRows:
    """From the arrays of a BCOO with one batch axis, whose columns are all in range."""
    columns, values = jax.lax.sort((columns, values.astype(dtype)), num_keys=1)

    def merge(
        left: tuple[jax.Array, jax.Array], right: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        return right[0], right[1] + jnp.where(left[0] == right[0], left[1], 0)

    # A repeated column gets its whole sum in its last place.
    values = jax.lax.associative_scan(merge, (columns, values), axis=1)[1]
    is_last = jnp.diff(columns, axis=1, append=size) > 0
    values, zeros = jnp.where(is_last, values, 0), jnp.zeros(size, dtype)

    def moments(columns: jax.Array, values: jax.Array) -> list[jax.Array]:
        return [jnp.zeros(size, dtype).at[columns].add(values**power) for power in (1, 2)]

    sums, squares = with_automatic_axes(moments, columns, jax.lax.stop_gradient(values))
    return PaddedRows(zeros, sums, squares, columns, values)
