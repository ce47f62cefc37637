"""The way onto a device, and the one place where a CPU and an accelerator get different kernels."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxscl._types import Data, PyTree

T = TypeVar("T")

_SMALL = 2**16  # entries, whose copy costs less than `device_put`'s own work
_REMEMBERED = 2**12  # entries
_copy = jax.jit(lambda arrays: arrays)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_visible(leaf: object) -> bool:
    """Whether this process can read all of the entries."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.is_fully_addressable


def to_device(arrays: T) -> T:
    """As `jax.device_put`, for NumPy arrays that nobody else holds."""
    is_small = all(array.size <= _SMALL for array in jax.tree.leaves(arrays))
    return _copy(arrays) if is_small else jax.device_put(arrays)


def placed_like(source: PyTree, tree: T) -> T:
    """On the device to which an array of `source` is committed, if one is."""
    for leaf in jax.tree.leaves(source):
        if not is_traced(leaf) and getattr(leaf, "committed", False) and len(leaf.devices()) == 1:
            return jax.device_put(tree, *leaf.devices())
    return tree


def uploaded(leaves: list[object]) -> list[object]:
    """With the small values that are on the host, such as `tol`, beside data that is not.

    Each is uploaded once, and explicitly, so that a call passes `jax.transfer_guard`.
    """
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if not arrays or is_traced(arrays) or len(arrays[0].devices()) > 1:
        return leaves
    place = arrays[0].devices().pop(), jax.dtypes.canonicalize_dtype(float)

    def upload(leaf: object) -> object:
        if type(leaf) in (bool, int, float):
            return _upload(leaf, place)
        if isinstance(leaf, np.ndarray | np.generic) and leaf.size <= _REMEMBERED:
            return _upload((leaf.tobytes(), leaf.dtype, leaf.shape), place)
        return leaf

    return list(map(upload, leaves))


@functools.lru_cache(maxsize=256, typed=True)
def _upload(value: Data, place: tuple[object, np.dtype]) -> jax.Array:
    """It is not committed to its device, so it follows any data that are."""
    value = np.frombuffer(*value[:2]).reshape(value[2]) if isinstance(value, tuple) else value
    with jax.ensure_compile_time_eval(), jax.default_device(place[0]):
        return jax.device_put(value)


def read_back(array: object) -> np.ndarray:
    """As `jax.device_get`, which takes several times as long."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(array)


def by_device(*args: PyTree, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Both are traced, and lowering keeps one. So an export from a CPU suits its target.

    A CPU wants pieces that fit its cache. An accelerator pays for each kernel that it launches.
    """
    return jax.lax.platform_dependent(*args, cpu=cpu, default=accelerator)
