"""A penalty's numbers, from the user's form to one for each coordinate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Data, PyTree
from jaxscl.data.checks import as_numbers
from jaxscl.linalg.trees import is_floating, size_of


def as_parameter(name: str, value: Data) -> Any:
    """A penalty's number, array or pytree of them, with floating leaves."""
    if type(value) is float:
        return value

    def is_array_like(node: PyTree) -> bool:
        return node is None or (isinstance(node, list) and _is_rectangular(node))

    def convert(leaf: Data) -> Data:
        if isinstance(leaf, int | float):
            return float(leaf)
        if leaf is None:
            raise TypeError(f"`{name}` must be a number or an array, but it is None.")
        array = as_numbers(name, leaf)
        if isinstance(array, np.ndarray):
            return array.astype(float)  # a copy, which later edits by the caller cannot reach
        return array if is_floating(array) else array.astype(float)

    return jax.tree.map(convert, value, is_leaf=is_array_like)


def _is_rectangular(items: list[object]) -> bool:
    return all(
        _is_rectangular(item) if isinstance(item, list) else np.isscalar(item) for item in items
    )


def spread(name: str, parameter: Any, like: PyTree) -> Any:
    """`parameter` as one number, or as one number for each entry of the flattened `like`."""
    if type(parameter) is float:
        return parameter
    leaves = jax.tree.leaves(like)
    if jax.tree_util.all_leaves([parameter]):
        if np.shape(parameter) == () or (np.shape(parameter), len(leaves)) == ((size_of(like),), 1):
            return parameter
        if isinstance(like, list) and np.shape(parameter) == (len(like),):
            parameter = list(parameter)
    elif isinstance(parameter, tuple) and jax.tree_util.all_leaves([like]):
        parameter = jnp.asarray(parameter)
    try:
        parts = jax.tree.leaves(jax.tree.broadcast(parameter, like))
        entries = [jnp.broadcast_to(a, np.shape(b)) for a, b in zip(parts, leaves, strict=True)]
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(np.shape, parameter)}, but the variable has shape "
            f"{jax.tree.map(np.shape, like)}. Pass one number, or one for each coordinate. "
            f"For one for each row of a matrix, such as each feature, pass `{name}[:, None]`."
        ) from None
    return jnp.concatenate([entry.ravel() for entry in entries])
