"""A loss that is a sum over rows, with a weight on each row's term."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.backend.jaxprs import Arrays
from jaxscl.structure import primitives
from jaxscl.structure.matrix import Matrix
from jaxscl.structure.owners import NOBODY, PICKED
from jaxscl.structure.program import Key, Known, Op, Value, apply


def weighted(
    matrix: Matrix, leaves: Arrays, data: Arrays, of_rows: jax.Array, of_direct: jax.Array
) -> jax.Array:
    """Σ of_rows·(a row's term) + of_direct·(the term in x alone).

    Only linear operations follow once rows are mixed, so the weights go on just before that.
    """
    program, (owners, _) = matrix.program, matrix.by_row
    # By owner. The last entry is NOBODY's.
    tables = {0: jnp.concatenate([of_rows, jnp.array([of_direct, 1], of_rows.dtype)])}

    def weights(value: Value) -> jax.Array:
        ids: Any = owners[value]
        if ids.size == len(of_rows) and (ids.ravel() == np.arange(ids.size)).all():
            return of_rows.reshape(ids.shape).astype(value.dtype)
        found = jnp.ones(ids.shape, value.dtype)
        for index in np.unique(ids[ids != NOBODY] // PICKED):
            is_here = ids // PICKED == index
            entries = tables[index][np.where(is_here, ids % PICKED, 0)]
            found = jnp.where(is_here, entries.astype(value.dtype), found)
        return found

    constant_sums = _constant_sums(matrix)

    def run(op: Op, operands: list[jax.Array]) -> Arrays:
        if op in constant_sums:
            spread = jax.lax.broadcast_in_dim(of_rows, op.inputs[0].shape, [constant_sums[op]])
            operands[0] = operands[0] * spread.astype(op.inputs[0].dtype)
        if not op.varying or op.outputs[0] not in owners or op.outputs[0] in matrix.keys:
            return apply(op, operands)
        result = owners[op.outputs[0]]
        apart = [i for i, value in enumerate(op.inputs) if owners.get(value) is not None]
        if result is None:
            for i in apart if op.is_linear else apart[:1]:
                operands[i] = operands[i] * weights(op.inputs[i])
        elif op.name == "gather" and (index := result.max() // PICKED) not in (-1, *tables):
            spread = jnp.broadcast_to(weights(op.inputs[0]), op.inputs[0].shape)
            sizes = op.params["dimension_numbers"], op.params["slice_sizes"]
            # An index out of range picks a filler, such as NaN, which is no weight.
            tables[index] = jax.lax.gather(spread, operands[1], *sizes, mode="clip").ravel()
        return apply(op, operands)

    given: Known = dict(zip((*program.variables, *program.data), (*leaves, *data), strict=True))
    (total,), (result,) = program.evaluate(program.results, given, run), program.results
    return total if owners.get(result) is None else total * weights(result)


def _last_steps(matrix: Matrix) -> list[Op]:
    """The linear operations by which the loss adds up its terms."""
    program, ops = matrix.program, []
    reached: set[Key] = set(program.results)
    for op in reversed(program.schedule(program.results, matrix.keys)):
        if op.varying and op.is_linear and not reached.isdisjoint(op.outputs):
            reached.update(key for key in op.reads(matrix.keys) if key not in matrix.keys)
            ops.append(op)
    return ops


def _constant_sums(matrix: Matrix) -> dict[Op, int]:
    """The sums over rows that only add a constant to the loss, as Σy² does, with their axes."""
    program, owners = matrix.program, matrix.by_row.owners
    added = {
        (op, index): value
        for op in _last_steps(matrix)
        if op.name in primitives.SUMS and owners.get(op.outputs[0]) is None
        for index, value in enumerate(op.inputs)
        if not value.degree
    }
    shared, found = set(program.schedule(program.results, added)), {}
    for op in program.schedule(added.values()):
        if op.name in ("reduce_sum", "dot_general") and op not in shared:
            axes = op.params.get("axes") or op.params.get("dimension_numbers", [[()]])[0][0]
            axes = [axis for axis in axes if op.inputs[0].shape[axis] == matrix.num_rows]
            if axes and op.inputs[0].dtype.kind == "f":
                found[op] = axes[0]
    return found


def hidden_rows(matrix: Matrix) -> Op | None:
    """An operation in the term in x alone that may stand for rows, which no weight would reach.

    NumPy works out `y @ X` before the loss is traced, so any linear term may be such a sum.
    """
    owners, last_steps = matrix.by_row.owners, set(_last_steps(matrix))
    for op in matrix.program.schedule(matrix.program.results, matrix.keys):
        result = op.outputs[0]
        ids = owners.get(result)
        if (
            ids is None
            or not np.isin(ids, (NOBODY, matrix.num_rows)).all()
            or (ids == NOBODY).all()
        ):
            continue
        is_linear_term = op in last_steps and result.degree == 1 and _has_own_factors(op, matrix)
        grows = result.size > sum(value.size for value in op.varying)
        if is_linear_term or (grows and matrix.num_rows in result.shape and op.name != "pad"):
            return op
    return None


def _has_own_factors(op: Op, matrix: Matrix) -> bool:
    """Whether it gives coordinates factors of their own, and not one for all as 0.1·Σx does."""
    if op.name not in primitives.PRODUCTS | {"mul"}:
        return False
    (value,), factors = op.varying, [value for value in op.inputs if not value.degree]
    return any(f.size > 1 for f in factors) or (value.size == 1 and value in matrix.selections)
