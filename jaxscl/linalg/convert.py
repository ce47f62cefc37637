"""From a matrix as a user holds it to a `Design`."""

import sys
from typing import Any

import jax
import numpy as np

from jaxscl._checks import as_numbers, is_traced, require_finite
from jaxscl.linalg.dense import as_dense
from jaxscl.linalg.design import Design
from jaxscl.linalg.sparse import from_scipy, from_traced


def as_design(name: str, matrix: Any) -> Design:
    """Takes an array, a data frame, any SciPy sparse type, a BCOO or a BCSR, and copies it."""
    if isinstance(matrix, Design):
        return matrix
    if _is_instance(matrix, "jax.experimental.sparse", "JAXSparse"):
        matrix = _from_jax_sparse(name, matrix)
    elif _is_instance(matrix, "pandas", "DataFrame") and all(
        getattr(dtype, "fill_value", None) == 0 for dtype in matrix.dtypes
    ):
        matrix = matrix.sparse.to_coo()
    is_scipy = hasattr(matrix, "tocsc")
    if not is_scipy and not hasattr(matrix, "nse"):
        matrix = as_numbers(name, matrix)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"`{name}` must be a matrix with at least one row and one column, but it has shape "
            f"{matrix.shape}. For a single feature, pass `{name}.reshape(-1, 1)`."
        )
    as_numbers(name, np.zeros(0, matrix.dtype))
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if matrix.dtype == np.float32 else float)

    design: Design
    if is_scipy:
        design = from_scipy(matrix, dtype)
    elif hasattr(matrix, "nse"):
        return from_traced(matrix, dtype)
    elif isinstance(matrix, np.ndarray):
        matrix = matrix.astype(dtype, copy=False)
        is_transposed = matrix.flags.f_contiguous
        design = as_dense(matrix.T if is_transposed else matrix, dtype, is_transposed)
    else:
        design = as_dense(matrix, dtype, False)
    # Sums that are finite clear every entry, and save a pass over the data.
    if is_traced(design.squares) or not np.isfinite(np.asarray(design.squares)).all():
        require_finite(name, matrix.tocsc().data if is_scipy else matrix)
    # JAX may read the caller's memory in place, so finish before they can change it.
    return jax.block_until_ready(design) if not is_traced(design) else design


def _is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without the time to import a module that the caller has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _from_jax_sparse(name: str, matrix: Any) -> Any:
    """A SciPy matrix where the entries can be seen, and otherwise a BCOO."""
    import scipy.sparse

    if matrix.ndim != 2 or getattr(matrix, "n_batch", 1) or matrix.n_dense:
        raise ValueError(
            f"`{name}` must be a BCOO or BCSR with two sparse axes, but it is {matrix!r}. "
            "Build it with `BCOO.fromdense` or `BCOO.from_scipy_sparse`."
        )
    if is_traced(matrix):
        return matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    data, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
    if hasattr(matrix, "indptr"):
        rows = np.searchsorted(np.asarray(matrix.indptr), np.arange(len(data)), side="right") - 1
        indices = np.column_stack([rows, indices])
    is_real = (indices < matrix.shape).all(axis=1)  # JAX pads with indices out of range
    return scipy.sparse.coo_array((data[is_real], tuple(indices[is_real].T)), shape=matrix.shape)
