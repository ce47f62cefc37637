"""Responses that the penalty does not couple are separate problems, and so members of a sweep."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.losses.base import Loss
from jaxscl.losses.family import Responses
from jaxscl.losses.linear import LinearModel
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import Separable
from jaxscl.solvers import posing
from jaxscl.solvers.plan import Plan
from jaxscl.solvers.residual import Tolerance
from jaxscl.solvers.solution import History, Solution, Stats


def are_separate(loss: Loss, penalty: FlatPenalty) -> bool:
    has_responses = isinstance(loss, LinearModel) and isinstance(loss.family, Responses)
    return has_responses and all(isinstance(part, Separable) for part in penalty.parts)


def like_one(loss: Any, penalty: FlatPenalty) -> tuple[LinearModel, FlatPenalty]:
    """The problem with one response's family and sizes, but still with the arrays of all."""
    one, count = copy.copy(loss), loss.family.count
    one.family = loss.family.single
    return one, FlatPenalty(penalty.parts, tuple(size // count for size in penalty.sizes))


def minimize(loss: Any, penalty: FlatPenalty, x0: PyTree, tol: Tolerance, plan: Plan) -> Solution:
    """As `posing.minimize`, with a step size, a scale and a certificate for each response."""
    model, penalty = like_one(loss, penalty)
    count = math.prod(loss.family.outputs)

    def solve(index: jax.Array) -> Solution:
        def column(array: jax.Array) -> jax.Array:
            return jnp.asarray(array).reshape(-1, count)[:, index] if jnp.ndim(array) else array

        one = copy.copy(model)
        one.y, one.targets, own = jax.tree.map(column, (model.y, model.targets, penalty))
        by_row = model.offset, model.level, model.rest
        one.offset, one.level, one.rest = jax.tree.map(lambda a: a[index], by_row)
        return posing.minimize(one, own, jax.tree.map(lambda a: a[..., index], x0), tol, plan)

    return _joined(jax.vmap(solve)(jnp.arange(count)))


def _joined(each: Solution) -> Solution:
    """One solution, with the gravest status, and the work of the slowest response."""
    assert each.value is not None
    history, worst = each.history, each.status.argmax()
    if history is not None:  # a response that has ended stays at its value
        is_over = jnp.isnan(history.value)
        value = jnp.where(is_over, each.value[:, None], history.value).sum(axis=0)
        nan = jnp.where(is_over.all(axis=0), jnp.nan, 0)
        history = History(
            value=jax.lax.stop_gradient(value + nan),
            residual=jnp.nanmax(history.residual, axis=0),
            step_size=jnp.nanmin(history.step_size, axis=0),
            guaranteed_decrease=jnp.nansum(history.guaranteed_decrease, axis=0) + nan,
            num_prox=jnp.nanmax(history.num_prox, axis=0),
        )
    return Solution(
        x=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), each.x),
        value=each.value.sum(),
        residual=each.residual.max(),
        num_steps=each.num_steps.max(),
        status=each.status[worst],
        stats=Stats(*map(jnp.max, each.stats)),
        history=history,
        _cause=each._cause[worst],
        _runs_off=each._runs_off.T.ravel(),
    )
