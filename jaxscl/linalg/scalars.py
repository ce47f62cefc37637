"""Loops over single numbers, which XLA runs as native code on a CPU while they stay small."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

_ONE = np.uint32(1)


def natively(loop: Callable[[T], T], start: T) -> T:
    """Asks for native code for a loop of scalars that XLA would think too large. It is a hint."""
    leaves, structure = jax.tree.flatten(jax.jit(loop)(start))
    leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, leaves)


def read(array: Any, index: Any) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: jax.Array, index: Any, value: Any) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def listed(mask: jax.Array) -> tuple[jax.Array, Any]:
    """Where `mask` holds, and how often. `jnp.nonzero` takes many times as long."""

    def append(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, places, count = carry
        return index + _ONE, write(places, count, index), count + read(mask, index).astype("u4")

    first = np.uint32(0), jnp.zeros(len(mask), jnp.uint32), np.uint32(0)
    return lax.while_loop(lambda carry: carry[0] < len(mask), append, first)[1:]


class Columns(NamedTuple):
    """Sparse columns, one at a time."""

    rows: jax.Array
    values: jax.Array
    starts: jax.Array

    def weighted_sums(self, j: jax.Array, weights: jax.Array, vector: jax.Array) -> tuple[Any, ...]:
        """Σ weights·column times each of: `vector`, the column, and one."""
        stop = read(self.starts, j + _ONE)

        def add(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            entry, dot, squares, mass = carry
            row, value = read(self.rows, entry), read(self.values, entry)
            term = read(weights, row) * value
            return entry + _ONE, dot + term * read(vector, row), squares + term * value, mass + term

        first = read(self.starts, j), *[jnp.zeros((), vector.dtype)] * 3
        return lax.while_loop(lambda carry: carry[0] < stop, add, first)[1:]

    def added_to(self, vector: jax.Array, j: jax.Array, factor: jax.Array) -> jax.Array:
        start, stop = read(self.starts, j), read(self.starts, j + _ONE)

        def add(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            entry, vector = carry
            row, change = read(self.rows, entry), factor * read(self.values, entry)
            return entry + _ONE, write(vector, row, read(vector, row) + change)

        first = lax.select(factor != 0, start, stop), vector
        return lax.while_loop(lambda carry: carry[0] < stop, add, first)[1]
