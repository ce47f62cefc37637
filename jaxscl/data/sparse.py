"""A sparse data matrix, in a layout whose products compile to plain loops.

Each column is cut into chunks of a few entries, and its last chunk is padded with zeros. So a long
column costs no more padding than a short one. On a CPU, products go through the chunks a block at a
time, which keeps their temporaries small.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Count
from jaxscl.backend.devices import by_device, to_device
from jaxscl.backend.meshes import varying
from jaxscl.data.dense import Dense
from jaxscl.data.design import Design, each, fold, square_beyond_shift
from jaxscl.data.rounding import is_narrowed, is_worth_shifting, round_about_origin
from jaxscl.linalg.trees import register_variant, static

_BLOCK = 1024  # chunks
_IN_BOUNDS: Any = {"mode": "promise_in_bounds"}


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse(Design):
    rows: jax.Array  # (chunks, width)
    values: jax.Array  # (chunks, width)
    owners: jax.Array  # the column of each chunk
    starts: jax.Array  # the first chunk of each column, and the end of the last
    num_rows: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, self.shift.shape[-1]

    def _accumulate(
        self, add: Callable[..., jax.Array], total: jax.Array, operand: jax.Array
    ) -> jax.Array:
        """Calls `add(total, rows, values, owners)`, which reads `operand`, on each block."""
        block = min(_BLOCK, len(self.owners))

        def visit(total: jax.Array, arrays: list[jax.Array]) -> tuple[jax.Array, None]:
            return add(total, *arrays), None

        def in_blocks(total: jax.Array) -> jax.Array:
            arrays = self.rows, self.values, self.owners
            blocks = [a.reshape(-1, block, *a.shape[1:]) for a in arrays]
            return jax.lax.scan(visit, total, blocks)[0]

        def at_once(total: jax.Array) -> jax.Array:
            return add(total, self.rows, self.values, self.owners)

        if len(self.owners) == block:
            return at_once(total)
        return by_device(varying(total, (self, operand)), cpu=in_blocks, accelerator=at_once)

    def _scatter(self, coef: jax.Array, entry: Callable[..., jax.Array]) -> jax.Array:
        """The sum over each row of entry(value, coef)."""

        def add(
            total: jax.Array, rows: jax.Array, values: jax.Array, owners: jax.Array
        ) -> jax.Array:
            terms = entry(values, coef.at[owners].get(**_IN_BOUNDS)[:, None])
            return total.at[rows.ravel()].add(terms.ravel(), **_IN_BOUNDS)

        return self._accumulate(add, jnp.zeros(self.num_rows, self.dtype), coef)

    def _gather(self, vector: jax.Array, entry: Callable[..., jax.Array]) -> jax.Array:
        """The sum over each column of entry(value, shift) · vector."""

        def add(
            total: jax.Array, rows: jax.Array, values: jax.Array, owners: jax.Array
        ) -> jax.Array:
            shift = self.shift.at[owners].get(**_IN_BOUNDS)
            # Written out, this is one fused loop. As a `sum` along an axis it is far slower.
            terms = [
                entry(values[:, i], shift) * vector.at[rows[:, i]].get(**_IN_BOUNDS)
                for i in range(rows.shape[1])
            ]
            sums = sum(terms[1:], terms[0])
            return total.at[owners].add(sums, indices_are_sorted=True, **_IN_BOUNDS)

        return self._accumulate(add, jnp.zeros_like(self.shift), vector)

    def _times(self, coef: jax.Array) -> jax.Array:
        return each(lambda coef: self._scatter(coef, jnp.multiply), coef)

    def _transposed_times(self, rows: jax.Array) -> jax.Array:
        return each(lambda rows: self._gather(rows, lambda value, _: value), rows)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        stored = each(lambda weights: self._gather(weights, square_beyond_shift), weights)
        return self.with_shifted_zeros(stored, weights)

    def written_out(self) -> jax.Array:
        shifts = jnp.broadcast_to(self.shift[:, None], self.shape[::-1])
        return shifts.at[self.owners[:, None], self.rows].add(self.values, **_IN_BOUNDS)

    def squared_row_norms(self) -> jax.Array:
        norms = self._scatter(self.shift, square_beyond_shift) + self.shift @ self.shift
        return jax.lax.stop_gradient(jnp.maximum(norms, 0))

    def norm(self) -> jax.Array:
        # ‖S‖₂² ≤ ‖S‖₁ ‖S‖∞, and the shift adds a matrix of rank one.
        by_row = self._scatter(self.shift, lambda value, _: jnp.abs(value))
        by_column = self._gather(jnp.ones_like(by_row), lambda value, _: jnp.abs(value))
        stored = jnp.sqrt(jnp.minimum(by_row.max() * by_column.max(), self.squares.sum()))
        return jax.lax.stop_gradient(stored + jnp.sqrt(self.num_rows * self.shift @ self.shift))

    def take(self, features: jax.Array, count: Count) -> Design:
        size = len(features)
        slots = jax.lax.iota(jnp.int32, size)
        places = jnp.full(self.shape[1], size, jnp.int32)  # beyond the block, and so dropped
        places = places.at[features].set(jnp.where(slots < count, slots, size))[self.owners]
        block = jnp.zeros((size, self.num_rows), self.dtype)
        block = block.at[places[:, None], self.rows].add(self.values, mode="drop")
        return Dense(*self.statistics_of(features, count), block)

    def has_cheap_gram(self, size: int) -> bool:
        return size**2 * self.sketch_length() <= 120 * self.values.size and size <= 512

    def _sketch(self, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
        length = self.sketch_length()

        def add(
            total: jax.Array, rows: jax.Array, values: jax.Array, owners: jax.Array
        ) -> jax.Array:
            terms = values * by_row.at[rows].get(**_IN_BOUNDS)
            terms *= by_column.at[owners].get(**_IN_BOUNDS)[:, None]
            places = owners[:, None] * length + rows % length
            return total.at[places].add(terms.astype(jnp.float32), **_IN_BOUNDS)

        ones = fold(lambda a, b: by_row[a:b], self.num_rows, length).astype(jnp.float32)
        empty = jnp.zeros((self.shape[1] + 1) * length, jnp.float32)
        return self._accumulate(add, empty, by_row).reshape(-1, length).at[-1].set(ones)


def _padded_length(num_chunks: int) -> int:
    """Whole blocks, or a round size below one, so that like matrices share a program."""
    unit = _BLOCK if num_chunks > _BLOCK else 64
    return max(-(-num_chunks // unit), 1) * unit


def from_scipy(matrix: Any, dtype: np.dtype) -> Sparse:
    """The caller's arrays are only read."""
    matrix = matrix.tocsc()
    matrix = type(matrix)(matrix)  # which forgets what SciPy had noted of the entries' order
    if not is_narrowed(matrix.dtype, dtype):
        matrix = matrix.astype(dtype, copy=False)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    (num_rows, size), counts = matrix.shape, np.diff(matrix.indptr).astype(np.int64)
    # A column with no gaps can lose a large mean, as in a dense matrix, and add no entry.
    shift, data = np.zeros(size, dtype), matrix.data.astype(dtype, copy=False)
    if len(full := np.flatnonzero(counts == num_rows)):
        places = matrix.indptr[full, None] + np.arange(num_rows)
        entries, origin = round_about_origin(matrix.data[places].T, dtype)
        entries = entries.T
        mean = entries[:, 0] + np.mean(entries - entries[:, :1], axis=1)
        least = np.where(entries == 0, np.inf, np.abs(entries)).min(axis=1)
        shift[full] = np.where(is_worth_shifting(mean, entries.var(axis=1), least), mean, 0)
        data = data.copy()
        data[places] = entries - shift[full, None]
        if origin is not None:
            shift[full] += origin.astype(dtype)

    width = next(w for w in (8, 4, 2, 1) if (-counts % w).sum() <= 0.4 * matrix.nnz)
    chunks = -(-counts // width)
    length = _padded_length(chunks.sum())
    starts = np.append(0, np.cumsum(chunks)).astype(np.int32)
    # A mask places the entries in one pass, where a list of their places would take three.
    gaps = chunks * width - counts
    is_entry = np.repeat(np.tile([True, False], size), np.column_stack([counts, gaps]).ravel())
    rows, values = np.zeros(length * width, np.uint32), np.zeros(length * width, dtype)
    rows[: len(is_entry)][is_entry], values[: len(is_entry)][is_entry] = matrix.indices, data
    owners = np.full(length, size - 1, np.uint32)
    owners[: chunks.sum()] = np.repeat(np.arange(size, dtype=np.uint32), chunks)
    sums, squares = np.zeros((2, size), dtype)
    firsts = matrix.indptr[:-1][counts > 0]
    with np.errstate(over="ignore", invalid="ignore"):  # the caller checks that they are finite
        sums[counts > 0], squares[counts > 0] = (
            np.add.reduceat(a, firsts) for a in (data, data**2)
        )
    arrays: Any = (
        shift,
        sums,
        squares,
        rows.reshape(-1, width),
        values.reshape(-1, width),
        owners,
        starts,
    )
    return Sparse(*to_device(arrays), num_rows=num_rows)  # type: ignore[misc]


def from_traced(matrix: Any, dtype: np.dtype) -> Sparse:
    """From a BCOO with indices in range. They cannot be counted, so each column may be padded."""
    (num_rows, size), count = matrix.shape, matrix.nse
    width = next(w for w in (8, 4, 2, 1) if size * (w - 1) <= count)
    length = _padded_length((count + size * (width - 1)) // width)
    rows, columns = matrix.indices.T.astype(jnp.int32)
    order = _by_column(rows, columns, matrix.shape)
    rows, columns, data = rows[order], columns[order], matrix.data.astype(dtype)[order]
    is_new = (jnp.diff(columns, prepend=-1) != 0) | (jnp.diff(rows, prepend=-1) != 0)
    counts = jnp.zeros(size, jnp.int32).at[columns].add(is_new.astype(jnp.int32))
    chunks = -(-counts // width)
    starts = jnp.cumulative_sum(chunks, include_initial=True, dtype=jnp.int32)
    padding = starts[:-1] * width - (jnp.cumsum(counts, dtype=jnp.int32) - counts)
    places = jnp.cumsum(is_new, dtype=jnp.int32) - 1 + padding[columns]
    rows, values = (
        a.reshape(length, width)
        for a in (
            jnp.zeros(length * width, jnp.uint32).at[places].set(rows.astype(jnp.uint32)),
            jnp.zeros(length * width, dtype).at[places].add(data),
        )
    )
    owners = jnp.repeat(jnp.arange(size, dtype=jnp.uint32), chunks, total_repeat_length=length)
    zeros = jnp.zeros(size, dtype)
    stored = Sparse(zeros, zeros, zeros, rows, values, owners, starts, num_rows)
    return dataclasses.replace(stored, **_statistics(jax.lax.stop_gradient(stored)))


def _by_column(rows: jax.Array, columns: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """The order of the entries. XLA sorts one array of integers ten times as fast as several."""
    count, widest = len(rows), jax.dtypes.canonicalize_dtype(np.int64)
    if not 0 < (shape[0] + 1) * (shape[1] + 1) * count < np.iinfo(widest).max:
        return jnp.lexsort((rows, columns))
    keys = columns.astype(widest) * (shape[0] + 1) + rows.astype(widest)
    return jnp.sort(keys * count + jnp.arange(count, dtype=widest)) % count


@jax.jit
def _statistics(matrix: Sparse) -> dict[str, jax.Array]:
    return {
        name: jnp.zeros_like(matrix.shift).at[matrix.owners].add(sum(matrix.values.T**power))
        for name, power in (("sums", 1), ("squares", 2))
    }
