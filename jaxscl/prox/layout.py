"""How penalties are laid over a pytree of variables."""

from typing import Any

import jax
import numpy as np

from jaxscl._types import PyTree
from jaxscl.backend.devices import is_traced
from jaxscl.linalg.trees import LinearParams, size_of
from jaxscl.prox.base import Penalty
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.modulus import fit
from jaxscl.prox.operator import Operator
from jaxscl.prox.separable import Separable
from jaxscl.prox.user import custom


def lay_out(penalties: PyTree, like: PyTree, is_by_class: bool = False) -> FlatPenalty:
    """Fits a penalty, a bare prox, None, or a pytree of these, to the variable `like`.

    It `is_by_class` if its matrix has a row for each feature and a column for each class.
    """
    if isinstance(penalties, FlatPenalty):
        return penalties
    parts, sizes = zip(*_fit_blocks(penalties, like, is_by_class), strict=True)
    return FlatPenalty(parts, sizes)


def has_free_intercept(penalty: FlatPenalty, like: PyTree) -> bool:
    """Whether the variable `like` has an intercept, and that bears no penalty."""
    if not isinstance(like, LinearParams):
        return False
    last, size = penalty.parts[-1], penalty.sizes[-1]
    is_free = isinstance(last, Separable) and not jax.tree.leaves(last)
    return is_free and size >= size_of(like.intercept)


def _fit_blocks(penalties: Any, like: Any, is_by_class: bool) -> list[tuple[Operator, int]]:
    """Each block's fitted penalty, and its size."""
    is_one = callable(penalties) and not _is_tree_of_penalties(penalties, like)
    if is_one and isinstance(like, LinearParams):
        return _fit_blocks(penalties, like.coef, is_by_class) + _fit_blocks(
            None, like.intercept, False
        )
    if (size := size_of(like)) == 0:
        return []
    if penalties is None:
        return [(Separable(), size)]
    if is_one:
        penalty = penalties if isinstance(penalties, Penalty) else custom(penalties)
        if is_by_class:
            _require_one_reading(penalty, np.shape(like))
        return [(fit(penalty, like), size)]
    if jax.tree_util.all_leaves([penalties]):
        raise TypeError(
            f"`prox` must be a penalty, a function prox(v, step), None or a pytree of these, but "
            f"it holds a {type(penalties).__name__}. For an L1 penalty, pass `jaxscl.prox.l1(0.1)`."
        )
    structure: Any
    children, structure = jax.tree.flatten(penalties, is_leaf=lambda node: node is not penalties)
    try:
        blocks = structure.flatten_up_to(like)
    except ValueError:
        raise ValueError(
            f"`prox` has the structure {structure}, which is not a prefix of the variable's, "
            f"{jax.tree.structure(like)}. Give each part a penalty, or None."
        ) from None
    pairs = zip(children, blocks, strict=True)
    return [fitted for pair in pairs for fitted in _fit_blocks(*pair, is_by_class)]


def _require_one_reading(penalty: Penalty, shape: tuple[int, ...]) -> None:
    """Raises for a vector that may be meant for the features, but would fall on the classes."""
    if len(shape) != 2 or not shape[0] == shape[1] > 1:
        return
    for name, value in penalty._spread_parameters():
        is_stacked = isinstance(value, tuple) and len(value) > 0  # as `spread` reads a tuple
        own = (len(value), *np.shape(value[0])) if is_stacked else np.shape(value)
        if own == shape[:1] and (is_traced(value) or np.unique(np.asarray(value)).size > 1):
            raise ValueError(
                f"`{name}` has shape {own}, and this model has as many features as classes or "
                f"responses. Pass `{name}[:, None]` for one for each feature, or `{name}[None]` "
                "for one for each of those."
            )


def _is_tree_of_penalties(node: PyTree, like: PyTree) -> bool:
    """Whether a callable is a module that mirrors the variable, and not a prox."""
    if isinstance(node, Penalty) or type(node) is not type(like):
        return False
    # A prox of the variable's class, such as a `Partial`, would hold numbers, or nothing.
    parts = jax.tree.leaves(node, is_leaf=lambda part: part is None or isinstance(part, Penalty))
    return any(part is None or callable(part) for part in parts)
