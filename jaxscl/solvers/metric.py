"""One model of the Hessian for all members of a sweep, and their subproblems in it.

Member b takes the metric H = U·G·U. G = AᵀWA has the batch's mean row curvatures, and the diagonal
U holds the member's own level. The step rule holds for any metric, so a poor G costs steps and
never the answer. ADMM solves the subproblem for any prox from one inverse, (G + R)⁻¹, so each of
its turns is one matrix product for the whole batch.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxscl.backend.batching import Pooled, is_batch
from jaxscl.backend.loops import repeated
from jaxscl.backend.precision import matmul
from jaxscl.linalg.cg import Product
from jaxscl.linalg.diagonal import diagonal_entries
from jaxscl.oracles.coordinates import Coordinates
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.oracles.oracle import Point
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.problem import Problem, Target

TURNS, _RELAXATION = 16, 1.6  # of ADMM
LEAST_STIFFNESS = 0.1  # with less, ADMM oscillates on a small support


class Shape(NamedTuple):
    """What a member makes of the shared G."""

    units: jax.Array  # U
    # A softmax has no curvature along a change that all outputs share. This is that direction among
    # the outputs, in those units and of length one. It is zero for any other coupled outputs.
    flat: jax.Array | None = None


class _Turn(NamedTuple):
    s: jax.Array
    v: jax.Array  # from x to the point whose prox is s
    rhs: jax.Array  # of the next linear system


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Metric(Pooled):
    """Its matrices have a row for each feature and the intercept, and serve every output."""

    gram: jax.Array  # G
    shift: jax.Array  # the diagonal of R
    inverse: jax.Array

    @classmethod
    def none(cls, hessian: ColumnHessian) -> "Metric":
        design = hessian.predictor.design
        zeros = jnp.zeros(design.shape[1] + hessian.predictor.has_intercept, design.dtype)
        return cls(jnp.diag(zeros), zeros, jnp.diag(zeros))

    @classmethod
    def of(
        cls, hessian: ColumnHessian, penalty: FlatPenalty, share: jax.Array, stiffness: ArrayLike
    ) -> "Metric":
        """Each member counts in G by its `share`. R is `stiffness` times G's diagonal."""
        gram = hessian.predictor.pooled_gram(hessian.row_diagonal(), share)
        size = len(gram)
        diagonal = diagonal_entries(gram)
        least = jnp.min(diagonal, initial=1, where=diagonal > 0)  # stands in for an empty column's
        diagonal = jnp.repeat(jnp.where(diagonal > 0, diagonal, least), hessian.size // size)
        tied = penalty.tie(diagonal).reshape(size, -1).max(axis=1)
        # Members may differ in what their penalties tie. The last entry counts them.
        tied = hessian.predictor.design.pool(jnp.pad(tied, (0, 1), constant_values=1))
        shift = stiffness * tied[:-1] / tied[-1]
        return cls(gram, shift, _inverse(gram + jnp.diag(shift)))

    def spread(self, by_feature: jax.Array, like: jax.Array) -> jax.Array:
        return jnp.repeat(by_feature, like.size // len(self.shift))

    def diagonal(self, like: jax.Array) -> jax.Array:
        return self.spread(diagonal_entries(self.gram), like)

    def times(self, vector: jax.Array, flat: jax.Array | None) -> jax.Array:
        """G times each output's part of a vector, but for its part along `flat`."""
        return _by_output(self.gram, 0, vector, flat)

    def divided(self, vector: jax.Array, flat: jax.Array | None = None) -> jax.Array:
        """The inverse of `times` plus R."""
        return _by_output(self.inverse, 1 / self.shift, vector, flat)

    def solve(
        self,
        penalty: FlatPenalty,
        point: Point,
        shape: Shape,
        added: jax.Array,
        dual: jax.Array,
    ) -> Target:
        """Roughly minimises ⟨∇f, d⟩ + ½ dᵀ(U·G·U + diag(added))d + g(x + d) over x + d.

        `dual` is a guess at the subgradient of g there. A turn takes a step in U·G·U alone, and
        then the prox of the rest.
        """
        x, grad, units = point.x, point.grad, shape.units
        stiffness = penalty.tie(units * units * self.spread(self.shift, x))
        steps = 1 / penalty.tie(stiffness + added)
        share, pull = stiffness * steps, grad / units

        def turn(state: _Turn) -> _Turn:
            free = self.divided(state.rhs, shape.flat) / units
            v = state.v + _RELAXATION * (free - (state.s - x))
            return drawn(penalty.prox(x + share * v, steps), v)

        def drawn(s: jax.Array, v: jax.Array) -> _Turn:
            return _Turn(s, v, stiffness / units * (2 * (s - x) - v) - pull)

        s, v, _ = repeated(turn, drawn(x, dual / stiffness), TURNS)
        return Target(s, (share * v - (s - x)) / steps)


def rough_inverse(
    problem: Problem,
    coordinates: Coordinates,
    x: jax.Array,
    steps: jax.Array,
    counts: jax.Array,
    least_members: float,
) -> Product | None:
    """The metric's inverse at a solution, for the derivative. It is scaled to the member's own
    diagonal, 1 / `steps`, and is those steps themselves where the solve shared no metric."""
    hessian = problem.loss.at(coordinates.from_user(x))[1]
    assert isinstance(hessian, ColumnHessian)
    if hessian.curvature.ridge is not None:  # which may outweigh the rows
        return None
    is_shared = is_batch(counts, hessian.predictor.design.stored(), least_members)
    metric = jax.lax.cond(
        is_shared,
        lambda: Metric.of(hessian, problem.penalty, counts.astype(x.dtype), LEAST_STIFFNESS),
        lambda: Metric.none(hessian),
    )
    units = jnp.sqrt(coordinates.ordered(steps) * metric.spread(metric.shift, x) / LEAST_STIFFNESS)

    def to_user(d: jax.Array) -> jax.Array:
        return coordinates.unordered(coordinates.uncentred(units * d))

    def by_metric(r: jax.Array) -> jax.Array:
        return to_user(metric.divided(jax.linear_transpose(to_user, r)(r)[0]))

    return functools.partial(jax.lax.cond, is_shared, by_metric, lambda r: steps * r)


def _by_output(
    matrix: jax.Array, along_flat: ArrayLike, vector: jax.Array, flat: jax.Array | None
) -> jax.Array:
    if vector.size == len(matrix):
        return matmul(vector, matrix)
    parts = vector.reshape(len(matrix), -1).T
    if flat is None:
        return (parts @ matrix).T.ravel()
    common = jnp.sum(flat[:, None] * parts, axis=0)
    product = (parts - jnp.outer(flat, common)) @ matrix + jnp.outer(
        flat, jnp.multiply(along_flat, common)
    )
    return product.T.ravel()


def _inverse(matrix: jax.Array) -> jax.Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    lower = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)  # in LAPACK's layout
    half = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    return half.T @ half
