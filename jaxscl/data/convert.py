"""From a matrix as a user holds it to a `Design`."""

import dataclasses
import sys
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data
from jaxscl.backend.devices import is_traced, placed_like
from jaxscl.backend.meshes import mesh_of
from jaxscl.data.checks import (
    as_numbers,
    as_vector,
    require_amounts,
    require_finite,
    require_representable,
)
from jaxscl.data.dense import as_dense
from jaxscl.data.design import Design
from jaxscl.data.fillers import may_hold_fillers, tamed, without_fillers
from jaxscl.data.padded import padded_rows
from jaxscl.data.rounding import is_narrowed, require_resolved, round_about_origin
from jaxscl.data.sparse import from_scipy, from_traced


def as_design(name: str, matrix: Any, used: Array | None = None) -> Design:
    """Takes an array, a data frame, any SciPy sparse type, a BCOO or a BCSR, and copies it.

    Rows outside the mask `used` come back changed.
    """
    if isinstance(matrix, Design):
        return matrix
    if _has_padded_rows(matrix) and mesh_of(matrix) is not None:
        return _from_sharded(name, matrix, used)
    source = matrix
    if _is_jax_sparse(matrix):
        matrix = from_jax_sparse(name, matrix)
    elif _is_instance(matrix, "pandas", "DataFrame"):
        matrix = _from_frame(name, matrix)
    if not _is_scipy(matrix) and not _is_jax_sparse(matrix):
        matrix = as_numbers(name, matrix)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"`{name}` must be a matrix with at least one row and one column, but it has shape "
            f"{matrix.shape}. For a single feature, pass `{name}.reshape(-1, 1)`."
        )
    as_numbers(name, np.zeros(0, matrix.dtype))
    dtype = _working_dtype(matrix)
    if used is not None and len(used) == matrix.shape[0]:  # or else the caller names that fault
        matrix = _without_fillers(matrix, used)

    design: Design
    if is_scipy := _is_scipy(matrix):
        design = from_scipy(matrix, dtype)
        if _is_jax_sparse(source):
            design = placed_like(source.data, design)
    elif _is_jax_sparse(matrix):
        return from_traced(matrix, dtype)
    else:
        design = _from_array(matrix, dtype)
    # Sums that are finite clear every entry, and save a pass over the data.
    sums = design.squares, design.shift
    if is_traced(sums) or not all(np.isfinite(np.asarray(a)).all() for a in sums):
        require_representable(name, matrix.tocsc().data if is_scipy else matrix, dtype)
    # JAX may read the caller's memory in place, so finish before they can change it.
    return jax.block_until_ready(design) if not is_traced(design) else design


def as_row_constants(b: Data, A: Design) -> jax.Array:
    """The b of Ax + b."""
    b = as_numbers("b", 0.0 if b is None else b)
    vector = as_vector("b", b, A.shape[0], A.dtype, "row of `A`")
    require_resolved("b", b, A.dtype)
    return vector


def _is_instance(value: Data, module: str, name: str) -> bool:
    """`isinstance`, without the time to import a module that the caller has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_jax_sparse(value: Data) -> bool:
    return _is_instance(value, "jax.experimental.sparse", "JAXSparse")


def _is_scipy(value: Data) -> bool:
    return any(_is_instance(value, "scipy.sparse", kind) for kind in ("sparray", "spmatrix"))


def _without_fillers(matrix: Any, used: Array | None) -> Any:
    if _is_scipy(matrix) and not isinstance(used, np.ndarray):
        if not may_hold_fillers((matrix := matrix.tocoo()).data):
            return matrix
        arrays = matrix.data, np.column_stack(matrix.coords)
    elif _is_jax_sparse(matrix):
        arrays = matrix.data, matrix.indices
    else:
        return without_fillers(matrix, used)
    from jax.experimental import sparse

    entries = tamed(arrays[0], jnp.asarray(used)[arrays[1][:, 0]])
    return sparse.BCOO((entries, jnp.asarray(arrays[1])), shape=matrix.shape)


def _working_dtype(matrix: Array) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float32 if matrix.dtype == np.float32 else float)


def _has_padded_rows(matrix: Any) -> bool:
    is_bcoo = _is_instance(matrix, "jax.experimental.sparse", "BCOO")
    return is_bcoo and (matrix.n_batch, matrix.n_sparse, matrix.n_dense) == (1, 1, 0)


def _from_sharded(name: str, matrix: Any, used: Array | None) -> Design:
    as_numbers(name, np.zeros(0, matrix.dtype))
    shape = matrix.shape[0], matrix.nse
    values, columns = (jnp.broadcast_to(a, shape) for a in (matrix.data, matrix.indices[..., 0]))
    places, is_real = _in_range(columns, matrix.shape[1])
    values = without_fillers(jnp.where(is_real, values, jnp.zeros_like(values)), used)
    design = padded_rows(values, places, matrix.shape[1], _working_dtype(matrix))
    require_finite(name, design.sums)
    return design


def _from_array(matrix: Array, dtype: np.dtype) -> Design:
    origin = None
    if is_narrowed(matrix.dtype, dtype):
        matrix, origin = round_about_origin(matrix, dtype)
    if isinstance(matrix, np.ndarray):
        matrix = matrix.astype(dtype, copy=False)
        is_transposed = matrix.flags.f_contiguous
        design = as_dense(matrix.T if is_transposed else matrix, dtype, is_transposed)
    else:
        design = as_dense(matrix, dtype, False)
    if origin is None:
        return design
    return dataclasses.replace(design, shift=design.shift + origin.astype(dtype))


def _from_frame(name: str, frame: Any) -> Any:
    """A SciPy matrix if most columns are sparse about zero, and otherwise an array.

    pandas would look for one type and one fill value to suit all columns, so they are read singly.
    """
    require_amounts(name, frame)
    dtypes = set(frame.dtypes)
    has_integers = any(dtype.kind in "iu" for dtype in dtypes)
    has_sparse = any(_is_instance(dtype, "pandas", "SparseDtype") for dtype in dtypes)
    if not has_sparse and not (has_integers and len(dtypes) > 1):
        return frame
    arrays = [column.array for _, column in frame.items()]
    places = [_stored_rows(array) for array in arrays]
    stays_sparse = 2 * sum(rows is not None for rows in places) > len(arrays)
    columns = [
        as_numbers(name, array.sp_values if stays_sparse and rows is not None else array)
        for array, rows in zip(arrays, places, strict=True)
    ]
    exceeds_float64 = any(c.dtype.kind in "iu" and (np.abs(c) > 2.0**53).any() for c in columns)
    entries = np.concatenate(columns, dtype=np.longdouble if exceeds_float64 else None)
    if not stays_sparse:
        return entries.reshape(frame.shape, order="F")

    import scipy.sparse

    rows = np.concatenate([np.arange(len(frame)) if rows is None else rows for rows in places])
    starts = np.cumsum([0, *map(len, columns)])
    entries = entries.astype(float) if entries.dtype == np.float16 else entries  # not in SciPy
    return scipy.sparse.csc_array((entries, rows, starts), shape=frame.shape)


def _stored_rows(column: Any) -> np.ndarray | None:
    """The rows that a pandas array stores, if the others are zero."""
    if not _is_instance(column, "pandas.arrays", "SparseArray"):
        return None
    is_number = isinstance(column.fill_value, int | float | np.number | np.bool_)
    return column.sp_index.to_int_index().indices if is_number and column.fill_value == 0 else None


def from_jax_sparse(name: str, matrix: Any) -> Any:
    """A SciPy matrix where the entries can be seen, and otherwise a BCOO with plain indices."""
    import scipy.sparse
    from jax.experimental import sparse

    is_plain = matrix.ndim == 2 and not getattr(matrix, "n_batch", 1) and not matrix.n_dense
    if not is_plain and not _has_padded_rows(matrix):
        raise ValueError(
            f"`{name}` must be a BCOO or BCSR with two sparse axes, but it is {matrix!r}. "
            "Build it with `BCOO.fromdense` or `BCOO.from_scipy_sparse`."
        )
    xp: ModuleType = jnp if is_traced(matrix) else np
    data, indices = xp.asarray(matrix.data), xp.asarray(matrix.indices)
    if not is_plain:  # its rows may share their indices, or their entries
        arrays = data, xp.arange(matrix.shape[0])[:, None], indices[..., 0]
        data, rows, columns = (a.ravel() for a in xp.broadcast_arrays(*arrays))
    elif isinstance(matrix, sparse.BCSR):
        places = xp.arange(len(data), dtype=matrix.indptr.dtype)
        rows, columns = xp.searchsorted(xp.asarray(matrix.indptr), places, "right") - 1, indices
    else:
        rows, columns = indices.T
    (rows, has_row), (columns, has_column) = map(_in_range, (rows, columns), matrix.shape)
    is_real = has_row & has_column
    if xp is np:
        return scipy.sparse.coo_array(
            (data[is_real], (rows[is_real], columns[is_real])), shape=matrix.shape
        )
    data = jnp.where(is_real, data, jnp.zeros_like(data))
    return sparse.BCOO((data, jnp.column_stack([rows, columns])), shape=matrix.shape)


def _in_range(indices: Array, size: int) -> tuple[Array, Array]:
    """Indices as JAX reads them, in int32, and which are no padding. They count from either end."""
    indices = indices.astype(jax.dtypes.canonicalize_dtype(np.int64))
    is_real = (indices >= -size) & (indices < size)
    return (indices % size).astype(np.int32), is_real
