"""A loss that is a sum over rows, with a weight on each row's term."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.structure.matrix import Matrix
from jaxscl.structure.owners import NOBODY, PICKED
from jaxscl.structure.program import Key, Op, Value, apply


def weighted(
    matrix: Matrix, leaves: Sequence[Any], data: Sequence[Any], of_rows: Any, of_direct: Any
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

    def run(op: Op, operands: list[Any]) -> Sequence[Any]:
        if not op.varying or op.outputs[0] not in owners or op.outputs[0] in matrix.keys:
            return apply(op, operands)
        result = owners[op.outputs[0]]
        apart = [i for i, value in enumerate(op.inputs) if owners.get(value) is not None]
        if result is None:
            for i in apart if op.is_linear else apart[:1]:
                operands[i] = operands[i] * weights(op.inputs[i])
        elif op.name == "gather" and (index := result.max() // PICKED) not in (-1, *tables):
            spread = jnp.broadcast_to(weights(op.inputs[0]), op.inputs[0].shape)
            tables[index] = apply(op, [spread, *operands[1:]])[0].ravel()
        return apply(op, operands)

    given: dict[Key, Any] = dict(
        zip((*program.variables, *program.data), (*leaves, *data), strict=True)
    )
    (total,), (result,) = program.evaluate(program.results, given, run), program.results
    return total if owners.get(result) is None else total * weights(result)
