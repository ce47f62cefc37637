"""Loops and sums that compile to few kernels, since a first call waits for each of them.

XLA makes a kernel for every sum and for every number that a loop carries, and repeats in each the
arithmetic that they share. A reduction of several operands is the one kernel with many results.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl.linalg.batching import any_member
from jaxscl.linalg.devices import by_device
from jaxscl.linalg.meshes import has_explicit_axes, mesh_of, on_mesh, varying
from jaxscl.linalg.trees import select

T = TypeVar("T")

_LONGEST_JOINT_SUM = 4096  # terms: it runs in order, which loses digits
_BLOCK = 128  # so a longer one is taken in blocks of this many
BURST = 4  # turns of a cheap loop that an accelerator takes before the host tests its bound


def totals(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each array along its first axis, all in one pass."""
    return survey(terms, ())


def maxima(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The largest entry of each vector, all in one pass. For booleans it is `any`."""
    return survey((), terms)


def survey(summed: Sequence[jax.Array], maximised: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    """`totals` of some arrays and then `maxima` of others, all in one pass."""
    terms = [*summed, *maximised]
    if has_explicit_axes() or mesh_of(terms):
        return (
            *(a.sum(axis=0, dtype=a.dtype) for a in summed),
            *(a.max(axis=0) for a in maximised),
        )
    if len(terms) == 1:  # alone, it would take three kernels
        return (lax.max(*survey([*summed] * 2, [*maximised] * 2)),)
    while len(terms[0]) > _LONGEST_JOINT_SUM:
        blocks = [_in_blocks(term, index < len(summed)) for index, term in enumerate(terms)]
        terms = list(_reduce(blocks, len(summed), axis=1))
    return _reduce(terms, len(summed))


def _in_blocks(term: jax.Array, is_summed: bool) -> jax.Array:
    filling = np.array(0 if is_summed or term.dtype == bool else -np.inf, term.dtype)
    padding = [(0, -len(term) % _BLOCK, 0)] + [(0, 0, 0)] * (term.ndim - 1)
    return lax.pad(term, filling, padding).reshape(-1, _BLOCK, *term.shape[1:])


def largest(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest entry of a vector and its index, in one pass."""

    def combine(left: Any, right: Any) -> tuple[jax.Array, ...]:
        return tuple(lax.select(right[0] > left[0], b, a) for a, b in zip(left, right, strict=True))

    firsts = np.array(-np.inf, values.dtype), np.int32(0)
    return lax.reduce((values, lax.iota(jnp.int32, len(values))), firsts, combine, (0,))


def anywhere(*masks: Any) -> jax.Array:
    """Whether any entry of any of the boolean pytrees is true."""
    leaves = [jnp.asarray(mask) for mask in jax.tree.leaves(masks)]
    is_short = [1 < mask.size <= _LONGEST_JOINT_SUM and mesh_of(mask) is None for mask in leaves]
    found = [
        maxima(mask.ravel())[0] if short else mask.any()
        for mask, short in zip(leaves, is_short, strict=True)
    ]
    return functools.reduce(jnp.logical_or, found, jnp.array(False))


def together(tree: T) -> T:
    """The same tree, with all its numbers computed by one kernel. Arrays are left as they are."""
    if has_explicit_axes():
        return tree
    leaves, structure = jax.tree.flatten(tree)
    numbers = iter(_together([leaf for leaf in leaves if not np.ndim(leaf)]))
    return jax.tree.unflatten(structure, [a if np.ndim(a) else next(numbers) for a in leaves])


@jax.jit
def _together(numbers: list[jax.Array]) -> tuple[jax.Array, ...]:
    # Each is summed with a zero. XLA would see through a sum of one term.
    pairs = [lax.pad(lax.broadcast(a, (1,)), np.zeros((), a.dtype), [(0, 1, 0)]) for a in numbers]
    return _reduce(pairs, len(pairs))


def _reduce(terms: list[jax.Array], num_summed: int, axis: int = 0) -> tuple[jax.Array, ...]:
    rules: list[tuple[Any, Any]] = [
        (lax.bitwise_or, 0)
        if term.dtype == bool
        else (lax.add, 0)
        if index < num_summed
        else (lax.max, -np.inf)
        for index, term in enumerate(terms)
    ]
    firsts = tuple(
        np.array(first, term.dtype) for (_, first), term in zip(rules, terms, strict=True)
    )

    def combine(left: Any, right: Any) -> tuple[jax.Array, ...]:
        return tuple(rule(a, b) for (rule, _), a, b in zip(rules, left, right, strict=True))

    return lax.reduce(tuple(terms), firsts, combine, (axis,))


def unmasked(is_live: jax.Array, new: T, old: T) -> T:
    """For a loop that leaves the results of its finished members as they are."""
    return new


def while_loop(
    goes_on: Callable[[T], Any],
    advance: Callable[[T], T],
    start: T,
    mask: Callable[..., T] = select,
    burst: int = 1,
) -> T:
    """As `lax.while_loop`. `mask(is_live, new, old)` holds a batch's finished members still.

    So a spare turn does no harm, and an accelerator takes `burst` of them for each wait.
    """
    start = varying(start, start)
    if has_explicit_axes():
        return lax.while_loop(goes_on, lambda old: on_mesh(advance(old)), on_mesh(start))

    def turn(carry: tuple[T, jax.Array]) -> tuple[T, jax.Array]:
        old, is_live = carry
        new = mask(is_live, advance(old), old)
        return together((new, goes_on(new)))

    # With all of the carry in the batch from the start, `vmap` need not search for that in rounds.
    start, is_live = together((start, goes_on(start)))
    first = select(is_live, start, start), is_live
    body = turn if burst == 1 else _in_bursts(turn, burst)
    return lax.while_loop(lambda carry: any_member(carry[1]), body, first)[0]


def _in_bursts(turn: Callable[[T], T], burst: int) -> Callable[[T], T]:
    once = jax.jit(turn)  # so that both devices share one trace

    def repeated(carry: T) -> T:
        return lax.scan(lambda carry, _: (once(carry), None), carry, length=burst)[0]

    return lambda carry: by_device(carry, cpu=once, accelerator=repeated)
