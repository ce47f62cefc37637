"""Loops and sums that compile to few kernels, since a first call waits for each of them.

XLA makes a kernel for every sum and for every number that a loop carries, and repeats in each the
arithmetic that they share. A reduction of several operands is the one kernel with many results.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jaxscl.linalg.batching import any_member
from jaxscl.linalg.trees import select

T = TypeVar("T")

_LONGEST_FLOAT32_SUM = 2**14  # terms: a joint sum runs in order, which loses digits


def totals(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each array along its first axis, all in one pass."""
    if terms[0].dtype.itemsize < 8 and len(terms[0]) > _LONGEST_FLOAT32_SUM:
        return tuple(term.sum(axis=0) for term in terms)
    return _reduce(terms, 0, lax.add)


def maxima(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The largest entry of each vector, all in one pass."""
    return _reduce(terms, -np.inf, lax.max)


def together(tree: T) -> T:
    """The same tree, with all its numbers computed by one kernel. Arrays are left as they are."""
    leaves, structure = jax.tree.flatten(tree)
    places = [index for index, leaf in enumerate(leaves) if not np.ndim(leaf)]
    return jax.tree.unflatten(
        structure,
        (
            dict(enumerate(leaves))
            | dict(zip(places, _together([leaves[i] for i in places]), strict=True))
        ).values(),
    )


@jax.jit
def _together(numbers: list[jax.Array]) -> tuple[jax.Array, ...]:
    # Each is summed with a zero. XLA would see through a sum of one term.
    pairs = [lax.pad(lax.broadcast(a, (1,)), np.zeros((), a.dtype), [(0, 1, 0)]) for a in numbers]
    return _reduce(
        pairs, 0, lambda a, b: lax.bitwise_or(a, b) if a.dtype == bool else lax.add(a, b)
    )


def _reduce(terms: Any, first: Any, combine: Any) -> tuple[jax.Array, ...]:
    operands = (
        (*terms, *terms) if len(terms) == 1 else tuple(terms)
    )  # alone, it takes three kernels
    firsts = tuple(np.array(first, operand.dtype) for operand in operands)
    results = lax.reduce(operands, firsts, lambda a, b: tuple(map(combine, a, b)), (0,))
    return (lax.max(*results),) if len(terms) == 1 else results


def while_loop(goes_on: Callable[[T], Any], advance: Callable[[T], T], start: T) -> T:
    """As `lax.while_loop`. It masks the finished members of a batch itself, ahead of `together`."""

    def turn(carry: tuple[T, jax.Array]) -> tuple[T, jax.Array]:
        old, is_live = carry
        new = select(is_live, advance(old), old)
        return _on_mesh(together((new, goes_on(new))))

    # With all of the carry in the batch from the start, `vmap` need not search for that in rounds.
    start, is_live = together((start, goes_on(start)))
    first = _on_mesh((select(is_live, start, start), is_live))
    return lax.while_loop(lambda carry: any_member(carry[1]), turn, first)[0]


def _on_mesh(carry: T) -> T:
    """A loop cannot be batched along an explicit axis until all of its carry is on the mesh."""

    def place(leaf: Any) -> Any:
        is_off = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if is_off else leaf

    return jax.tree.map(place, carry) if jax.sharding.get_abstract_mesh().explicit_axes else carry
