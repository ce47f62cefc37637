"""Warnings of failed solves, which a caller can take over for its own thread."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

from jaxscl.solvers.solution import ConvergenceWarning

_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "jaxscl_failures", default=None
)


def warn_of_failure(message: str, stacklevel: int) -> None:
    """Issues a `ConvergenceWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    if (messages := _collected.get()) is None:
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
    else:
        messages.append(message)


@contextlib.contextmanager
def collected_failures() -> Iterator[list[str]]:
    """Gathers the messages instead. Unlike `warnings.catch_warnings`, it is safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
