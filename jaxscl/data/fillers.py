"""Rows with no weight count for nothing, so what they hold is replaced when the data are read."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array
from jaxscl.backend.batching import batch_sum
from jaxscl.backend.devices import is_traced, is_visible
from jaxscl.backend.meshes import mesh_of

_WILD = 1e6  # times the largest entry that counts: a smaller one does no harm


def used_rows(weights: Array | None) -> Array | None:
    """A mask, which is NumPy's if it can be seen. None if no row is known to be left out."""
    if weights is None:
        return None
    if not is_visible(weights):
        return weights.ravel() > 0
    used = np.asarray(weights).ravel() > 0
    return used if used.any() and not used.all() else None


def without_fillers(values: Any, used: Array | None, stand_in: float = 0) -> Any:
    """An array or a SciPy matrix whose rows outside the mask `used` are harmless.

    They become copies of a row that counts, which adds nothing to any column's range. A traced
    weight may be differentiated, so its row keeps all but the wild entries.
    """
    if used is None or values.shape[:1] != used.shape:  # the caller names that fault
        return values
    if not isinstance(used, np.ndarray) or mesh_of(values):
        if not may_hold_fillers(values):
            return values
        return tamed(values, used.reshape(-1, *[1] * (values.ndim - 1)), stand_in)
    sources = np.where(used, np.arange(len(used)), np.flatnonzero(used)[-1])
    if isinstance(values, np.ndarray):  # a copy of large data is worth avoiding
        return values if np.all(values[~used] == values[sources[~used]]) else values[sources]
    if isinstance(values, jax.Array):
        return values[sources]
    values = values.tocsc()
    return values if used[values.indices].all() else values.tocsr()[sources]


def may_hold_fillers(entries: Array) -> bool:
    if not is_visible(entries):
        return entries.dtype.kind != "b"
    sizes = np.abs(np.asarray(entries, float))
    return bool(sizes.any()) and not sizes.max() <= _WILD * np.median(sizes[sizes != 0])


def tamed(entries: Array, is_used: Array, stand_in: float = 0) -> jax.Array:
    """Members of a batch that share the entries go on sharing them, so any one's use counts."""
    entries = jnp.asarray(entries)
    sizes = jnp.abs(jax.lax.stop_gradient(entries))
    if is_traced(is_used):
        is_used = batch_sum(is_used.astype(jnp.int32), [sizes]) > 0
    is_kept = is_used | (sizes <= _WILD * jnp.where(is_used, sizes, 0).max())
    return jnp.where(is_kept, entries, jnp.asarray(stand_in, entries.dtype))
