"""Sparse columns, visited an entry at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl._types import Count
from jaxscl.backend.batching import any_member
from jaxscl.backend.cpu.native import natively
from jaxscl.backend.loops import for_range, read, write
from jaxscl.backend.meshes import varying
from jaxscl.linalg.trees import static


def chosen_first(mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """All places, with those where `mask` holds first, and their number. A sort is far slower."""

    def place(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (places, count), holds = state, read(mask, index)
        slot = lax.select(holds, count, np.uint32(len(mask) - 1) - (index - count))
        return write(places, slot, index), count + holds.astype("u4")

    first = varying((jnp.zeros(len(mask), jnp.uint32), np.uint32(0)), mask)
    return natively(functools.partial(for_range, 0, len(mask), place), first)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Columns:
    """Sparse columns, one at a time. Each is a range of chunks. One beyond the last is empty."""

    rows: jax.Array  # (chunks, width)
    values: jax.Array
    bounds: jax.Array  # column j has the chunks from bounds[j] up to bounds[j + gap]
    gap: int = static()
    num_rows: int = static()

    def _range(self, j: Count) -> tuple[jax.Array, jax.Array]:
        start, stop = (read(self.bounds, i).astype(jnp.uint32) for i in (j, j + self.gap))
        return lax.select(j < len(self.bounds) - self.gap, start, stop), stop

    def entries(self, j: Count) -> tuple[jax.Array, jax.Array]:
        """The range of column j in the flattened arrays."""
        start, stop = self._range(j)
        return self.rows.shape[1] * start, self.rows.shape[1] * stop

    def total(self, j: Count, term: Callable[[jax.Array, jax.Array], jax.Array]) -> jax.Array:
        """The sum of term(row, value) over column j."""
        term = jax.jit(term)

        def add(chunk: jax.Array, total: jax.Array) -> jax.Array:
            terms = list(map(term, read(self.rows, chunk), read(self.values, chunk)))
            while len(terms) > 1:  # in pairs, so that the additions need not wait for each other
                terms = list(map(lax.add, terms[::2], terms[1::2]))
            return total + terms[0]

        like = term.eval_shape(np.uint32(0), np.zeros((), self.values.dtype))
        zero: Any = np.zeros(like.shape, like.dtype)
        return for_range(*self._range(j), add, zero)

    def added_to(
        self, vector: jax.Array, j: Count, factor: jax.Array, weights: jax.Array | None = None
    ) -> jax.Array:
        """vector + factor · weights · column j."""
        rows, values = self.rows.ravel(), self.values.ravel()

        def add(entry: jax.Array, vector: jax.Array) -> jax.Array:
            row, change = read(rows, entry), factor * read(values, entry)
            change = change if weights is None else change * read(weights, row)
            return write(vector, row, read(vector, row) + change)

        start, stop = self.entries(j)
        return for_range(lax.select(any_member(factor != 0), start, stop), stop, add, vector)
