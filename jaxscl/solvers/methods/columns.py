"""Newton for a loss with a matrix, whose columns give a better model than products alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Product
from jaxscl.linalg.dense import Dense
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.oracles.oracle import Line
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.groups import is_by_row
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.methods.iterate import Proposal, Step
from jaxscl.solvers.methods.newton import SHORT_STEP, Newton, inner_budget
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.subproblem import solve_subproblem
from jaxscl.solvers.subproblem.coordinates import solve_by_coordinates
from jaxscl.solvers.subproblem.groups import has_groups_alone
from jaxscl.solvers.subproblem.query import Query
from jaxscl.solvers.subproblem.rows import solve_by_rows

ROUGH_STEPS = 25  # after these, a solve is a hard one and gets an exact model


@dataclasses.dataclass(frozen=True)
class ColumnNewton(Newton):
    """Its subproblem takes products with the matrix, and the exact diagonal."""

    reads_columns = True

    def describe(self) -> str:
        return "Newton on the columns of the matrix"

    def propose(self, problem: Problem, query: Query, damping: jax.Array) -> Proposal:
        query = safeguarded(query, damping)
        product, budget = query.hessian, inner_budget(query.num_steps)
        return by_products(problem.penalty, query, product, product.exact_diagonal(), budget)

    def next_damping(self, damping: jax.Array, query: Query, taken: Step) -> jax.Array:
        if smooths(query.hessian):
            return _next_smoothing(damping, taken.size)
        return super().next_damping(damping, query, taken)


@dataclasses.dataclass(frozen=True)
class CoordinateNewton(ColumnNewton):
    """For sparse columns on a CPU. Its subproblem is solved by coordinate descent."""

    @staticmethod
    def suits(penalty: FlatPenalty, hessian: ColumnHessian) -> bool:
        is_plain = hessian.curvature.bend is None and not hessian.predictor.outputs
        has_columns = hessian.predictor.design.has_sparse_columns
        return has_columns and is_plain and as_separable(penalty) is not None

    def propose(self, problem: Problem, query: Query, damping: jax.Array) -> Proposal:
        separable: Any = as_separable(problem.penalty)
        query, budget = safeguarded(query, damping), inner_budget(query.num_steps)
        target, image, num_passes = solve_by_coordinates(separable, query, budget)
        return Proposal(target, Line(image=image), num_passes, num_passes)


@dataclasses.dataclass(frozen=True)
class RowNewton(ColumnNewton):
    """For several responses with a group for each feature, on dense columns and a CPU."""

    @staticmethod
    def suits(penalty: FlatPenalty, hessian: ColumnHessian) -> bool:
        h, predictor = hessian.curvature, hessian.predictor
        is_plain = h.bend is None and h.coupling is None and h.ridge is None
        is_whole = predictor.scales is None and not predictor.num_others
        shape = predictor.design.shape[1], *predictor.outputs
        has_rows = has_groups_alone(penalty) and is_by_row(penalty.parts[0], shape)
        return is_plain and is_whole and has_rows and isinstance(predictor.design, Dense)

    def propose(self, problem: Problem, query: Query, damping: jax.Array) -> Proposal:
        query, budget = safeguarded(query, damping), inner_budget(query.num_steps)
        target, num_passes = solve_by_rows(problem.penalty, query, budget)
        image = query.hessian.predictor(target.x - query.point.x)
        return Proposal(target, Line(image=image), num_passes, num_passes)


def safeguarded(query: Query, damping: jax.Array) -> Query:
    if smooths(hessian := query.hessian):
        curvature = hessian.curvature.smoothed(damping)
        return query._replace(hessian=dataclasses.replace(hessian, curvature=curvature))
    # Where F falls to zero the residual does not, and its damping would never fade.
    residual = jnp.where(query.num_steps < ROUGH_STEPS, query.residual, 0)
    return query.damped(damping)._replace(residual=residual)


def by_products(
    penalty: FlatPenalty, query: Query, product: Product, diagonal: jax.Array | None, budget: Any
) -> Proposal:
    diagonal = query.diagonal if diagonal is None else diagonal
    diagonal, damping = query.regularised(diagonal, query.diagonal)
    query = query._replace(damping=query.damping + damping)
    inner = solve_subproblem(penalty, query, product, penalty.tie(diagonal), budget)
    image = query.hessian.predictor(inner.target.x - query.point.x)
    return Proposal(inner.target, Line(image=image), inner.num_steps, inner.num_steps)


def smooths(hessian: ColumnHessian) -> bool:
    """Whether the family has a safer Hessian to mix in, in place of damping."""
    return hessian.curvature.coupling is not None or hessian.curvature.chords is not None


def _next_smoothing(amount: jax.Array, step_size: jax.Array) -> jax.Array:
    """A trust region for the predictions, which tightens after a short step.

    A class of probability near zero has no curvature, nor has a row far out on a robust loss, so
    the model lets their predictions move unchecked.
    """
    relaxed = jnp.where(step_size == 1, amount / 3, amount)
    return jnp.where(step_size < SHORT_STEP, jnp.clip(4 * amount, 0.01, 100), relaxed)
