"""Complex arrays as pairs of real ones, which is all that a solver sees."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Pair(NamedTuple):
    """A complex leaf of the variable."""

    real: Any
    imag: Any


def is_pair(node: Any) -> bool:
    return isinstance(node, Pair)


def has_pairs(tree: Any) -> bool:
    return any(map(is_pair, jax.tree.leaves(tree, is_leaf=is_pair)))


def is_complex(tree: Any) -> bool:
    return any(map(_is_complex, jax.tree.leaves(tree)))


def _is_complex(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return type(leaf) is complex or (is_array and jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def as_pairs(tree: Any) -> Any:
    if not is_complex(tree):
        return tree
    return jax.tree.map(lambda a: Pair(a.real, a.imag) if _is_complex(a) else a, tree)


def as_complex(tree: Any) -> Any:
    """The inverse of `as_pairs`."""
    if not has_pairs(tree):
        return tree
    return jax.tree.map(lambda a: jax.lax.complex(*a) if is_pair(a) else a, tree, is_leaf=is_pair)


def real_parts(tree: Any) -> Any:
    """A tree in the shape that the user knows."""
    return jax.tree.map(lambda a: a.real if is_pair(a) else a, tree, is_leaf=is_pair)
