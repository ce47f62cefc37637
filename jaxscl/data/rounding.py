"""Rounding data to the type of a solve without losing what varies on top of a large constant."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array
from jaxscl.backend.devices import is_traced, is_visible

_LARGE = 256  # an origin this many times the range would cost a third of float32's digits


def round_about_origin(values: Array, dtype: np.dtype) -> tuple[Array, Array | None]:
    """`values − origin` in `dtype`, and the origin of each column in the type of `values`.

    An origin is zero unless it dwarfs its column's range. It is None if all are seen to be zero.
    The result shares no memory with a NumPy array.
    """
    if not is_narrowed(values.dtype, dtype):
        return values.astype(dtype), None
    if isinstance(values, jax.Array):
        rounded, origin = _round_on_device(values, dtype)
        return rounded, origin if is_traced(origin) or np.asarray(origin).any() else None
    table = values.reshape(len(values), -1)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller checks for entries not finite
        rounded = table.astype(dtype)
        # A few rows clear most columns, and save two passes over the data.
        sample = table[:: max(len(table) // 8, 1)].astype(float)
        suspects = np.flatnonzero(_LARGE * np.ptp(sample, axis=0) < np.abs(sample[0]))
        columns = table[:, suspects]
        if not len(suspects) or not (found := _origins(columns, dtype)).any():
            return rounded.reshape(values.shape), None
        rounded[:, suspects] = columns - found[None]
    origin = np.zeros(table.shape[1], values.dtype)
    origin[suspects] = found
    return rounded.reshape(values.shape), origin.reshape(values.shape[1:])


def is_worth_shifting(mean: Any, variance: Any, least: Any) -> Array:
    """Whether to store a column about its mean. `least` is its least magnitude but for zeros.

    The mean must dwarf the spread. It must not dwarf an entry, whose digits would be lost: the
    large entries may be outliers, or in rows that a fold leaves out.
    """
    return (mean**2 > variance) & (abs(mean) <= _LARGE * least)


def is_narrowed(source: np.dtype, dtype: np.dtype) -> bool:
    """Whether `dtype` has fewer digits than `source`."""
    if source.kind in "iu":
        return source.itemsize >= dtype.itemsize
    return source.kind == "f" and source.itemsize > dtype.itemsize


def difference(first: Array, second: Array) -> Array:
    """first − second in the widest floating type at hand, with neither rounded beforehand."""
    on_device = [isinstance(a, jax.Array) for a in (first, second)]
    if all(on_device) or not (is_visible(first) and is_visible(second)):
        dtype = jax.dtypes.canonicalize_dtype(float)
    else:
        first, second = np.asarray(first), np.asarray(second)
        dtype = np.dtype(np.longdouble if np.longdouble in (first.dtype, second.dtype) else float)
    (high, low), (other_high, other_low) = _split(first, dtype), _split(second, dtype)
    return (high - other_high) + (low - other_low)


def require_resolved(
    name: str, values: Array, dtype: np.dtype, remedy: str = "Subtract a constant from it"
) -> None:
    """Raises if rounding to `dtype` blurs the entries, where no origin can be taken out."""
    if not is_visible(values) or not values.ndim or not is_narrowed(values.dtype, dtype):
        return
    values = np.asarray(values)
    error = np.abs(difference(values, values.astype(dtype))).max(axis=0)
    span = difference(values.max(axis=0), values.min(axis=0))
    require_sharp(name, error, span, dtype, remedy)


def require_sharp(name: str, error: Array, span: Array, dtype: np.dtype, remedy: str) -> None:
    """Raises if a column's rounding `error` matters, both next to its `span` and next to one."""
    is_blurred = (span > 0) & (error > 1e-3 * np.maximum(span, 1))
    if np.any(is_blurred):
        raise ValueError(
            f"`{name}` is too large for {dtype} to tell its entries apart: rounding moves them by "
            f"{np.max(error * is_blurred):.3g}. {remedy}, or pass float64 data under "
            "`jax_enable_x64`."
        )


def _split(values: Array, dtype: np.dtype) -> tuple[Array, Array | int]:
    """Two terms in `dtype` whose sum holds more digits of `values` than one could."""
    if not is_narrowed(values.dtype, dtype):
        return values.astype(dtype), 0
    if values.dtype.kind == "f":
        high = values.astype(dtype)
        return high, (values - high).astype(dtype)
    if values.dtype.itemsize > dtype.itemsize:
        return _split(values.astype(float), dtype)
    low = values - values // 2048 * 2048
    return (values - low).astype(dtype), low.astype(dtype)


def _origins(values: Any, dtype: np.dtype) -> Any:
    least = values.min(axis=0)
    span, size = difference(values.max(axis=0), least), abs(least.astype(float))
    if values.dtype.kind == "f":  # a constant with rounding errors of its own stays a constant
        is_lost = span > 16 * np.finfo(values.dtype).eps * size
    else:
        is_lost = (span > 0) & (size + span > 2.0 / float(np.finfo(dtype).eps))
    xp = jnp if isinstance(values, jax.Array) else np
    return xp.where(is_lost & (_LARGE * span < size), least, 0)


@functools.partial(jax.jit, static_argnames="dtype")
def _round_on_device(values: jax.Array, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
    origin = _origins(jax.lax.stop_gradient(values), dtype)
    return (values - origin[None]).astype(dtype), origin
