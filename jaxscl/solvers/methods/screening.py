"""Ranks the features of a linear model for a working set, and poses the problem on one."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Count, Flag, PyTree
from jaxscl.backend.sums import survey
from jaxscl.data.design import Design
from jaxscl.oracles.predictor import Predictor
from jaxscl.oracles.restricted import Chosen, restricted
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.groups import is_by_row, on_rows
from jaxscl.solvers.methods.base import Method
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.runs import Run, Task

_MARGIN = 1.1  # a feature is a candidate if this many times its gradient would move it
_EARLY_STEPS = 16  # during which that margin holds


def can_shrink(penalty: FlatPenalty, num_coef: int) -> bool:
    """Whether the first block is the coefficients, and can be solved for on a few features."""
    return penalty.sizes[0] == num_coef and penalty.parts[0]._can_take()


class Ranking(NamedTuple):
    in_support: jax.Array
    pull: jax.Array  # a proximal gradient step with that margin, as a share of the longest
    support: jax.Array  # the number of features in it
    num_candidates: jax.Array  # and of others with some pull

    @classmethod
    def of(cls, task: Task) -> "Ranking":
        (loss, penalty), (x, _, grad, _) = task.problem, task.point
        predictor = cast(Predictor, loss.predictor)

        def by_feature(values: jax.Array) -> jax.Array:
            coef = predictor.split(penalty.tie(jnp.abs(values)))[0]
            return coef.max(axis=1) if predictor.outputs else coef

        diagonal = penalty.tie(task.diagonal)
        steps = 1 / diagonal
        # Later on, copies of the support would crowd out the few features that must join it.
        margin = jnp.where(task.first_step < _EARLY_STEPS, _MARGIN, 1).astype(x.dtype)
        target = penalty.prox(x - steps * jnp.where(x == 0, margin * grad, grad), steps)
        in_support, pull = by_feature(x) > 0, by_feature((target - x) * jnp.sqrt(diagonal))
        counts = in_support.astype(jnp.uint32), ((pull > 0) & ~in_support).astype(jnp.uint32)
        support, candidates, longest = survey(counts, (pull,))
        unit = 1 / jnp.where(longest > 0, longest, 1)
        return cls(in_support, unit * pull, support, candidates)

    def fits(self, size: int) -> Flag:
        """Whether the support leaves room for others in a list of this size."""
        return size == len(self.pull) or 4 * self.support <= 3 * size

    def scores(self, size: int) -> jax.Array:
        """The support ranks first if it fits. If not, it takes turns by its pull."""
        lead = jnp.where(self.fits(size), 2, jnp.where(self.pull > 0, 0.5, 0))
        scores = jnp.where(self.in_support, lead + self.pull, self.pull)
        return scores.astype(jnp.float32)  # `top_k` is fast only in float32


def run_on(
    features: jax.Array,
    count: Count,
    design: Design,
    method: Method,
    task: Task,
    memory: PyTree = (),
) -> tuple[Run, PyTree]:
    """A run on the first `count` of `features`, whose columns are `design`."""
    (loss, penalty), point = task.problem, task.point
    width = math.prod(cast(Predictor, loss.predictor).outputs)
    coordinates = (features[:, None] * width + np.arange(width, dtype=np.uint32)[None]).ravel()
    index = jnp.append(coordinates, np.arange(penalty.sizes[0], point.x.size, dtype=np.uint32))
    slots = jax.lax.iota(jnp.uint32, len(index))
    chosen = Chosen(features, index, (slots < count * width) | (slots >= len(coordinates)))
    first, *others = penalty.parts
    has_rows = is_by_row(first, (penalty.sizes[0] // width, width))
    parts = on_rows(first, features, width) if has_rows else first._take(coordinates), *others
    penalty, x = FlatPenalty(parts, (len(coordinates), *penalty.sizes[1:])), chosen.of(point.x)
    target = task.target._replace(
        x=jnp.where(chosen.is_used, chosen.of(task.target.x), x),
        subgradient=chosen.used(task.target.subgradient),
    )
    task = task._replace(
        problem=Problem(restricted(loss, point.x, chosen, design), penalty),
        point=point._replace(x=x, grad=chosen.used(point.grad)),
        target=target,
        diagonal=chosen.of(task.diagonal),
    )
    run, memory = method.advance(task, memory)
    return run._replace(x=chosen.put(point.x, run.x)), memory
