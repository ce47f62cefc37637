"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxscl.linalg.trees import select

T = TypeVar("T")


@custom_vmap
def batch_max(number: jax.Array) -> jax.Array:
    """The largest `number` among the members of the enclosing `vmap` batches."""
    return number


@batch_max.def_vmap
def _(size: int, batched: list[bool], number: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(jnp.max(number)), False


any_member = batch_max  # of a condition


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. A batch skips the work when no member needs it.

    A plain `lax.cond` under `vmap` always runs both branches, and copies their data per member.
    """
    return jax.lax.cond(
        any_member(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )
