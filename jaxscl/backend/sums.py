"""Several sums in one pass. Each pass is a kernel, to be compiled and launched."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl._types import Flag, PyTree
from jaxscl.backend.cpu.sums import in_one_kernel
from jaxscl.backend.jaxprs import Arrays
from jaxscl.backend.meshes import has_explicit_axes, mesh_of

_LONGEST_JOINT_SUM = 2048  # terms: it runs in order, which is slow and loses digits
_FOLDS = (8, 10, 12, 9, 14, 7, 6, 5, 11, 13, 4)  # so a longer one is first cut into such parts


def totals(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each array along its first axis, all in one pass."""
    return survey(terms, ())


def maxima(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The largest entry of each vector, all in one pass. For booleans it is `any`."""
    return survey((), terms)


def survey(summed: Sequence[jax.Array], maximised: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    """`totals` of some arrays and then `maxima` of others, all in one pass."""
    if has_explicit_axes() or mesh_of([*summed, *maximised]):
        return (
            *(a.sum(axis=0, dtype=a.dtype) for a in summed),
            *(a.max(axis=0) for a in maximised),
        )
    return in_one_kernel(_survey, summed, maximised)


@jax.jit
def _survey(summed: Sequence[jax.Array], maximised: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    terms = [*summed, *maximised]
    # Each entry of a folded sum is like the others, so there the errors of a long run add up.
    longest = (
        _LONGEST_JOINT_SUM if len(terms[0]) <= 16 * _LONGEST_JOINT_SUM else _LONGEST_JOINT_SUM // 8
    )
    while len(terms[0]) > longest:
        # A few long rows. XLA combines those in vector registers, unless it has to pad them.
        size = len(terms[0])
        count = next((count for count in _FOLDS if size % count == 0), _FOLDS[0])
        even = size - size % count
        rows = _reduce([a[:even].reshape(count, -1, *a.shape[1:]) for a in terms], len(summed))
        pairs = zip(rows, terms, strict=True)
        terms = [row if even == size else lax.concatenate([row, a[even:]], 0) for row, a in pairs]
    return _reduce(terms, len(summed))


def _reduce(terms: list[jax.Array], num_summed: int) -> tuple[jax.Array, ...]:
    kinds = [(term.dtype, index < num_summed) for index, term in enumerate(terms)]
    rules = [lax.bitwise_or if t.kind == "b" else lax.add if adds else lax.max for t, adds in kinds]

    def combine(left: Arrays, right: Arrays) -> tuple[jax.Array, ...]:
        return tuple(rule(a, b) for rule, a, b in zip(rules, left, right, strict=True))

    return lax.reduce(tuple(terms), tuple(_identity(*kind) for kind in kinds), combine, (0,))


def _identity(dtype: np.dtype, is_summed: bool) -> np.ndarray:
    if is_summed or dtype.kind == "b":
        return np.zeros((), dtype)
    return np.array(-np.inf if dtype.kind == "f" else np.iinfo(dtype).min, dtype)


def largest(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest entry of a vector and its index, in one pass."""

    def combine(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        return tuple(lax.select(right[0] > left[0], b, a) for a, b in zip(left, right, strict=True))

    firsts = np.array(-np.inf, values.dtype), np.int32(0)
    return lax.reduce((values, lax.iota(jnp.int32, len(values))), firsts, combine, (0,))


def either(*findings: Flag) -> Any:
    """Their `or`, which spends no operation on one that is plainly False."""
    found: list[Flag] = [a for a in findings if a is not False]
    return functools.reduce(jnp.logical_or, found) if found else False


def anywhere(*masks: PyTree) -> jax.Array:
    """Whether any entry of any of the boolean pytrees is true."""
    found = [jnp.any(mask) for mask in jax.tree.leaves(masks) if mask is not False]
    return functools.reduce(jnp.logical_or, found) if found else jnp.array(False)
