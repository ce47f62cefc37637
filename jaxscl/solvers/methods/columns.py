"""Newton for a loss with a matrix, whose columns give a better model than products alone."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxscl._types import Count
from jaxscl.linalg.cg import Product
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.oracles.oracle import Line
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.methods.iterate import Proposal, Step
from jaxscl.solvers.methods.newton import SHORT_STEP, Newton, inner_budget
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.subproblem import solve_subproblem
from jaxscl.solvers.subproblem.query import Query

ROUGH_STEPS = 25  # after these, a solve is a hard one and gets an exact model


def by_columns(penalty: FlatPenalty, query: Query, budget: jax.Array) -> Proposal:
    """Solves the subproblem by products with the matrix, and with the exact diagonal."""
    return by_products(penalty, query, query.hessian, query.hessian.exact_diagonal(), budget)


@dataclasses.dataclass(frozen=True)
class ColumnNewton(Newton):
    solve: Callable[[FlatPenalty, Query, jax.Array], Proposal] = dataclasses.field(
        default=by_columns, kw_only=True
    )

    reads_columns = True

    def describe(self) -> str:
        return "Newton on the columns of the matrix"

    def propose(self, problem: Problem, query: Query, damping: jax.Array) -> Proposal:
        return self.solve(
            problem.penalty, safeguarded(query, damping), inner_budget(query.num_steps)
        )

    def next_damping(self, damping: jax.Array, query: Query, taken: Step) -> jax.Array:
        if smooths(query.hessian):
            return _next_smoothing(damping, taken.size)
        return super().next_damping(damping, query, taken)


def safeguarded(query: Query, damping: jax.Array) -> Query:
    if smooths(hessian := query.hessian):
        curvature = hessian.curvature.smoothed(damping)
        return query._replace(hessian=dataclasses.replace(hessian, curvature=curvature))
    # Where F falls to zero the residual does not, and its damping would never fade.
    is_early = query.num_steps < ROUGH_STEPS
    residual = jnp.where(is_early, query.residual, 0)
    # Near the goal a loose inner solve is asked for, which on a hard problem may never get there.
    accuracy = jnp.minimum(query.accuracy, jnp.where(is_early, 1, jnp.sqrt(query.residual)))
    return query.damped(damping)._replace(residual=residual, accuracy=accuracy)


def by_products(
    penalty: FlatPenalty, query: Query, product: Product, diagonal: jax.Array | None, budget: Count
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
