"""Arrays on more than one device."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxscl._types import PyTree

T = TypeVar("T")


def mesh_of(tree: PyTree) -> jax.sharding.AbstractMesh | None:
    """The mesh that any leaf is laid out on, or None if all are on one device."""
    for leaf in jax.tree.leaves(tree):
        # `jax.typeof` is slow, but it is all that a tracer answers to.
        if isinstance(leaf, jax.core.Tracer) or _has_mesh(leaf):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.size > 1:
                return mesh
    return None


def _has_mesh(leaf: object) -> bool:
    return isinstance(getattr(leaf, "sharding", None), NamedSharding) and isinstance(
        leaf, jax.Array
    )


def with_automatic_axes(fun: Callable[..., T], *args: PyTree) -> T:
    """`fun(*args)`, with the compiler left to place the sums over sharded rows.

    On a mesh with explicit axes, a product over a sharded axis would otherwise be an error. The
    result is replicated.
    """
    mesh = mesh_of(args)
    if mesh is None or not mesh.explicit_axes:
        return fun(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fun, out_sharding=PartitionSpec())(*args)


def has_explicit_axes() -> bool:
    """Along those, `vmap` cannot batch a joint reduction, or an array that is off the mesh."""
    return bool(jax.sharding.get_abstract_mesh().explicit_axes)


def on_mesh(tree: T) -> T:
    """A loop or a branch cannot be batched along an explicit axis with constants off the mesh."""

    def place(leaf: jax.Array) -> jax.Array:
        is_off = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if is_off else leaf

    return jax.tree.map(place, tree) if has_explicit_axes() else tree


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying(tree: T, like: PyTree) -> T:
    """Inside `shard_map`, a type says along which axes a value varies. Loops, branches and
    derivatives need those to agree, so this gives the leaves every axis that `like` has."""
    if not is_in_shard_map():
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(like)))

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _varying_axes(leaf: object) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying
