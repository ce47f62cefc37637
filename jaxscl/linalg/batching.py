"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxscl.capture.tracing import full_precision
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


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. A batch skips the work when no member needs it.

    A plain `lax.cond` under `vmap` always runs both branches, and copies their data per member.
    """
    otherwise = varying(on_mesh(otherwise), condition)
    return jax.lax.cond(
        any_member(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def in_turns(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, run for one member of a batch after another, so that they share its temporaries."""

    def precisely(*args: Any) -> T:
        with full_precision():  # `vmap` traces it again, outside the caller's context
            return fun(*args)

    return sequential_vmap(precisely)
