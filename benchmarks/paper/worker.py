"""Measurements in a process of their own, since nothing else can stop a compiled loop."""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax

_TASKS_PER_PROCESS = 100  # compiled programs pile up


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Ends the worker if the block takes longer."""
    timer = threading.Timer(seconds, os._exit, (1,))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _prepare() -> None:
    jax.config.update("jax_enable_x64", True)

    def follow_parent() -> None:  # a solve left running would slow the run that resumes
        multiprocessing.parent_process().join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class Worker:
    def __init__(self, preloaded: str) -> None:
        can_fork = "forkserver" in multiprocessing.get_all_start_methods()
        self._context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
        self._context.set_forkserver_preload([preloaded])
        self._pool: ProcessPoolExecutor | None = None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result. Raises `TimeoutError` if the process ended first."""
        self._pool = self._pool or ProcessPoolExecutor(
            1, self._context, _prepare, max_tasks_per_child=_TASKS_PER_PROCESS
        )
        try:
            return self._pool.submit(function, *arguments).result()
        except BrokenProcessPool:
            self.close()
            raise TimeoutError("out of time or memory") from None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None
