"""How penalties are laid over a pytree of variables."""

from typing import Any

import jax

from jaxscl.linalg.trees import LinearParams, size_of
from jaxscl.prox.base import FlatPenalty, Penalty
from jaxscl.prox.separable import Separable
from jaxscl.prox.user import custom


def lay_out(penalties: Any, like: Any) -> FlatPenalty:
    """Fits a penalty, a bare prox, None, or a pytree of these, to the variable `like`."""
    if isinstance(penalties, FlatPenalty):
        return penalties
    parts, sizes = zip(*_fit_blocks(penalties, like), strict=True)
    return FlatPenalty(parts, sizes)


def has_free_intercept(penalty: FlatPenalty, like: Any) -> bool:
    """Whether the variable `like` has an intercept, and that bears no penalty."""
    if not isinstance(like, LinearParams):
        return False
    last, size = penalty.parts[-1], penalty.sizes[-1]
    is_free = isinstance(last, Separable) and not jax.tree.leaves(last)
    return is_free and size >= size_of(like.intercept)


def _fit_blocks(penalties: Any, like: Any) -> list[tuple[Penalty, int]]:
    """Each block's fitted penalty, and its size."""
    is_one = callable(penalties) and not _is_tree_of_penalties(penalties, like)
    if is_one and isinstance(like, LinearParams):
        return _fit_blocks(penalties, like.coef) + _fit_blocks(None, like.intercept)
    if (size := size_of(like)) == 0:
        return []
    if penalties is None:
        return [(Separable(), size)]
    if is_one:
        penalty = penalties if isinstance(penalties, Penalty) else custom(penalties)
        return [(penalty._fit(like), size)]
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
    return [pair for args in zip(children, blocks, strict=True) for pair in _fit_blocks(*args)]


def _is_tree_of_penalties(node: Any, like: Any) -> bool:
    """Whether a callable is a module that mirrors the variable, and not a prox."""
    if isinstance(node, Penalty) or type(node) is not type(like):
        return False
    # A prox of the variable's class, such as a `Partial`, would hold numbers, or nothing.
    parts = jax.tree.leaves(node, is_leaf=lambda part: part is None or isinstance(part, Penalty))
    return any(part is None or callable(part) for part in parts)
