"""The one cache of compiled programs."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax

from jaxscl._types import PyTree
from jaxscl.backend.devices import uploaded

T = TypeVar("T")


def run_compiled(fun: Callable[..., T], *inputs: PyTree, **statics: Hashable) -> T:
    """`fun(*inputs, **statics)` under `jit`. `fun` is part of the key, so it is no closure."""
    leaves, structure = jax.tree.flatten(inputs)
    return compiled(fun, structure, **statics)(*uploaded(leaves))


@functools.lru_cache(maxsize=32)
def compiled(
    fun: Callable[..., T], structure: jax.tree_util.PyTreeDef, **statics: Hashable
) -> Callable[..., T]:
    """A `jit` for each structure, so that programs for losses long gone are freed with it."""

    def program(*leaves: jax.Array) -> T:
        return fun(*jax.tree.unflatten(structure, leaves), **statics)

    program.__name__ = f"jaxscl_{fun.__name__.lstrip('_')}"  # as profiles and logs show it
    return jax.jit(program)
