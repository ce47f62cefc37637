"""Pytrees of variables."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxscl._types import PyTree
from jaxscl.backend.meshes import is_in_shard_map
from jaxscl.capture.tracing import Hoisted

T = TypeVar("T")


class LinearParams(NamedTuple):
    """The variable of a linear model with an intercept. A bare penalty covers `coef` alone."""

    coef: Any
    intercept: Any


def static(**options: Any) -> Any:
    """A dataclass field that is part of a pytree's structure, and not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def register_variant(cls: type[T]) -> type[T]:
    """Makes a pytree of a dataclass that another class can stand in for.

    With `register_dataclass`, classes with as many fields have equal structures. Only their hashes
    differ, so now and then `jit` would run the program that it compiled for the other class.
    """
    fields = [field for field in dataclasses.fields(cls) if field.init]  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    names = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[PyTree], Any]:
        structure = (cls, *(getattr(node, name) for name in fixed))
        return [getattr(node, name) for name in names], structure

    def flatten_with_keys(node: T) -> tuple[list[tuple[object, PyTree]], Hashable]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, names), children, strict=True)), structure

    def unflatten(structure: Any, children: Iterable[PyTree]) -> T:
        return cls(**dict(zip([*fixed, *names], [*structure[1:], *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def is_floating(leaf: object) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def cast_floats(tree: T, dtype: DTypeLike) -> T:
    """Casts the floating leaves. A user's function keeps the types that it was traced with."""

    def cast(leaf: PyTree) -> PyTree:
        keep = isinstance(leaf, Hoisted) or not is_floating(leaf)
        return leaf if keep else jnp.asarray(leaf, dtype)

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Hoisted))


def shapes_of(tree: PyTree) -> PyTree:
    """The tree's shapes and types without its values, with no weak types."""
    if is_in_shard_map():  # there a type also says along which axes a value varies
        return jax.tree.map(lambda a: a.update(weak_type=False), jax.eval_shape(lambda a: a, tree))
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), tree)


def unraveller(like: PyTree) -> Callable[[jax.Array], PyTree]:
    """The inverse of `ravel`, for trees shaped like `like`. Each leaf gets its own type back."""
    leaves, structure = jax.tree.flatten(shapes_of(like))
    ends = np.cumsum([leaf.size for leaf in leaves])

    def unravel(flat: jax.Array) -> PyTree:
        pieces = zip(jnp.split(flat, ends[:-1]) if leaves[1:] else [flat], leaves, strict=True)
        return jax.tree.unflatten(
            structure, [a.reshape(b.shape).astype(b.dtype) for a, b in pieces]
        )

    return unravel


def ravel(tree: PyTree) -> jax.Array:
    """All leaves in one vector, of the widest type among them."""
    dtype = flat_dtype(tree)
    return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)])


def permute(vector: jax.Array, order: np.ndarray) -> jax.Array:
    """vector[order]. A few runs are taken as slices, which keeps the indices out of the program."""
    runs = np.flatnonzero(np.diff(order) != 1) + 1
    if len(runs) > 8:
        return jnp.asarray(vector)[order]
    return jnp.concatenate([vector[run[0] : run[-1] + 1] for run in np.split(order, runs)])


def flat_dtype(tree: PyTree) -> np.dtype:
    return max(map(_dtype_of, jax.tree.leaves(tree)), key=lambda t: t.itemsize)


def _dtype_of(leaf: Any) -> np.dtype:
    """`jnp.result_type`, but several times faster for a NumPy array, such as a default start."""
    is_numpy = type(leaf) is np.ndarray
    return jax.dtypes.canonicalize_dtype(leaf.dtype) if is_numpy else jnp.result_type(leaf)


def size_of(tree: PyTree) -> int:
    if type(tree) is np.ndarray:
        return tree.size
    return sum([math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree)])
