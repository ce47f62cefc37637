"""L-BFGS for a model with several outputs, whose updates start from a Kronecker product."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.backend.batching import when
from jaxscl.linalg.cg import Product
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.solvers.methods.bfgs import LimitedBFGS, Pairs
from jaxscl.solvers.subproblem.query import Query


class _Factors(NamedTuple):
    features: jax.Array
    classes: jax.Array
    due: jax.Array  # the step at which to measure them again


@dataclasses.dataclass(frozen=True)
class Kronecker(LimitedBFGS):
    """The Hessian Σ xᵢxᵢᵀ ⊗ Bᵢ is near (mean xᵢxᵢᵀ) ⊗ Σ Bᵢ.

    That costs one Gram matrix, where the Hessian costs one for each pair of classes.
    """

    num_classes: int

    description = "L-BFGS from a Kronecker product"
    reads_columns = True

    def init(self, x: jax.Array) -> Pairs:
        sizes = x.size // self.num_classes, self.num_classes
        features, classes = (jnp.eye(size, dtype=x.dtype) for size in sizes)
        return super().init(x)._replace(factors=_Factors(features, classes, jnp.int32(0)))

    def base(self, memory: Pairs, rows: jax.Array, diagonal: jax.Array) -> jax.Array:
        features, classes, _ = memory.factors
        blocks = rows.reshape(len(rows), len(features), len(classes))
        return jnp.einsum("ij,njk,kl->nil", features, blocks, classes).reshape(rows.shape)

    def refreshed(self, memory: Pairs, query: Query) -> Pairs:
        def measure() -> tuple[jax.Array, _Factors]:
            features, classes = _factorise(query.hessian, is_due)
            factors = _Factors(features, classes, 3 * query.num_steps + 2)
            last = memory.s[-1:]
            bend = jnp.vdot(last, self.base(memory._replace(factors=factors), last, query.diagonal))
            return jnp.where(bend > 0, 1 / bend, 1), factors

        is_due = query.is_wanted & (query.num_steps >= memory.factors.due)
        level, factors = when(is_due, measure, (memory.level, memory.factors))
        return memory._replace(level=level, factors=factors)

    def metric(self, memory: Pairs, diagonal: jax.Array) -> tuple[Product, jax.Array]:
        features, classes, _ = memory.factors
        return super().metric(memory, jnp.outer(jnp.diag(features), jnp.diag(classes)).ravel())


def _factorise(hessian: ColumnHessian, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two positive definite factors. The members of a batch share the first."""
    variances, classes = hessian.among_outputs()
    features = hessian.predictor.pooled_gram(variances, counts.astype(variances.dtype))
    classes = jnp.fill_diagonal(classes, 1.001 * variances.sum(axis=1), inplace=False)
    return _without_zeros(features), _without_zeros(classes)


def _without_zeros(matrix: jax.Array) -> jax.Array:
    """An empty column, or a class that is certain, takes the least curvature that any has."""
    diagonal = jnp.diag(matrix)
    least = jnp.min(diagonal, initial=1, where=diagonal > 0)
    return matrix + jnp.diag(jnp.where(diagonal > 0, 0, least - diagonal))
