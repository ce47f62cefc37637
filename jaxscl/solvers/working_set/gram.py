"""Newton for a tall matrix on a CPU, with a Gram matrix that is kept while it serves.

Forming it costs several steps, so after a full step that gained enough it is only corrected, by
BFGS. The step rule asks no more of a metric than that.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Flag, PyTree
from jaxscl.backend.sums import totals
from jaxscl.data.design import Design
from jaxscl.data.sparse import Sparse
from jaxscl.linalg.diagonal import diagonal_entries
from jaxscl.oracles.hessian import ColumnHessian, add_present
from jaxscl.oracles.oracle import Point
from jaxscl.solvers.methods.columns import (
    ROUGH_STEPS,
    ColumnNewton,
    by_products,
    safeguarded,
    smooths,
)
from jaxscl.solvers.methods.iterate import Iterate, Proposal, repeat
from jaxscl.solvers.methods.newton import PATIENCE, inner_budget, secant_pair
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.subproblem.query import Query
from jaxscl.solvers.working_set.listed import ListedSparse, columns_of, num_used, times_listed
from jaxscl.structure.matrix import Direct

_ENOUGH = 0.25  # of the error: the most that a step may leave, if the matrix is to be kept
_CHEAP = 12  # columns, whose Gram matrix costs no more than the rest of a step


class Gram(NamedTuple):
    matrix: jax.Array
    weight: jax.Array  # the sum of the rows' weights in it
    point: Point  # at which it served

    def corrected(self, weight: jax.Array, point: Point) -> jax.Array:
        """The matrix for a new sum of weights, and true along the step to `point`."""
        s, y = secant_pair(self.point, point)
        image = self.matrix @ s
        predicted, seen = totals(s * image, s * y)
        is_sound = (predicted > 0) & (seen > 0)
        out, into = (jnp.where(is_sound, 1 / bend, 0) for bend in (predicted, seen))
        across = self.matrix - jnp.outer(image, out * image)
        return weight / self.weight * across + jnp.outer(y, into * y)


@dataclasses.dataclass(frozen=True)
class GramNewton(ColumnNewton):
    @staticmethod
    def suits(hessian: ColumnHessian, by_pairs: bool) -> bool:
        design, has_weights = hessian.predictor.design, hessian.curvature.weights is not None
        is_cheap = design.is_dense and design.has_cheap_gram(design.shape[1])
        return (is_cheap or by_pairs) and has_weights and not hessian.predictor.outputs

    def advance(self, task: Task, memory: PyTree) -> tuple[Run, PyTree]:
        """If `memory` is a matrix, the run's last one takes its place."""

        def turn(
            old: Iterate, kept: tuple[jax.Array, Gram, jax.Array]
        ) -> tuple[Iterate, tuple[jax.Array, Gram, jax.Array]]:
            (damping, gram, is_stale), exact = kept, old.query(task)
            query = safeguarded(exact, damping)
            gram = _refreshed(gram, query, is_stale if _may_be_kept(task, exact) else True)
            proposal = _propose(task, query, gram)
            taken = old.long_step(task, exact, proposal)
            new = old.after(task, PATIENCE, proposal, taken)
            has_served = (taken.size == 1) & (new.sizes.error < _ENOUGH * old.sizes.error)
            is_stale = ~has_served | _is_cheap(exact.hessian.predictor.design)
            return new, (self.next_damping(damping, exact, taken), gram, is_stale)

        point, zero = task.point._replace(image=None), jnp.zeros_like(task.point.value)
        first, is_kept = Iterate.at_start(task), isinstance(memory, jax.Array)
        if is_kept:  # D serves for the first steps, during which a matrix would go stale
            is_stale = task.first_step > 0
            weight = task.problem.loss.hessian(task.point).curvature.weights.sum()
            matrix = jnp.where(is_stale, cast(jax.Array, memory), jnp.diag(task.diagonal))
        else:
            is_stale, weight = jnp.array(True), zero
            matrix = jnp.zeros((point.x.size,) * 2, zero.dtype)
        old = Gram(matrix, weight, point)
        run, (_, new, _) = repeat(task, turn, first, (zero, old, is_stale))
        return run, new.matrix if is_kept else memory


def _may_be_kept(task: Task, query: Query) -> bool:
    """A secant pair corrects the matrix only if it tells of the rows alone."""
    hessian: ColumnHessian = query.hessian
    is_of_rows = hessian.curvature.direct is Direct.NONE and task.problem.loss.is_convex
    return is_of_rows and not smooths(hessian) and hessian.predictor.design.shape[1] > _CHEAP


def _is_cheap(design: Design) -> Flag | np.bool_:
    return num_used(design) <= _CHEAP * design.shape[0] // design.sketch_length()


def _refreshed(old: Gram, query: Query, is_stale: Flag) -> Gram:
    weights, point = query.hessian.curvature.weights, query.point._replace(image=None)
    weight = weights.sum(axis=-1)

    def formed() -> jax.Array:
        predictor = query.hessian.predictor
        if isinstance(whole := predictor.design, Sparse):  # its own matrix is a dense sketch
            statistics = whole.shift, whole.sums, whole.squares
            design = ListedSparse(*statistics, columns_of(whole), jnp.uint32(num_used(whole)))
            predictor = dataclasses.replace(predictor, design=design)
        return predictor.gram(weights, weight)

    if is_stale is True:
        return Gram(formed(), weight, point)
    matrix = jax.lax.cond(is_stale, formed, lambda: old.corrected(weight, point))
    return Gram(matrix, weight, point)


def _propose(task: Task, query: Query, gram: Gram) -> Proposal:
    hessian: ColumnHessian = query.hessian
    direct, ridge = hessian.curvature.direct, hessian.curvature.ridge
    is_hard, budget = query.num_steps >= ROUGH_STEPS, 2 * inner_budget(query.num_steps)

    def rough(d: jax.Array) -> jax.Array:
        by_rows = times_listed(gram.matrix, d, hessian.predictor.design)
        return by_rows if direct is Direct.NONE else by_rows + hessian.of_direct_term(d)

    product = functools.partial(jax.lax.cond, is_hard, hessian.__call__, rough)
    diagonal = (
        None if direct is Direct.GENERAL else add_present(diagonal_entries(gram.matrix), ridge)
    )
    return by_products(task.problem.penalty, query, product, diagonal, budget)
