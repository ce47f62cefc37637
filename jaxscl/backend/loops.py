"""Loops that suit `vmap`, and an accelerator whose host waits at each test."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxscl._types import Array, Count, Scalar
from jaxscl.backend.batching import any_member, batched_alike, select
from jaxscl.backend.devices import by_device
from jaxscl.backend.meshes import has_explicit_axes, on_mesh, varying

T = TypeVar("T")

_UNROLLED = 4  # turns of a burst, which then share the kernel that counts them
BURST = 4  # turns of a cheap loop that an accelerator takes before the host tests its bound


def while_loop(goes_on: Callable[[T], jax.Array], advance: Callable[[T], T], start: T) -> T:
    """As `lax.while_loop`, with one test for a whole batch."""
    return repeat_while(goes_on, lambda old: select(goes_on(old), advance(old), old), start)


def repeat_while(
    goes_on: Callable[[T], jax.Array], advance: Callable[[T], T], start: T, burst: int = 1
) -> T:
    """For an `advance` that itself holds still the results of a batch's finished members.

    So a spare turn does no harm, and an accelerator takes `burst` of them for each wait.
    """
    start = varying(start, start)

    def is_running(state: T) -> jax.Array:
        return any_member(goes_on(state))

    if has_explicit_axes():
        return lax.while_loop(is_running, lambda old: on_mesh(advance(old)), on_mesh(start))
    if burst > 1:
        once = jax.jit(advance)  # so that both devices share one trace
        advance = functools.partial(
            by_device, cpu=once, accelerator=_repeated(once, burst, _UNROLLED)
        )
    return lax.while_loop(is_running, advance, batched_alike(start))


def repeated(turn: Callable[[T], T], start: T, count: int) -> T:
    """`count` turns. An accelerator would launch a kernel to count each, so it unrolls them."""
    once = jax.jit(turn)
    loop = functools.partial(_repeated, once, count)
    return by_device(varying(start, start), cpu=loop(), accelerator=loop(count))


def _repeated(turn: Callable[[T], T], count: int, unroll: int = 1) -> Callable[[T], T]:
    def advance(old: T, _: None) -> tuple[T, None]:
        return turn(old), None

    return lambda start: lax.scan(advance, start, length=count, unroll=unroll)[0]


def for_range(
    start: Count, stop: Count, advance: Callable[[jax.Array, T], T], state: T, step: int = 1
) -> T:
    """As `lax.fori_loop`, with an unsigned index, which needs no test of its sign."""

    def turn(carry: tuple[Any, T]) -> tuple[Any, T]:
        return carry[0] + np.uint32(step), advance(*carry)

    first = np.uint32(start) if isinstance(start, int) else start, state
    return lax.while_loop(lambda carry: carry[0] < stop, turn, varying(first, stop))[1]


def read(array: Array, index: Count) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: jax.Array, index: Count, value: Scalar) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
