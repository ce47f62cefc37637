"""The way onto a device, and the one place where a CPU and an accelerator get different kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxscl._checks import is_traced

T = TypeVar("T")

_SMALL = 2**16  # entries, whose copy costs less than `device_put`'s own work
_REMEMBERED = 2**12  # entries
_copy = jax.jit(lambda arrays: arrays)


def to_device(arrays: T) -> T:
    """As `jax.device_put`, for NumPy arrays that nobody else holds."""
    is_small = all(array.size <= _SMALL for array in jax.tree.leaves(arrays))
    return _copy(arrays) if is_small else jax.device_put(arrays)


def placed_like(source: Any, tree: T) -> T:
    """On the device to which an array of `source` is committed, if one is."""
    for leaf in jax.tree.leaves(source):
        if not is_traced(leaf) and getattr(leaf, "committed", False) and len(leaf.devices()) == 1:
            return jax.device_put(tree, *leaf.devices())
    return tree


def uploaded(leaves: list[Any]) -> list[Any]:
    """With the small values that are on the host, such as `tol`, beside data that is not.

    Each is uploaded once, and explicitly, so that a call passes `jax.transfer_guard`.
    """
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if not arrays or is_traced(arrays) or not all(isinstance(a.device, jax.Device) for a in arrays):
        return leaves
    place = next((a.device for a in arrays if a.committed), None), arrays[0].device

    def upload(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or np.size(leaf) > _REMEMBERED:
            return leaf
        array = np.asarray(leaf)
        is_weak = type(leaf) in (bool, int, float, complex)
        dtypes = array.dtype, jax.dtypes.canonicalize_dtype(array.dtype)
        return _upload(array.tobytes(), array.shape, dtypes, is_weak, place)

    return list(map(upload, leaves))


@functools.lru_cache(maxsize=256)
def _upload(content: bytes, shape: Any, dtypes: Any, is_weak: bool, place: Any) -> jax.Array:
    array = np.frombuffer(content, dtypes[0]).reshape(shape)
    with jax.ensure_compile_time_eval(), jax.default_device(place[1]):
        return jax.device_put(array.item() if is_weak else array, place[0])


def by_device(*args: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Both are traced, and lowering keeps one. So an export from a CPU suits its target.

    A CPU wants pieces that fit its cache. An accelerator pays for each kernel that it launches.
    """
    return jax.lax.platform_dependent(*args, cpu=cpu, default=accelerator)
