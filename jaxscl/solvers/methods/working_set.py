"""Newton for linear models on a CPU: list, solve, check.

A run lists the support and the features most eager to join it, and solves the problem on those.
The certificate that follows is the only pass over all the data. It ends the solve, or its gradient
chooses the next list. A list's length is known only at run time, and so is that of its loops.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.listed import BLOCK
from jaxscl.linalg.loops import totals
from jaxscl.linalg.scalars import chosen_first
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.methods.base import Method, Run, Screening, Task
from jaxscl.solvers.methods.columns import ROUGH_STEPS, ColumnNewton, CoordinateNewton, RowNewton
from jaxscl.solvers.methods.gram import GramNewton
from jaxscl.solvers.methods.screening import Ranking, can_shrink, run_on
from jaxscl.solvers.problem import Problem

_FEW_FEATURES = 64  # all of which cost less than listing some
_GROWTH = 2  # joiners for each feature of the support, or times the root of all features if more
_BARS = (0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.0)  # of the strongest pull, for joining
_TURNS, _FAR_OFF = 16, 0.02  # the steps and the residual down to which a support may take turns
_ROUGH = 0.3  # of the residual: the goal on a list that leaves eager features out


@dataclasses.dataclass(frozen=True)
class WorkingSet(ColumnNewton):
    def screens(self, problem: Problem) -> bool:
        predictor: Any = problem.loss.predictor
        return shrinks(problem.penalty, predictor.design.shape[1], math.prod(predictor.outputs))

    def advance(self, task: Task, memory: Any) -> tuple[Run, Any]:
        hessian: Any = jax.eval_shape(task.problem.loss.hessian, task.point)
        method = _newton(task.problem.penalty, hessian)
        if not self.screens(task.problem):
            return method.advance(task, memory)
        no, none = jnp.array(False), jnp.int32(0)
        still = Run(task.point.x, task.first_step, no, no, (none,) * 3, task.history, None)
        return jax.lax.cond(
            task.first_step < task.last_step,
            lambda: _on_a_list(method, task, hessian),
            lambda: still._replace(screening=Screening(no, no)),
        ), memory


def shrinks(penalty: FlatPenalty, num_features: int, width: int) -> bool:
    return num_features > _FEW_FEATURES and can_shrink(penalty, num_features * width)


def _newton(penalty: FlatPenalty, hessian: ColumnHessian) -> ColumnNewton:
    if CoordinateNewton.suits(penalty, hessian):
        return CoordinateNewton()
    if RowNewton.suits(penalty, hessian):
        return RowNewton()
    return GramNewton() if GramNewton.suits(hessian) else ColumnNewton()


def _is_bounded(penalty: FlatPenalty) -> bool:
    """With L1 or a box alone, some solution has no more free coordinates than z has entries."""
    separable = as_separable(penalty)
    return separable is not None and separable.l2 is None


def _num_slots(method: Method, is_bounded: bool, num_predictions: int, num_features: int) -> int:
    """The length of every vector in a run."""
    if isinstance(method, CoordinateNewton | RowNewton) and not is_bounded:
        return num_features  # its passes never visit a spare slot
    if is_bounded:
        return min(3 * num_predictions // 2 + 3 * BLOCK, num_features)
    return min(3 * num_predictions + 8 * BLOCK, num_features)


def _on_a_list(method: ColumnNewton, task: Task, hessian: ColumnHessian) -> Run:
    design = task.problem.loss.predictor.design  # type: ignore[union-attr]
    ranking, num_features = Ranking.of(task), design.shape[1]
    size = _num_slots(
        method, _is_bounded(task.problem.penalty), task.point.image.size, num_features
    )
    most = ranking.support + _GROWTH * jnp.maximum(ranking.support, math.isqrt(num_features))
    features, count = (_best if design.is_dense else _above_a_bar)(ranking, size, most)

    def on_list() -> Run:
        is_short = count < ranking.support + ranking.eager
        goal = jnp.fmax(task.goal, jnp.where(is_short, _ROUGH * task.sizes.residual, 0))
        run, _ = run_on(
            features, count, design.listed(features, count), method, task._replace(goal=goal)
        )
        return _screened(task, run, goal > task.goal)

    if size == num_features:
        return on_list()
    # A support that is too large for the list takes turns in it, and mostly soon shrinks. A ridge,
    # a group or repeated columns can keep it large.
    is_early = (task.first_step < _TURNS) & (task.sizes.residual > _FAR_OFF)
    takes_turns = _is_bounded(task.problem.penalty) and is_early
    return jax.lax.cond(
        ranking.fits(size) | takes_turns,
        on_list,
        lambda: _screened(task, method.advance(task, ())[0], False),
    )


def _best(ranking: Ranking, size: int, most: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`size` features, and how many of them to solve for."""
    count = jnp.minimum(ranking.support + ranking.eager, most)
    features = jax.lax.top_k(ranking.scores(size), size)[1].astype(jnp.uint32)
    return features, jnp.minimum((count + (BLOCK - 1)) // BLOCK * BLOCK, size)


def _above_a_bar(ranking: Ranking, size: int, most: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As `_best`, for so many features that a sort would take longer than the solve."""
    scores, most = ranking.scores(size), jnp.minimum(most, size)
    counts = totals(*((scores > bar).astype(jnp.uint32) for bar in _BARS[1:]))
    bar: Any = _BARS[0]
    for lower, count in zip(_BARS[1:], counts, strict=True):
        bar = jnp.where(count <= most, lower, bar)
    features, count = chosen_first(scores > bar)
    # A slot that is not in use must be at zero.
    return features[:size], jnp.where(ranking.fits(size), jnp.minimum(count, size), size)


def _screened(task: Task, run: Run, is_rough: Any) -> Run:
    # A hard solve gets every test of the certificate, whatever became of the list.
    is_solved = ~run.is_stuck & (run.num_steps < jnp.minimum(task.last_step, ROUGH_STEPS))
    return run._replace(screening=Screening(is_solved, is_solved & is_rough))
