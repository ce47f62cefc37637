"""The way onto a device, and the one place where a CPU and an accelerator get different kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_SMALL = 2**16  # entries, whose copy costs less than `device_put`'s own work
_copy = jax.jit(lambda arrays: arrays)


def to_device(arrays: T) -> T:
    """As `jax.device_put`, for NumPy arrays that nobody else holds."""
    is_small = all(array.size <= _SMALL for array in jax.tree.leaves(arrays))
    return _copy(arrays) if is_small else jax.device_put(arrays)


def by_device(*args: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Both are traced, and lowering keeps one. So an export from a CPU suits its target.

    A CPU wants pieces that fit its cache. An accelerator pays for each kernel that it launches.
    """
    return jax.lax.platform_dependent(*args, cpu=cpu, default=accelerator)
