"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxscl.linalg.trees import select

T = TypeVar("T")


@custom_vmap
def any_member(condition: jax.Array) -> jax.Array:
    """Whether `condition` holds for any member of the enclosing `vmap` batches."""
    return condition


@any_member.def_vmap
def _(size: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return any_member(jnp.any(condition)), False


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. A batch skips the work when no member needs it.

    A plain `lax.cond` under `vmap` always runs both branches, and copies their data per member.
    """
    return jax.lax.cond(
        any_member(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )
