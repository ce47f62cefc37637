"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxscl.capture.internals import as_function, without_arrays
from jaxscl.linalg.meshes import on_mesh, varying
from jaxscl.linalg.trees import select

T = TypeVar("T")


@custom_vmap
def batch_max(number: jax.Array) -> jax.Array:
    """The largest `number` among the members of the enclosing `vmap` batches, or 0 of none."""
    return number


@batch_max.def_vmap
def _(size: int, batched: list[bool], number: jax.Array) -> tuple[jax.Array, bool]:
    largest = jnp.max(number, axis=0) if size else jnp.zeros(number.shape[1:], number.dtype)
    return batch_max(largest), False


any_member = batch_max  # of a condition


def batched_alike(tree: T) -> T:
    """The same tree, all in the batch if any of it is. `vmap` then traces a loop only once."""
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    batched = dict(zip(distinct, _batched_alike(list(distinct.values())), strict=True))
    return jax.tree.map(lambda leaf: batched[id(leaf)], tree)


def batch_first(array: jax.Array) -> jax.Array:
    """Under `vmap` a product may put the batch last, and all that follows would be transposed."""
    return _batched_alike([array])[0]


@custom_vmap
def _batched_alike(arrays: list[jax.Array]) -> list[jax.Array]:
    return arrays


@_batched_alike.def_vmap
def _(size: int, batched: list[Any], arrays: list[jax.Array]) -> tuple[Any, Any]:
    pairs = zip(arrays, batched[0], strict=True)
    arrays = [a if is_batched else jax.lax.broadcast(a, (size,)) for a, is_batched in pairs]
    return _batched_alike(arrays), [True] * len(arrays)


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. A batch skips the work when no member needs it.

    A plain `lax.cond` under `vmap` always runs both branches, and copies their data per member.
    """
    return if_any(condition, lambda: select(condition, compute(), otherwise), otherwise)


def if_any(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """As `when`, for a `compute` that itself gives `otherwise` where `condition` does not hold."""
    otherwise = varying(on_mesh(otherwise), condition)
    return jax.lax.cond(any_member(condition), compute, lambda: otherwise)


def in_turns(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, run for one member of a batch after another. Each pays only for its own work."""

    def run(*args: Any) -> T:
        # What `fun` closes over may be in the batch too, so all of it becomes an argument.
        closed, shapes = jax.make_jaxpr(lambda: fun(*args), return_shape=True)()
        results = sequential_vmap(as_function(without_arrays(closed)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results(*closed.consts))

    return run
