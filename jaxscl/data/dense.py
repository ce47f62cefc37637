"""A dense data matrix."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxscl._types import Count
from jaxscl.backend.batching import axes_of, batch_first
from jaxscl.backend.devices import by_device
from jaxscl.backend.loops import read
from jaxscl.backend.meshes import mesh_of, varying
from jaxscl.backend.precision import full_precision, inner, matmul
from jaxscl.data.design import Design, fold, padded
from jaxscl.data.rounding import is_worth_shifting
from jaxscl.linalg.trees import register_variant, static

_CACHED = 2**16  # entries that stay in a core's cache
_LEAST_BLOCK = 64  # columns, for a product of two matrices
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
        return matmul(_kept_apart(coef), self.columns)

    def _transposed_times(self, rows: jax.Array) -> jax.Array:
        # XLA is many times slower with the operands swapped.
        return jax.lax.optimization_barrier(inner(self.columns, rows)).T

    def column(self, j: Count) -> jax.Array:
        return read(self.columns, j) + read(self.shift, j)

    def written_out(self) -> jax.Array:
        return self.columns + self.shift[:, None]

    def _entries(self) -> jax.Array:
        return jax.lax.stop_gradient(self.written_out())

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return _weighted_squares(self.columns, self.shift, weights)

    def squared_row_norms(self) -> jax.Array:
        return jnp.sum(self._entries() ** 2, axis=0)

    def norm(self) -> jax.Array:
        return jnp.linalg.norm(self._entries(), 2)

    def take(self, features: jax.Array, count: Count) -> Design:
        columns = self.columns.at[features].get(mode="promise_in_bounds")
        is_used = jax.lax.iota(jnp.uint32, len(features)) < count
        return Dense(*self.statistics_of(features, count), jnp.where(is_used[:, None], columns, 0))

    def has_cheap_gram(self, size: int) -> bool:
        return size <= min(512, self.shape[0] / 2)

    def _sketch(self, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
        num_rows, length = self.shape[0], self.sketch_length()
        sketch = fold(lambda a, b: self.columns[:, a:b] * by_row[None, a:b], num_rows, length)
        ones = fold(lambda a, b: by_row[a:b], num_rows, length)
        return jnp.vstack([sketch * by_column[:, None], ones]).astype(jnp.float32)


@custom_vmap
@full_precision()  # `vmap` may trace it again, outside the solve that set that
def _weighted_squares(columns: jax.Array, shift: jax.Array | None, weights: jax.Array) -> jax.Array:
    def at_once() -> jax.Array:
        return inner(weights, _shifted(columns, shift) ** 2)

    if columns.size <= _SQUARED_AT_ONCE:
        return at_once()
    return by_device(cpu=lambda: _squares_in_blocks(columns, shift, weights), accelerator=at_once)


@_weighted_squares.def_vmap
@full_precision()
def _(
    size: int, batched: list[bool], columns: jax.Array, shift: jax.Array, weights: jax.Array
) -> tuple[jax.Array, bool]:
    """A batch over one matrix takes matrix products, and no member gets its own copy of it."""
    if batched[0]:
        return jax.vmap(_weighted_squares.fun, axes_of(batched))(columns, shift, weights), True
    if not batched[1]:
        return _weighted_squares(columns, shift, weights), True
    weights = weights if batched[2] else weights[None]
    shift = jnp.expand_dims(shift, range(1, weights.ndim - 1))
    shifted = weights.sum(axis=-1, keepdims=True) * shift**2
    total = _weighted_squares(columns, None, weights) + 2 * shift * inner(weights, columns)
    # These terms may cancel. Too low a diagonal only makes a residual look larger.
    eps = jnp.finfo(total.dtype).eps
    return jnp.maximum(total + (1 - 8 * eps) * shifted, eps**2 * shifted), True


def _squares_in_blocks(
    columns: jax.Array, shift: jax.Array | None, weights: jax.Array
) -> jax.Array:
    size, num_rows = columns.shape
    # XLA writes the squares out before it sums them, so a long column's are folded first.
    is_long = weights.ndim == 1 and num_rows > _CACHED // 4 and mesh_of(columns) is None
    length = -(-num_rows // 8) if is_long else num_rows
    block = min(size, max(_CACHED // length, 1 if weights.ndim == 1 else _LEAST_BLOCK))

    def sums(entries: jax.Array) -> jax.Array:
        if not is_long:
            return inner(entries**2, weights)
        folded = fold(lambda a, b: entries[:, a:b] ** 2 * weights[None, a:b], num_rows, length)
        return matmul(folded, jnp.ones(length, columns.dtype))  # as a `sum`, the fold is slow too

    def visit(index: Count, total: jax.Array) -> jax.Array:
        part = jax.tree.map(
            lambda a: jax.lax.dynamic_slice_in_dim(a, index * block, block), (columns, shift)
        )
        return jax.lax.dynamic_update_slice_in_dim(total, sums(_shifted(*part)), index * block, 0)

    total = varying(jnp.zeros((size, *weights.shape[:-1]), columns.dtype), (columns, weights))
    return jnp.moveaxis(jax.lax.fori_loop(0, -(-size // block), visit, total), 0, -1)


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class Plain(Dense):
    """For products alone. It has no shift and no sums, so it cannot be centred.

    A GPU cuts a sum over rows into equal parts, and would pad the matrix for that in every
    product. So its columns end in a few zeros.
    """

    num_rows: int = static()

    @classmethod
    def of(cls, rows: jax.Array) -> "Plain":
        absent: Any = None
        part = min(1 << (len(rows) // 64).bit_length(), 256)  # which adds at most 3%
        return cls(absent, absent, absent, padded(rows.T, 1 if mesh_of(rows) else part), len(rows))

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, self.columns.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        return self.columns.dtype

    def times(self, coef: jax.Array) -> jax.Array:
        return self._times(coef)[..., : self.num_rows]

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return batch_first(self._transposed_times(padded(rows, self.columns.shape[-1])))

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return super().weighted_squares(padded(weights, self.columns.shape[-1]))


@functools.partial(jax.jit, static_argnames=("dtype", "is_transposed"))
def as_dense(matrix: jax.Array, dtype: np.dtype, is_transposed: bool) -> Dense:
    rows = (matrix.T if is_transposed else matrix).astype(dtype)
    moments = _moments(jax.lax.stop_gradient(rows))
    mean = moments.origin + moments.mean
    shift = jnp.where(is_worth_shifting(mean, moments.variance, moments.least), mean, 0)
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
    # Only plain reductions leave sharded rows in place.
    origin = entries[0] if mesh_of(entries) is None else entries.max(axis=0)
    steps = entries - origin[None]

    def jointly() -> tuple[jax.Array, ...]:
        """On a CPU this is a single pass, with no temporary of the data's size."""
        return jax.lax.reduce(
            (steps, steps**2, sizes),
            (zero, zero, zero + jnp.inf),
            lambda a, b: (a[0] + b[0], a[1] + b[1], jax.lax.min(a[2], b[2])),
            (0,),
        )

    def apart() -> tuple[jax.Array, ...]:
        return steps.sum(axis=0), jnp.sum(steps**2, axis=0), sizes.min(axis=0)

    sums, squares, least = (
        apart() if mesh_of(entries) else by_device(cpu=jointly, accelerator=apart)
    )
    mean = sums / len(entries)
    return _Moments(origin, mean, jnp.abs(squares / len(entries) - mean**2), least)
