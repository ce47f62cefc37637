"""The one place where a CPU and an accelerator get different kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def by_device(*args: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Both are traced, and lowering keeps one. So an export from a CPU suits its target.

    A CPU wants pieces that fit its cache. An accelerator pays for each kernel that it launches.
    """
    return jax.lax.platform_dependent(*args, cpu=cpu, default=accelerator)
