"""Arrays on more than one device."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec


def mesh_of(tree: Any) -> Any:
    """The mesh that any leaf is laid out on, or None if all are on one device."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.size > 1), None)


def with_automatic_axes(fun: Callable[..., Any], *args: Any) -> Any:
    """`fun(*args)`, with the compiler left to place the sums over sharded rows.

    On a mesh with explicit axes, a product over a sharded axis would otherwise be an error. The
    result is replicated.
    """
    mesh = mesh_of(args)
    if mesh is None or not mesh.explicit_axes:
        return fun(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fun, out_sharding=PartitionSpec())(*args)
