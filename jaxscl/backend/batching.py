"""Branches that stay branches under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxscl._types import Flag, PyTree
from jaxscl.backend.devices import by_device
from jaxscl.backend.jaxprs import closure_converted
from jaxscl.backend.meshes import on_mesh, varying
from jaxscl.backend.precision import cpu_precision

T = TypeVar("T")


@custom_vmap
def batch_max(number: jax.Array) -> jax.Array:
    """The largest `number` among the members of the enclosing `vmap` batches, or 0 of none."""
    return number


@batch_max.def_vmap
def _(size: int, batched: list[Any], number: jax.Array) -> tuple[jax.Array, bool]:
    largest = jnp.max(number, axis=0) if size else jnp.zeros(number.shape[1:], number.dtype)
    return batch_max(largest), False


any_member = batch_max  # of a condition


@custom_vmap
def batch_sum(values: jax.Array, shared: list[jax.Array]) -> jax.Array:
    """The sum over the members of those enclosing batches in which `shared` is the same for all."""
    return values


@batch_sum.def_vmap
def _(size: int, batched: list[Any], values: jax.Array, shared: PyTree) -> tuple[jax.Array, bool]:
    if any(batched[1]):
        return batch_sum(values, shared), batched[0]
    return batch_sum(values.sum(axis=0), shared), False


class Pooled:
    """A pytree of which a batch holds one copy, even in the state of a loop."""


def batched_alike(tree: T) -> T:
    """The same tree, all in the batch if any of it is. `vmap` then traces a loop only once."""
    leaves, structure = jax.tree.flatten(tree, lambda node: isinstance(node, Pooled))
    distinct = {id(leaf): leaf for leaf in leaves if not isinstance(leaf, Pooled)}
    batched = dict(zip(distinct, _batched_alike(list(distinct.values())), strict=True))
    return jax.tree.unflatten(structure, [batched.get(id(leaf), leaf) for leaf in leaves])


def batch_first(array: jax.Array) -> jax.Array:
    """Under `vmap` a product may put the batch last, and all that follows would be transposed."""
    return _batched_alike([array])[0]


@custom_vmap
def _batched_alike(arrays: list[jax.Array]) -> list[jax.Array]:
    return arrays


@_batched_alike.def_vmap
def _(size: int, batched: list[Any], arrays: list[jax.Array]) -> tuple[PyTree, PyTree]:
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


def sequentially(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, run for one member of a batch after another. Each pays only for its own work."""

    def run(*args: PyTree) -> T:
        converted, consts = closure_converted(lambda: fun(*args))
        return sequential_vmap(converted)(consts)

    return run


def unless_batched(alone: Callable[[], T], together: Callable[[], T]) -> T:
    """`alone()`, or `together()` if anything that they read is in a batch."""
    (one, own), (many, others) = closure_converted(alone), closure_converted(together)
    run = custom_vmap(lambda inputs: one(inputs[0]))

    @run.def_vmap
    def _(size: int, batched: list[Any], inputs: PyTree) -> tuple[PyTree, PyTree]:
        return _all_batched(jax.vmap(lambda inputs: many(inputs[1]), axes_of(batched))(inputs))

    return run((own, others))


def _all_batched(results: T) -> tuple[T, PyTree]:
    return results, jax.tree.map(lambda _: True, results)


def axes_of(batched: Sequence[PyTree]) -> tuple[PyTree, ...]:
    """The `in_axes` for the arguments of a `custom_vmap` rule."""
    return jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))


def by_batch(
    alone: Callable[[], T], together: Callable[[], T], shared: list[jax.Array], least: float
) -> T:
    """`together`, on an accelerator or for a batch of at least `least` members that have `shared`
    in common. Otherwise `alone`, for one member after another."""
    (one, own), (many, others) = map(closure_converted, (cpu_precision()(alone), together))
    return _chooser(lambda a: one(a[0]), lambda a: many(a[1]), least)((own, others, shared))


def is_batch(own: jax.Array, shared: list[jax.Array], least: float) -> jax.Array:
    """Whether `by_batch` would run `together`, for members that differ in the flag `own`."""
    return any_member(by_batch(lambda: own & False, lambda: own | True, shared, least))


def _chooser(alone: Callable[..., T], together: Callable[..., T], least: float) -> Callable[..., T]:
    """`vmap` tells of one batch at a time, so each leaves the choice open for the next."""

    @custom_vmap
    def run(inputs: PyTree) -> T:
        return (
            together(inputs) if least <= 1 else by_device(inputs, cpu=alone, accelerator=together)
        )

    @run.def_vmap
    def _(size: int, batched: list[Any], inputs: PyTree) -> tuple[PyTree, PyTree]:
        outer = _chooser(
            jax.vmap(sequential_vmap(alone), axes_of(batched)),
            jax.vmap(together, axes_of(batched)),
            least if any(batched[0][2]) else least / max(size, 1),
        )
        return _all_batched(outer(inputs))

    return run


def select(condition: Flag | np.bool_, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
