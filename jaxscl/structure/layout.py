"""Copies the matrix that was found into a `Design`, as a built-in loss holds it."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.backend.devices import is_visible, placed_like
from jaxscl.backend.jaxprs import Arrays
from jaxscl.backend.precision import full_precision
from jaxscl.backend.programs import run_compiled
from jaxscl.data.convert import from_jax_sparse
from jaxscl.data.dense import Plain, as_dense
from jaxscl.data.design import Design
from jaxscl.data.sparse import from_scipy, from_traced
from jaxscl.data.stacked import Stacked
from jaxscl.structure import primitives
from jaxscl.structure.flattening import design_of
from jaxscl.structure.matrix import MOST_PARTS, Matrix
from jaxscl.structure.predictors import Block, Sum
from jaxscl.structure.program import Known, value_of


def lay_out(matrix: Matrix, data: Arrays, dtype: np.dtype, needs_columns: bool) -> Design:
    """It reads only the data that the matrix is made of, so a batch that shares those shares it."""
    is_plain = not (needs_columns or matrix.can_centre)
    is_laid_out = any(total.lead.op.name == primitives.DESIGN_PRODUCT for total in matrix.sums)
    is_one = len(matrix.sums) > MOST_PARTS and not is_laid_out
    stacks = [matrix.sums] if is_one else [(total,) for total in matrix.sums]
    designs = [_lay_out_sums(matrix, sums, data, dtype, is_plain) for sums in stacks]
    return designs[0] if len(designs) == 1 else Stacked.of(designs)


def _lay_out_sums(
    matrix: Matrix, sums: tuple[Sum, ...], data: Arrays, dtype: np.dtype, is_plain: bool
) -> Design:
    """One design, with the rows of each sum in turn."""
    program, terms = matrix.program, [block.term for total in sums for block in total.blocks]
    sources = [v for t in terms for v in (t.product.matrix if t.product else [value_of(t.key)])]
    needed = program.needs(sources)
    data = [a if value in needed else None for value, a in zip(program.data, data, strict=True)]
    known: Known = dict(zip(program.data, data, strict=True))
    if sums[0].lead.op.name == primitives.DESIGN_PRODUCT:
        return cast(Design, design_of(program.evaluate(sources, known), sums[0].lead.num_rows))
    is_sparse = any(term.product and not term.product.is_dense for term in terms)
    if not is_sparse or not all(map(is_visible, data)):
        return run_compiled(
            _lay_out, data, matrix=matrix, sums=sums, dtype=dtype, is_plain=is_plain
        )

    import scipy.sparse

    def joined(total: Sum) -> Any:
        blocks = [_entries(matrix, block, known) for block in total.blocks]
        blocks = [
            b if scipy.sparse.issparse(b) else scipy.sparse.coo_array(np.asarray(b)) for b in blocks
        ]
        return scipy.sparse.hstack(blocks) if blocks[1:] else blocks[0]

    # On the host, entries can be counted, which makes for faster products.
    with jax.ensure_compile_time_eval(), full_precision():
        rows = list(map(joined, sums))
        design = from_scipy(scipy.sparse.vstack(rows) if rows[1:] else rows[0], dtype)
        return placed_like(data, design)


def _lay_out(
    data: Arrays, matrix: Matrix, sums: tuple[Sum, ...], dtype: np.dtype, is_plain: bool
) -> Design:
    # Data that are constants of the user's program would be laid out by the compiler, slowly.
    data = jax.lax.optimization_barrier(jax.lax.stop_gradient(data))
    known: Known = dict(zip(matrix.program.data, data, strict=True))
    with full_precision():
        grid = [[_entries(matrix, b, known).astype(dtype) for b in total.blocks] for total in sums]
    if all(isinstance(block, jax.Array) for blocks in grid for block in blocks):
        rows = jnp.vstack([jnp.hstack(blocks) for blocks in grid])
        return Plain.of(rows) if is_plain else as_dense(rows, dtype, False)

    from jax.experimental import sparse

    def joined(blocks: list[Any], axis: int) -> Any:
        blocks = [
            sparse.bcoo_fromdense(b, nse=b.size) if isinstance(b, jax.Array) else b for b in blocks
        ]
        return sparse.bcoo_concatenate(blocks, dimension=axis) if blocks[1:] else blocks[0]

    return from_traced(joined([joined(blocks, 1) for blocks in grid], 0), dtype)


def _entries(matrix: Matrix, block: Block, known: Known) -> Any:
    """A block as rows by features: an array, a SciPy matrix or a BCOO."""
    product = block.term.product
    if product is None:
        return matrix.factors([value_of(block.term.key)], known)[0].reshape(-1, 1)
    arrays, (rows, features) = matrix.program.evaluate(product.matrix, known), product.matrix_axes
    if product.is_dense:
        array = jnp.moveaxis(arrays[0], (*rows, *features), range(len(rows + features)))
        array = array.reshape(product.num_rows, -1)
        return array if product.has_feature.all() else array[:, product.has_feature]

    from jax.experimental import sparse

    kind: Any = sparse.BCOO if len(arrays) == 2 else sparse.BCSR
    entries = from_jax_sparse("A", kind(tuple(arrays), shape=product.op.params["lhs_spinfo"].shape))
    return entries.T if rows == (1,) else entries
