"""Input checks that raise where a value can be seen, and stay quiet where it is traced."""

import datetime
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxscl._types import Array, Data
from jaxscl.backend.devices import is_traced, is_visible, read_back

_TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)
_ENCODE = (
    "Encode each level as a column, as `pandas.get_dummies(X, drop_first=True, dtype=float)` does. "
    "If the labels are amounts, cast them to floats."
)
_REMEDIES = {
    "categories": _ENCODE,
    "text": _ENCODE,
    "dates or durations": "Choose an origin and a unit, as in "
    '`(t - t.min()) / np.timedelta64(1, "s")`.',
}


def require_unmasked(name: str, value: Data) -> None:
    """NumPy and JAX would drop the mask, and use whatever lies under it."""
    if isinstance(value, list | tuple):
        if any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, value))):
            for item in value:
                require_unmasked(name, item)
    elif isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value):
        raise ValueError(
            f"`{name}` has masked entries, which cannot be used. Drop them, or replace them with "
            f"`.filled(value)`. A row with a `sample_weight` of zero is left out of a fit."
        )


def as_numbers(name: str, value: Data) -> Array:
    """`value` as a NumPy or JAX array of real numbers, with no copy where it is one already."""
    array: Array
    if isinstance(value, jax.Array):
        array = value
    else:
        require_unmasked(name, value)
        is_on_device = isinstance(value, list | tuple) and is_traced(value)
        array = jnp.asarray(value) if is_on_device else _as_numpy(name, value)
    if array.dtype.kind not in "biufV" or array.dtype.type is np.void:  # bfloat16 is of kind V
        raise TypeError(
            f"`{name}` must hold real numbers, but its dtype is {array.dtype}. "
            "Encode other values as numbers."
        )
    return array


def _as_numpy(name: str, value: Data) -> np.ndarray:
    require_amounts(name, value)
    try:
        array = np.asarray(value)
        return array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array of real numbers, but it cannot be read as one "
            f"({error}). Encode other values as numbers, and fill in missing ones."
        ) from None


def require_amounts(name: str, value: Data) -> None:
    """Categories, text and times can be cast to numbers, which would be fitted with one slope."""
    is_plain = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    if is_plain or isinstance(value, float | int | jax.Array):
        return
    if columns := column_types(value):
        for label, kind in columns:
            if kind in _REMEDIES:
                refuse(name, f"its column {label!r}", kind)
        return
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # the caller's own reading names that fault
        return
    if (kind := _kind_of_entries(array)) in _REMEDIES:
        refuse(name, "it", kind)


def _kind_of_entries(array: np.ndarray) -> str:
    for held in set(map(type, array.flat)) if array.dtype.kind == "O" else {array.dtype.type}:
        if issubclass(held, (*_TIMES, str, bytes)) or held.__name__ == "Period":
            return "text" if issubclass(held, str | bytes) else "dates or durations"
    return "numbers"


def column_types(value: Any) -> list[tuple[Hashable, str]]:
    """The label of each column of a data frame, with what it holds. Anything else has none."""
    if not hasattr(value, "columns"):
        return []
    import narwhals  # here, to keep `import jaxscl` quick

    labels = list(getattr(value, "column_names", value.columns))
    if len(set(labels)) < len(labels) and hasattr(value, "set_axis"):  # narwhals refuses repeats
        value = value.set_axis(range(len(labels)), axis=1)

    frame = narwhals.from_native(value, eager_only=True, pass_through=True)

    def kind(name: str, dtype: narwhals.dtypes.DType) -> str:
        if dtype in (narwhals.Categorical, narwhals.Enum):
            return "categories"
        if dtype in (narwhals.Object, narwhals.Unknown):
            native = frame.get_column(name).to_native()
            # A sparse column of numbers has no type in narwhals.
            is_number = getattr(getattr(native, "dtype", None), "kind", "O") in "biuf"
            return "numbers" if is_number else _kind_of_entries(np.asarray(native))
        is_text = dtype in (narwhals.String, narwhals.Binary)
        return "text" if is_text else "dates or durations" if dtype.is_temporal() else "numbers"

    if frame is value:
        return []
    return [(label, kind(*item)) for label, item in zip(labels, frame.schema.items(), strict=True)]


def refuse(name: str, place: str, kind: str) -> None:
    raise TypeError(f"`{name}` must hold real numbers, but {place} holds {kind}. {_REMEDIES[kind]}")


def require(
    name: str, value: Data, holds: Callable[[Any], ArrayLike], rule: str, remedy: str
) -> None:
    """Raises unless `holds` is true of every entry of `value` that can be seen."""
    for leaf in jax.tree.leaves(value):
        if not is_visible(leaf):
            continue
        require_unmasked(name, leaf)
        entries = read_back(as_numbers(name, leaf) if isinstance(leaf, str) else leaf)
        good = np.asarray(holds(entries))
        if not good.all():
            found = entries[~good].flat[0] if good.shape == entries.shape else "none such"
            raise ValueError(f"`{name}` must be {rule}, but it holds {found}. {remedy}")


def require_finite(name: str, value: Data) -> None:
    require(name, value, np.isfinite, "finite", "Drop or replace the NaN and infinite entries.")


def require_representable(name: str, value: Array, dtype: np.dtype) -> None:
    """Raises unless every entry is finite, and stays so in `dtype`."""
    require_finite(name, value)
    if value.dtype.kind == "f" and value.dtype.itemsize > dtype.itemsize:
        rule, remedy = f"within the range of {dtype}", "Rescale it."
        require(name, value, lambda v: np.abs(v) <= np.finfo(dtype).max, rule, remedy)


def require_nonnegative(name: str, value: Data) -> None:
    if type(value) is float and value >= 0:  # the usual strength needs no NumPy
        return
    require(name, value, lambda v: v >= 0, "zero or more", "Pass a number that is not negative.")


def require_shape(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> None:
    if np.shape(value) != shape:
        raise ValueError(
            f"`{name}` has shape {np.shape(value)}, but it needs shape {shape}: {meaning}."
        )


def as_vector(name: str, values: Data, size: int, dtype: np.dtype, meaning: str) -> jax.Array:
    """A finite vector, from a vector, a column, one number, or None for zeros."""
    array = as_numbers(name, 0.0 if values is None else values)
    if array.shape not in ((), (size, 1)):
        require_shape(name, array, (size,), f"an entry for each {meaning}")
    require_representable(name, array, dtype)
    return jnp.broadcast_to(jnp.array(array, dtype).ravel(), (size,))


def as_ranks(name: str, labels: Data) -> Array:
    """Labels of any type as their places among the distinct ones. Traced ones stay as they are."""
    if is_traced(labels):
        return jnp.asarray(labels)
    require_unmasked(name, labels)
    array = np.asarray(labels)
    try:
        distinct, ranks = np.unique(array, return_inverse=True)
        is_whole = all(label is not None and label == label for label in distinct)
    except TypeError:  # None or NaN among text
        is_whole = False
    if not is_whole:
        raise ValueError(f"`{name}` must be labels of one type. Drop the rows that have none.")
    return ranks.reshape(array.shape).astype(np.int32)
