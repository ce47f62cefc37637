"""Some columns of a matrix, whose number is known only at run time. These loops suit a CPU.

There is a slot for each column that could be listed. Those beyond `count` hold columns of zeros,
which cost nothing.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl._types import Count
from jaxscl.backend.cpu.native import natively
from jaxscl.backend.loops import for_range, read, write
from jaxscl.backend.meshes import varying
from jaxscl.backend.sums import totals
from jaxscl.data.dense import Dense
from jaxscl.data.design import Design, each, fold, padded, square_beyond_shift
from jaxscl.data.sparse import Sparse
from jaxscl.data.stacked import Stacked
from jaxscl.linalg.trees import register_variant
from jaxscl.solvers.working_set import pairs
from jaxscl.solvers.working_set.columns import Columns

BLOCK = 8  # dense columns for each turn of a loop. A count is a multiple of it, or all the slots.
_SMALL_MATRIX = 128  # rows, whose product costs less than a loop over some
_CACHED = 2**16  # entries: with fewer, loops cost more than spare columns
_ADDED_AT_ONCE, _GRAM_BLOCK = 4, 16


def _cut(array: jax.Array, start: Count, size: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def dots(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """rows @ vector, for a loop that runs `natively`."""
    if rows.size > len(vector):
        return rows @ vector
    return totals(rows.ravel() * vector)[0].reshape(rows.shape[:-1])


def _combined(row: Callable[[Count], jax.Array], coef: jax.Array, count: Count) -> jax.Array:
    """The sum of coef[..., slot] · row(slot) over the first `count` slots."""
    coef, like = padded(coef, BLOCK).T, jax.eval_shape(row, np.uint32(0))

    def add(first: Count, total: jax.Array) -> jax.Array:
        for slot in (first + np.uint32(i) for i in range(_ADDED_AT_ONCE)):
            total += jnp.tensordot(read(coef, slot), row(slot), 0)
        return total

    zeros = varying(jnp.zeros((*coef.shape[1:], *like.shape), like.dtype), (coef, like))
    return natively(functools.partial(for_range, 0, count, add, step=_ADDED_AT_ONCE), zeros)


def times_listed(symmetric: jax.Array, d: jax.Array, design: Design) -> jax.Array:
    """symmetric @ d. The leading entries of d are for the slots of `design`, and zero if spare."""
    size = design.shape[1]
    if not isinstance(design, ListedDense) or size <= _SMALL_MATRIX:
        return symmetric @ d
    product = _combined(functools.partial(read, symmetric), d[:size], design.count)
    return product + d[size:] @ symmetric[size:] if len(d) > size else product


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class ListedDense(Design):
    columns: jax.Array  # all of Sᵀ
    features: jax.Array  # the column in each slot
    count: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], len(self.features)

    def column(self, slot: Count) -> jax.Array:
        return read(self.columns, read(self.features, slot)) + read(self.shift, slot)

    def _times(self, coef: jax.Array) -> jax.Array:
        features = padded(self.features, BLOCK)
        return _combined(lambda slot: read(self.columns, read(features, slot)), coef, self.count)

    def _by_column(self, entries: Callable[..., jax.Array], rows: jax.Array) -> jax.Array:
        """The sum over each column of entries(column, shift) · rows."""
        features, shift = padded(self.features, BLOCK), padded(self.shift, BLOCK)

        def visit(first: Count, sums: jax.Array) -> jax.Array:
            block = self.columns.at[_cut(features, first, BLOCK)].get(mode="promise_in_bounds")
            found = entries(block, _cut(shift, first, BLOCK)[:, None]) @ rows
            return lax.dynamic_update_slice_in_dim(sums, found, first, 0)

        def visit_one(slot: Count, sums: jax.Array) -> jax.Array:
            column = read(self.columns, read(features, slot))
            return write(sums, slot, dots(rows, entries(column, read(shift, slot))))

        sums = varying(jnp.zeros((len(features), *rows.shape[:-1]), self.dtype), (self, rows))
        if rows.ndim == 1:
            return for_range(0, self.count, visit, sums, BLOCK)[: self.shape[1]]
        # A product of two matrices would go to a library, which copies `rows` for each block.
        sums = natively(functools.partial(for_range, 0, self.count, visit_one), sums)
        return sums[: self.shape[1]].T

    def _transposed_times(self, rows: jax.Array) -> jax.Array:
        return self._by_column(lambda block, _: block, rows)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self._by_column(lambda block, shift: (block + shift) ** 2, weights)

    def _sketched_gram(self, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
        (num_rows, size), length, block = self.shape, self.sketch_length(), _GRAM_BLOCK
        num_blocks = size // block + 1

        def add_column(slot: Count, sketch: jax.Array) -> jax.Array:
            column = read(self.columns, read(self.features, slot))
            folded = fold(lambda a, b: column[a:b] * by_row[a:b], num_rows, length)
            folded = jnp.where(slot < self.count, read(by_column, slot) * folded, 0)
            return write(sketch, slot + 1, folded.astype(jnp.float32))

        # The column of ones goes first, so that the rows in use are one range.
        ones = fold(lambda a, b: by_row[a:b], num_rows, length).astype(jnp.float32)
        sketch = write(varying(lax.empty((num_blocks * block, length), jnp.float32), self), 0, ones)
        used = self.count // block + 1
        sketch = for_range(0, used * block - 1, add_column, sketch)

        def add_block(first: Count, gram: jax.Array) -> jax.Array:
            rows = _cut(sketch, first, block)

            # Products with one vector run as fast as a library's, and wake no other thread.
            def add_row(row: Count, gram: jax.Array) -> jax.Array:
                products = rows @ lax.optimization_barrier(read(sketch, row))
                return lax.dynamic_update_slice(gram, products[None], (row, first))

            return for_range(first, self.count + 1, add_row, gram)

        zeros = varying(jnp.zeros((len(sketch),) * 2, jnp.float32), sketch)
        lower = natively(lambda gram: for_range(0, self.count + 1, add_block, gram, block), zeros)
        gram = jnp.where(jnp.tri(len(lower), dtype=bool), lower, lower.T)
        return jnp.roll(gram[: size + 1, : size + 1], -1, (0, 1))


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class ListedSparse(Design):
    columns: Columns
    count: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.num_rows, len(self.shift)

    def _times(self, coef: jax.Array) -> jax.Array:
        def product(coef: jax.Array) -> jax.Array:
            def add(slot: Count, z: jax.Array) -> jax.Array:
                return self.columns.added_to(z, slot, read(coef, slot))

            zeros = varying(jnp.zeros(self.shape[0], self.dtype), (self, coef))
            return natively(functools.partial(for_range, 0, self.count, add), zeros)

        return each(product, coef)

    def _by_column(self, entry: Callable[..., jax.Array], rows: jax.Array) -> jax.Array:
        """The sum over each column of entry(value, shift) · rows."""

        def product(rows: jax.Array) -> jax.Array:
            def visit(slot: Count, sums: jax.Array) -> jax.Array:
                def term(row: Count, value: jax.Array) -> jax.Array:
                    return entry(value, read(self.shift, slot)) * read(rows, row)

                return write(sums, slot, self.columns.total(slot, term))

            zeros = varying(jnp.zeros_like(self.shift), rows)
            return natively(functools.partial(for_range, 0, self.count, visit), zeros)

        return each(product, rows)

    def _transposed_times(self, rows: jax.Array) -> jax.Array:
        return self._by_column(lambda value, _: value, rows)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self.with_shifted_zeros(self._by_column(square_beyond_shift, weights), weights)

    def sketch_length(self) -> int:
        return self.shape[0]

    def _sketched_gram(self, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
        by_ones = by_column * self._transposed_times(by_row**2)
        stored = pairs.gram(self.columns, self.count, by_row, by_column)
        return jnp.block([[stored, by_ones[:, None]], [by_ones[None], by_row @ by_row]])


def listed(design: Design, features: jax.Array, count: jax.Array) -> Design:
    """As `design.take`, but a large matrix stays in place."""
    if isinstance(design, Stacked):
        return design.of([listed(part, features, count) for part in design.parts])
    statistics = design.statistics_of(features, count)
    if isinstance(design, Sparse):
        bounds = design.starts.at[jnp.append(features, features + 1)].get(mode="promise_in_bounds")
        columns = Columns(design.rows, design.values, bounds, len(features), design.num_rows)
        return ListedSparse(*statistics, columns, count)
    if isinstance(design, Dense) and len(features) * design.shape[0] > _CACHED:
        return ListedDense(*statistics, design.columns, features, count)
    return design.take(features, count)


def num_used(design: Design) -> Count:
    """The number of columns, but for a list's spare slots."""
    if isinstance(design, Stacked):
        return num_used(design.parts[0])
    return (
        design.count
        if isinstance(design, ListedDense | ListedSparse)
        else np.uint32(design.shape[1])
    )


def columns_of(design: Sparse | ListedSparse) -> Columns:
    if isinstance(design, ListedSparse):
        return design.columns
    return Columns(design.rows, design.values, design.starts, 1, design.num_rows)
