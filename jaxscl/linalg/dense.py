"""A dense data matrix."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import batch_first
from jaxscl.linalg.design import Design, fold, sketch_length
from jaxscl.linalg.devices import by_device
from jaxscl.linalg.listed import ListedDense, skipping_zeros, where_wanted
from jaxscl.linalg.loops import totals
from jaxscl.linalg.meshes import mesh_of, varying
from jaxscl.linalg.rounding import is_worth_shifting
from jaxscl.linalg.scalars import read
from jaxscl.linalg.trees import register_variant

_CACHED = 2**16  # entries that stay in a core's cache
_SQUARED_AT_ONCE = 2**18  # entries, of which a copy costs less than a loop over blocks


def _shifted(columns: jax.Array, shift: jax.Array | None) -> jax.Array:
    return columns if shift is None else columns + shift[:, None]


def _kept_apart(array: jax.Array) -> jax.Array:
    """XLA would fold a matrix's transpose into the product, and then copy all of the data."""
    return jax.lax.optimization_barrier(array) if array.ndim > 1 else array


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Design):
    columns: jax.Array  # Sᵀ, so that a working set is a few contiguous rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[-1], self.shift.shape[-1]

    @property
    def is_dense(self) -> bool:
        return True

    def _times(self, coef: jax.Array) -> jax.Array:
        return _kept_apart(coef) @ self.columns

    def _transposed_times(self, rows: jax.Array) -> jax.Array:
        # XLA is many times slower with the operands swapped.
        return _kept_apart(self.columns @ rows.T).T

    def times_few(self, coef: jax.Array) -> jax.Array:
        return skipping_zeros(self._with_column, self, coef)

    def _with_column(self, z: jax.Array, j: Any, factor: jax.Array) -> jax.Array:
        if factor.ndim:
            return jax.lax.cond(
                factor.any(), lambda: z + jnp.outer(factor, read(self.columns, j)), lambda: z
            )
        return jax.lax.cond(factor != 0, lambda: z + factor * read(self.columns, j), lambda: z)

    def column(self, j: Any) -> jax.Array:
        return read(self.columns, j) + read(self.shift, j)

    def written_out(self) -> jax.Array:
        return self.columns + self.shift[:, None]

    def _entries(self) -> jax.Array:
        return jax.lax.stop_gradient(self.written_out())

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        def at_once(weights: jax.Array) -> jax.Array:
            return (_shifted(self.columns, self.shift) ** 2 @ weights.T).T

        if self.columns.size <= _SQUARED_AT_ONCE:
            return at_once(weights)
        return by_device(weights, cpu=self._squares_in_blocks, accelerator=at_once)

    def some_squares(self, weights: jax.Array, wanted: jax.Array) -> jax.Array:
        def total(j: Any) -> jax.Array:
            return totals(self.column(j) ** 2 * weights)[0]

        if weights.ndim == 1:
            return where_wanted(total, wanted, self.dtype)
        return where_wanted(
            lambda j: weights @ self.column(j) ** 2, wanted, self.dtype, (len(weights),)
        ).T

    def _squares_in_blocks(self, weights: jax.Array) -> jax.Array:
        num_rows, size = self.shape
        # XLA writes the squares out before it sums them, so a long column's are folded first.
        is_long = weights.ndim == 1 and num_rows > _CACHED // 4 and mesh_of(self) is None
        length = -(-num_rows // 8) if is_long else num_rows
        block = min(size, max(_CACHED // length, 1))

        def sums(entries: jax.Array) -> jax.Array:
            if not is_long:
                return entries**2 @ weights.T
            folded = fold(lambda a, b: entries[:, a:b] ** 2 * weights[None, a:b], num_rows, length)
            return folded @ jnp.ones(length, self.dtype)  # as a `sum`, the fold is slow too

        def visit(index: Any, total: jax.Array) -> jax.Array:
            whole = self.columns, self.shift
            part = jax.tree.map(
                lambda a: jax.lax.dynamic_slice_in_dim(a, index * block, block), whole
            )
            squares = sums(_shifted(*part))
            return jax.lax.dynamic_update_slice_in_dim(total, squares, index * block, 0)

        total = jnp.zeros((size, *weights.shape[:-1]), self.dtype)
        return jax.lax.fori_loop(0, -(-size // block), visit, varying(total, (self, weights))).T

    def squared_row_norms(self) -> jax.Array:
        return jnp.sum(self._entries() ** 2, axis=0)

    def norm(self) -> jax.Array:
        return jnp.linalg.norm(self._entries(), 2)

    def take(self, features: jax.Array, count: Any) -> Design:
        columns = self.columns.at[features].get(mode="promise_in_bounds")
        is_used = jax.lax.iota(jnp.uint32, len(features)) < count
        return Dense(*self._statistics_of(features, count), jnp.where(is_used[:, None], columns, 0))

    def listed(self, features: jax.Array, count: jax.Array) -> Design:
        if len(features) * self.shape[0] <= _CACHED:  # then loops cost more than spare columns
            return self.take(features, count)
        return ListedDense(*self._statistics_of(features, count), self.columns, features, count)

    def has_cheap_gram(self, size: int) -> bool:
        return size <= min(512, self.shape[0] / 2)

    def _sketch(self, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
        num_rows, length = self.shape[0], sketch_length(*self.shape)
        sketch = fold(lambda a, b: self.columns[:, a:b] * by_row[None, a:b], num_rows, length)
        ones = fold(lambda a, b: by_row[a:b], num_rows, length)
        return jnp.vstack([sketch * by_column[:, None], ones]).astype(jnp.float32)


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class Plain(Dense):
    """For products alone. It has no shift and no sums, so it cannot be centred."""

    @classmethod
    def of(cls, rows: jax.Array) -> "Plain":
        absent: Any = None
        squares = jnp.sum(rows**2, axis=0) if rows.dtype == jnp.float32 else absent
        return cls(absent, absent, squares, rows.T)

    def squared_column_norms(self) -> jax.Array:
        """Only in float32, where the certificate asks whether they underflow."""
        return self.squares

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[-1], self.columns.shape[-2]

    @property
    def dtype(self) -> Any:
        return self.columns.dtype

    def times(self, coef: jax.Array) -> jax.Array:
        return self._times(coef)

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return batch_first(self._transposed_times(rows))

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return batch_first(super().weighted_squares(weights))


@functools.partial(jax.jit, static_argnames=("dtype", "is_transposed"))
def as_dense(matrix: jax.Array, dtype: Any, is_transposed: bool, used: Any = None) -> Dense:
    """Only the rows in the mask `used` have a say in the shift."""
    rows = (matrix.T if is_transposed else matrix).astype(dtype)
    entries = jax.lax.stop_gradient(rows)
    moments = counted = _moments(entries)
    if used is not None and mesh_of(rows) is None:
        counted = _moments(jnp.where(used[:, None], entries, entries[used.argmax()][None]))
    mean = counted.origin + counted.mean
    shift = jnp.where(is_worth_shifting(mean, counted.variance, counted.least), mean, 0)
    left = (moments.origin - shift) + moments.mean  # of what is stored, with the shift's rounding
    sums, squares = len(rows) * left, len(rows) * (moments.variance + left**2)
    return Dense(shift, sums, squares, rows.T - shift[:, None])


class _Moments(NamedTuple):
    origin: jax.Array  # one of a column's entries, from which a constant one has exactly no spread
    mean: jax.Array  # from there
    variance: jax.Array
    least: jax.Array  # magnitude, but for zeros


def _moments(entries: jax.Array) -> _Moments:
    sizes, zero = jnp.where(entries == 0, jnp.inf, jnp.abs(entries)), jnp.zeros((), entries.dtype)
    if mesh_of(entries) is None:
        origin = entries[0]
        steps = entries - origin[None]
        # A joint reduction is a single pass, with no temporary of the data's size.
        sums, squares, least = jax.lax.reduce(
            (steps, steps**2, sizes),
            (zero, zero, zero + jnp.inf),
            lambda a, b: (a[0] + b[0], a[1] + b[1], jax.lax.min(a[2], b[2])),
            (0,),
        )
    else:  # only plain reductions leave sharded rows in place
        origin, least = entries.max(axis=0), sizes.min(axis=0)
        sums, squares = (jnp.sum((entries - origin[None]) ** power, axis=0) for power in (1, 2))
    mean = sums / len(entries)
    return _Moments(origin, mean, jnp.abs(squares / len(entries) - mean**2), least)
