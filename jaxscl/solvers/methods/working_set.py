"""Newton for linear models, on the support and the features most eager to join it.

Only the subproblem is smaller: each step still takes the gradient on all features.
Shapes must be static, so the working set has one of a few sizes. Beyond the largest it is all
features. On an accelerator a whole sweep shares one set, and so one dense product.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import any_member, batch_max, in_turns
from jaxscl.linalg.devices import by_device
from jaxscl.linalg.loops import survey
from jaxscl.linalg.sparse import Sparse
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.oracles.oracle import Line, Point
from jaxscl.oracles.predictor import Predictor
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.methods.iterate import Proposal, Step
from jaxscl.solvers.methods.newton import SHORT_STEP, Newton, inner_budget
from jaxscl.solvers.problem import Problem, Target
from jaxscl.solvers.subproblem import solve_subproblem
from jaxscl.solvers.subproblem.coordinates import solve_by_coordinates
from jaxscl.solvers.subproblem.query import Query

_DENSE_SIZES = (23, 63, 191, 639)  # with the intercept, these fill whole vector registers
_SPARSE_GRAM_SIZES, _SPARSE_SIZES = (95, 191), (1024, 8192)
_ROUGH_STEPS = 25  # after these, a solve is a hard one and gets exact products
_SHARED_FROM, _SHARED_PART = 1024, 8  # features, and the part of them that a sweep's set holds
_KEEN = 2.9  # the score of a feature that is nearly as eager as any of its member

Solved = tuple[Target, jax.Array, jax.Array]  # the target, A(s − x), and the inner steps taken


@dataclasses.dataclass(frozen=True)
class WorkingSet(Newton):
    is_sharded: bool = False  # then folding rows, or taking turns, would move data between devices

    reads_columns = True

    def describe(self) -> str:
        return "Newton on the columns of the matrix"

    def next_damping(self, damping: jax.Array, query: Query, taken: Step) -> jax.Array:
        if _smooths(query.hessian):
            return _next_smoothing(damping, taken.size)
        return super().next_damping(damping, query, taken)

    def propose(self, problem: Problem, query: Query, damping: jax.Array) -> Proposal:
        if _smooths(hessian := query.hessian):
            curvature = hessian.curvature.smoothed(damping)
            query = query._replace(hessian=dataclasses.replace(hessian, curvature=curvature))
        else:
            # Where F falls to zero the residual does not, and its damping would never fade.
            residual = jnp.where(query.num_steps < _ROUGH_STEPS, query.residual, 0)
            query = query.damped(damping)._replace(residual=residual)
        # Members of a batch take turns. Each then pays only for its own working set, and the
        # batch never holds a copy of the data for each.
        if self.is_sharded:
            target, image, num_steps = on_all_features(problem.penalty, query)
        else:
            target, image, num_steps = by_device(
                problem.penalty, query, cpu=in_turns(_on_working_set), accelerator=_on_shared_set
            )
        return Proposal(target, Line(image=image), num_steps, num_steps)


def _smooths(hessian: ColumnHessian) -> bool:
    """Whether the family has a safer Hessian to mix in, in place of damping."""
    return hessian.curvature.coupling is not None or hessian.curvature.chords is not None


def _next_smoothing(amount: jax.Array, step_size: jax.Array) -> jax.Array:
    """A trust region for the predictions, which tightens after a short step.

    A class of probability near zero has no curvature, nor has a row far out on a robust loss, so
    the model lets their predictions move unchecked.
    """
    relaxed = jnp.where(step_size == 1, amount / 3, amount)
    return jnp.where(step_size < SHORT_STEP, jnp.clip(4 * amount, 0.01, 100), relaxed)


def can_shrink(penalty: FlatPenalty, num_coef: int) -> bool:
    """Whether the first block is the coefficients, and can be solved for on a few features."""
    return penalty.sizes[0] == num_coef and penalty.parts[0]._can_take()


def _uses_gram(hessian: ColumnHessian, size: int) -> bool:
    has_row_weights = hessian.curvature.weights is not None and not hessian.predictor.outputs
    return has_row_weights and hessian.predictor.design.has_cheap_gram(size)


def _sizes(hessian: ColumnHessian) -> list[int]:
    """The sizes of working set that are worth compiling."""
    num_rows, num_features = hessian.predictor.design.shape
    if hessian.predictor.design.is_dense:
        sizes = [size for size in _DENSE_SIZES if 1.3 * size < num_features]
        # Without a Gram matrix, the smallest saves too little.
        return [size for size in sizes if size > _DENSE_SIZES[0] or _uses_gram(hessian, size)]
    # Sparse products skip the slots not in use, so there a size only bounds the vectors.
    small = [s for s in _SPARSE_GRAM_SIZES if _uses_gram(hessian, min(s, num_features))]
    large = [size for size in _SPARSE_SIZES if size == _SPARSE_SIZES[0] or size < num_rows / 2]
    return sorted({min(size, num_features) for size in (*small, *large)})


def on_all_features(penalty: FlatPenalty, query: Query, uses_gram: bool = False) -> Solved:
    hessian: ColumnHessian = query.hessian
    budget = (1 + uses_gram) * inner_budget(query.num_steps)
    product, diagonal = hessian.formed() if uses_gram else (hessian, hessian.exact_diagonal())
    diagonal = query.diagonal if diagonal is None else diagonal
    diagonal, damping = query.regularised(diagonal, query.diagonal)
    query = query._replace(damping=query.damping + damping)
    inner = solve_subproblem(penalty, query, product, penalty.tie(diagonal), budget)
    return inner.target, hessian.predictor(inner.target.x - query.point.x), inner.num_steps


def _on_working_set(penalty: FlatPenalty, query: Query) -> Solved:
    hessian: ColumnHessian = query.hessian
    predictor = hessian.predictor
    num_features = predictor.design.shape[1]
    num_coef = num_features * math.prod(predictor.outputs)
    if _suits_coordinates(penalty, hessian):
        return _by_coordinates(penalty, query)
    sizes = _sizes(hessian) if can_shrink(penalty, num_coef) else []
    scores, least, wanted = _rank(penalty, query, predictor)
    kinds = [_uses_gram(hessian, size) for size in sizes]
    branches = [
        functools.partial(_on_best, size, uses_gram, penalty, query, scores, wanted)
        for size, uses_gram in zip(sizes, kinds, strict=True)
    ]
    if num_features not in sizes:
        kinds.append(_uses_gram(hessian, num_features))
        branches.append(functools.partial(on_all_features, penalty, query, kinds[-1]))
    if kinds[-1]:
        branches.append(functools.partial(on_all_features, penalty, query))
    index = sum(((least > size).astype(jnp.int32) for size in sizes), jnp.int32(0))
    index = jnp.where(query.num_steps >= _ROUGH_STEPS, jnp.maximum(index, sum(kinds)), index)

    return _if_wanted(query, index, branches)


def _if_wanted(query: Query, index: jax.Array, branches: list[Any]) -> Solved:
    def stay() -> Solved:
        target = Target(query.point.x, query.gradient_target.subgradient)
        return target, jnp.zeros_like(query.point.image), jnp.int32(0)

    return jax.lax.switch(jnp.where(query.is_wanted, index + 1, 0), [stay, *branches])


def _suits_coordinates(penalty: FlatPenalty, hessian: ColumnHessian) -> bool:
    predictor, is_plain = hessian.predictor, hessian.curvature.bend is None
    is_sparse = isinstance(predictor.design, Sparse) and not predictor.outputs
    return is_sparse and is_plain and as_separable(penalty) is not None


def _by_coordinates(penalty: FlatPenalty, query: Query) -> Solved:
    separable: Any = as_separable(penalty)
    branches = [
        functools.partial(solve_by_coordinates, separable, query, inner_budget(query.num_steps)),
        functools.partial(on_all_features, penalty, query),
    ]
    return _if_wanted(query, (query.num_steps >= _ROUGH_STEPS).astype(jnp.int32), branches)


def _on_shared_set(penalty: FlatPenalty, query: Query) -> Solved:
    """On the union of the members' sets, if that is small."""
    predictor = query.hessian.predictor
    num_features = predictor.design.shape[1]
    is_wide = predictor.design.is_dense and num_features >= _SHARED_FROM
    if not (is_wide and can_shrink(penalty, num_features * math.prod(predictor.outputs))):
        return on_all_features(penalty, query)
    size, scores = num_features // _SHARED_PART, _rank(penalty, query, predictor)[0]
    scores = batch_max(jnp.where(query.is_wanted & (scores > 0), scores, 0))
    is_hard = any_member(query.is_wanted & (query.num_steps >= _ROUGH_STEPS))
    return jax.lax.cond(
        (jnp.count_nonzero(scores >= _KEEN) <= size) & ~is_hard,
        lambda: _on_best(size, False, penalty, query, scores, jnp.int32(size)),
        lambda: on_all_features(penalty, query),
    )


def _rank(penalty: FlatPenalty, query: Query, predictor: Predictor) -> tuple[jax.Array, ...]:
    """A score for each feature, the fewest features worth solving for, and the number wanted."""
    x = query.point.x

    def by_feature(values: jax.Array) -> jax.Array:
        coef = predictor.split(penalty.tie(values))[0]
        return coef.max(axis=1) if predictor.outputs else coef

    in_support = by_feature(jnp.abs(x)) > 0
    pull = by_feature(jnp.abs(query.gradient_target.x - x) * jnp.sqrt(query.diagonal))
    is_eager = (pull > 0) & ~in_support
    # Spare places go to the largest gradients, which are the likeliest to join later.
    spare, tiny = by_feature(jnp.abs(query.point.grad)), jnp.finfo(x.dtype).tiny
    counts = in_support.astype(jnp.int32), is_eager.astype(jnp.int32)
    support, eager, most_pull, most_spare = survey(counts, (pull, spare))
    pull, spare = pull / jnp.maximum(most_pull, tiny), spare / jnp.maximum(most_spare, tiny)
    scores = jnp.where(in_support, 4, jnp.where(is_eager, 2 + pull, spare))
    least = support + jnp.minimum(eager, support // 4 + 1)
    wanted = support + jnp.minimum(eager + support // 8 + 2, jnp.maximum(2 * support, 90))
    return scores.astype(jnp.float32), least, wanted  # `top_k` is fast only in float32


def _on_best(
    size: int, uses_gram: bool, penalty: FlatPenalty, query: Query, scores: Any, wanted: Any
) -> Solved:
    """Solves the subproblem on the `size` best features, while the others stay at zero."""
    hessian: ColumnHessian = query.hessian
    x, width = query.point.x, math.prod(hessian.predictor.outputs)
    features = jax.lax.top_k(scores, size)[1]
    coordinates = (features[:, None] * width + jnp.arange(width, dtype=jnp.int32)[None]).ravel()
    intercept = jnp.arange(len(scores) * width, x.size, dtype=jnp.int32)
    index = jnp.concatenate([coordinates, intercept])
    slots = jnp.arange(len(index), dtype=jnp.int32)
    is_used = (slots < wanted * width) | (slots >= len(coordinates))
    grad = jnp.where(is_used, query.point.grad[index], 0)
    design = hessian.predictor.design.take(features, wanted)
    small_query = query._replace(
        point=Point(x[index], query.point.value, grad),
        hessian=hessian.restricted(design if uses_gram else design.gathered(), index),
        diagonal=query.diagonal[index],
        damping=query.damping[index],
        concavity=None if query.concavity is None else query.concavity[index],
        gradient_target=jax.tree.map(lambda a: a[index], query.gradient_target),
    )
    parts = penalty.parts[0]._take(coordinates), *penalty.parts[1:]
    small_penalty = FlatPenalty(parts, (len(coordinates), *penalty.sizes[1:]))
    small, image, num_steps = on_all_features(small_penalty, small_query, uses_gram)
    subgradient = query.gradient_target.subgradient.at[index].set(small.subgradient)
    return Target(x.at[index].set(small.x), subgradient), image, num_steps
