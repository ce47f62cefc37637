"""Complex arrays as pairs of real ones, which is all that a solver sees."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, PyTree


class Pair(NamedTuple):
    """A complex leaf of the variable."""

    real: Array
    imag: Array


def is_pair(node: PyTree) -> bool:
    return isinstance(node, Pair)


def has_pairs(tree: PyTree) -> bool:
    return any(map(is_pair, jax.tree.leaves(tree, is_leaf=is_pair)))


def is_complex(tree: PyTree) -> bool:
    return any(map(_is_complex, jax.tree.leaves(tree)))


def _is_complex(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return type(leaf) is complex or (is_array and jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def as_pairs(tree: PyTree) -> PyTree:
    if not is_complex(tree):
        return tree
    return jax.tree.map(lambda a: Pair(a.real, a.imag) if _is_complex(a) else a, tree)


def as_complex(tree: PyTree) -> PyTree:
    """The inverse of `as_pairs`."""
    if not has_pairs(tree):
        return tree
    return jax.tree.map(lambda a: jax.lax.complex(*a) if is_pair(a) else a, tree, is_leaf=is_pair)


def real_parts(tree: PyTree) -> PyTree:
    """A tree in the shape that the user knows."""
    return jax.tree.map(lambda a: a.real if is_pair(a) else a, tree, is_leaf=is_pair)
