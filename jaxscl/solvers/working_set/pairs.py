"""The Gram matrix of sparse columns in float64, from the pairs of entries in each row."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl._types import Count
from jaxscl.backend.cpu.native import natively
from jaxscl.backend.loops import for_range, read, write
from jaxscl.backend.meshes import varying
from jaxscl.data.design import Design
from jaxscl.data.sparse import Sparse
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.working_set.columns import Columns

T = TypeVar("T")

_LONGEST_MEAN_ROW, _MOST_COLUMNS = 40, 4096
_CACHED_ROWS = 50_000  # with fewer, coordinate descent is faster if it can skip zeros


def suits_pairs(design: Design, penalty: FlatPenalty) -> bool:
    """Whether the matrix costs only a few passes. float32 sums would blur its soft directions."""
    if not isinstance(design, Sparse) or design.dtype != np.float64:
        return False
    (num_rows, size), num_entries = design.shape, design.values.size
    if num_rows < _CACHED_ROWS and any(part._can_take() for part in penalty.parts):
        return False
    is_narrow = sum(penalty.sizes) <= min(size, _MOST_COLUMNS) + 1  # and so of one output
    return is_narrow and size**2 <= num_entries <= _LONGEST_MEAN_ROW * num_rows


def gram(columns: Columns, count: Count, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
    """SᵀS for the first `count` columns, where S has its rows and columns scaled."""
    starts, entries = _sorted_by_row(columns, count, by_row, by_column)
    size = len(by_column)
    stride = size | 8  # at a power of two, all rows would compete for the same lines of a cache

    def add_row(i: Count, lower: jax.Array) -> jax.Array:
        stop = read(starts, i + 1)

        def add_pairs(first: Count, lower: jax.Array) -> jax.Array:
            a, j = _unpacked(read(entries, first))

            def add(second: Count, lower: jax.Array) -> jax.Array:
                b, k = _unpacked(read(entries, second))
                return write(lower, j * stride + k, read(lower, j * stride + k) + a * b)

            return for_range(first, stop, add, lower)

        return for_range(read(starts, i), stop, add_pairs, lower)

    zeros = varying(jnp.zeros(size * stride, jnp.float64), entries)
    lower = natively(functools.partial(for_range, 0, columns.num_rows, add_row), zeros)
    lower = lower.reshape(size, stride)[:, :size]
    return jnp.where(jnp.tri(size, dtype=bool), lower, lower.T)


def _sorted_by_row(
    columns: Columns, count: Count, by_row: jax.Array, by_column: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Where each row starts, and the entries, by a counting sort. A row's last column is first."""
    rows, values = columns.rows.ravel(), columns.values.ravel()

    def over_entries(visit: Callable[[Count, Count, T], T], state: T) -> T:
        def column(j: Count, state: T) -> T:
            return for_range(*columns.entries(j), functools.partial(visit, j), state)

        return natively(functools.partial(for_range, 0, count, column), varying(state, by_row))

    def row_of(entry: Count) -> jax.Array:  # padding goes to a spare one
        return lax.select(read(values, entry) != 0, read(rows, entry), np.uint32(len(by_row)))

    def tally(j: Count, entry: Count, lengths: jax.Array) -> jax.Array:
        return write(lengths, row_of(entry), read(lengths, row_of(entry)) + 1)

    def place(j: Count, entry: Count, old: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        i = row_of(entry)
        starts = write(old[0], i, read(old[0], i) - 1)
        value = read(values, entry) * read(by_column, j) * read(by_row, i)
        return starts, write(old[1], read(starts, i), _packed(value, j))

    stops = jnp.cumsum(over_entries(tally, jnp.zeros(len(by_row) + 1, "u4")), dtype="u4")
    return over_entries(place, (stops, lax.empty(len(rows), jnp.uint64)))


def _packed(value: jax.Array, column: Count) -> jax.Array:
    """In one word, which takes one write. Rounded entries still give a semidefinite matrix."""
    bits = lax.bitcast_convert_type(value.astype(jnp.float32), jnp.uint32)
    return bits.astype(jnp.uint64) << 32 | jnp.uint64(column)


def _unpacked(entry: jax.Array) -> tuple[jax.Array, jax.Array]:
    value = lax.bitcast_convert_type((entry >> 32).astype(jnp.uint32), jnp.float32)
    return value.astype(jnp.float64), entry.astype(jnp.uint32)
