"""Input checks that raise where a value can be seen, and stay quiet where it is traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(name: str, value: Any) -> Any:
    """`value` as a NumPy or JAX array of real numbers, with no copy where it is one already."""
    if isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)  # type: ignore[assignment]
            if array.dtype.kind == "O":
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be an array of real numbers, but it cannot be read as one "
                f"({error}). Encode other values as numbers, and fill in missing ones."
            ) from None
    if array.dtype.kind not in "biufV":
        raise TypeError(
            f"`{name}` must hold real numbers, but its dtype is {array.dtype}. "
            "Encode other values as numbers."
        )
    return array


def require(name: str, value: Any, holds: Callable[[Any], Any], rule: str, remedy: str) -> None:
    """Raises unless `holds` is true of every entry of `value` that can be seen."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True):
            continue
        entries = np.asarray(leaf)
        good = np.asarray(holds(entries))
        if not good.all():
            found = entries[~good].flat[0] if good.shape == entries.shape else "none such"
            raise ValueError(f"`{name}` must be {rule}, but it holds {found}. {remedy}")


def require_finite(name: str, value: Any) -> None:
    require(name, value, np.isfinite, "finite", "Drop or replace the NaN and infinite entries.")


def require_nonnegative(name: str, value: Any) -> None:
    require(name, value, lambda v: v >= 0, "zero or more", "Pass a number that is not negative.")


def require_shape(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> None:
    if np.shape(value) != shape:
        raise ValueError(
            f"`{name}` has shape {np.shape(value)}, but it needs shape {shape}: {meaning}."
        )


def as_vector(name: str, values: Any, size: int, dtype: Any, meaning: str) -> jax.Array:
    """A finite vector, from a vector, a column, one number, or None for zeros."""
    array = as_numbers(name, 0.0 if values is None else values)
    if array.shape not in ((), (size, 1)):
        require_shape(name, array, (size,), f"an entry for each {meaning}")
    require_finite(name, array)
    return jnp.broadcast_to(jnp.array(array, dtype).ravel(), (size,))
