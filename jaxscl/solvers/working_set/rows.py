"""The subproblem for a group lasso on the rows of several responses: block coordinate descent.

A visit to a feature takes one product with its column and one update of rank one, both of which
stay in a CPU's cache. Conjugate gradients would pass over every coefficient in each step.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Count, Scalar
from jaxscl.backend.cpu.native import natively
from jaxscl.backend.loops import for_range, read, repeat_while, write
from jaxscl.backend.sums import totals
from jaxscl.data.dense import Dense
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.oracles.oracle import Line
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.groups import is_by_row
from jaxscl.solvers.methods.iterate import Proposal
from jaxscl.solvers.problem import Target
from jaxscl.solvers.subproblem.groups import has_groups_alone
from jaxscl.solvers.subproblem.query import Query
from jaxscl.solvers.working_set.listed import num_used


class _Point(NamedTuple):
    coef: jax.Array  # features by responses
    weighted: jax.Array  # A times the change from x, times the rows' curvatures


class _Pass(NamedTuple):
    start: _Point  # of the next one
    end: _Point
    found: jax.Array  # for each feature, its coefficients and their subgradient
    age: jax.Array  # of the momentum
    error: jax.Array
    goal: jax.Array
    number: jax.Array


def suits_rows(penalty: FlatPenalty, hessian: ColumnHessian) -> bool:
    h, predictor = hessian.curvature, hessian.predictor
    is_plain = h.bend is None and h.coupling is None and h.ridge is None
    is_whole = predictor.scales is None and not predictor.num_others
    shape = predictor.design.shape[1], *predictor.outputs
    has_rows = has_groups_alone(penalty) and is_by_row(penalty.parts[0], shape)
    return is_plain and is_whole and has_rows and isinstance(predictor.design, Dense)


def by_rows(penalty: FlatPenalty, query: Query, max_passes: jax.Array) -> Proposal:
    hessian = query.hessian
    predictor, weights, groups = hessian.predictor, hessian.curvature.weights, penalty.parts[0]
    design, x, width = predictor.design, query.point.x, len(weights)
    diagonal, damping = query.regularised(hessian.exact_diagonal(), query.diagonal)
    damping = jnp.broadcast_to(damping + query.damping, x.shape)
    by_row = (x, query.point.grad, damping, diagonal + damping)
    origin, grad, added, bends = (a.reshape(-1, width) for a in by_row)
    steps, strengths = 1 / bends.max(axis=1), groups._spread(groups.strengths)[::width]

    # XLA makes native code only of a loop with few kernels, so the sweep's error is summed later.
    def visit(
        coef: jax.Array,
        j: Count,
        column: jax.Array,
        strength: Scalar,
        old: tuple[jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array]:
        (found, weighted), now, step = old, read(coef, j), read(steps, j)
        slope = read(grad, j) + weighted @ column + read(added, j) * (now - read(origin, j))
        pull = now / step - slope
        norm = jnp.sqrt((step * pull) @ pull / step)  # lest the squares vanish
        subgradient = jnp.where(norm > strength, strength / norm, 1) * pull
        value = step * (pull - subgradient)
        weighted += weights * ((value - now)[:, None] * column[None])
        return write(found, j, jnp.append(value, subgradient)), weighted

    def advance(old: _Pass) -> _Pass:
        def of_feature(j: Count, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return visit(old.start.coef, j, design.column(j), read(strengths, j), state)

        state = old.found, old.start.weighted
        state = natively(functools.partial(for_range, 0, num_used(design), of_feature), state)
        if predictor.has_intercept:
            last, ones = np.uint32(len(origin) - 1), jnp.ones_like(weights[0])
            state = visit(old.start.coef, last, ones, 0, state)
        end = _Point(state[0][:, :width], state[1])
        change = end.coef - old.start.coef
        (error,) = totals((change * (change / steps[:, None])).ravel())
        # Nesterov's momentum, which starts again when a pass moves further than the one before.
        age = jnp.where(error < old.error, old.age + 1, 0)
        start = jax.tree.map(lambda new, last: new + age / (age + 3) * (new - last), end, old.end)
        goal = jnp.where(old.number == 0, query.accuracy**2 * error, old.goal)
        return _Pass(start, end, state[0], age, error, goal, old.number + 1)

    def goes_on(state: _Pass) -> jax.Array:
        return (state.number == 0) | (state.error > state.goal) & (state.number < max_passes)

    point, zero = _Point(origin, jnp.zeros_like(weights)), jnp.zeros((), x.dtype)
    found = jnp.hstack([origin, jnp.zeros_like(origin)])
    first = _Pass(point, point, found, age=zero, error=zero, goal=zero, number=jnp.int32(0))
    last = repeat_while(goes_on, advance, first)
    target = Target(last.end.coef.ravel(), last.found[:, width:].ravel())
    return Proposal(target, Line(image=predictor(target.x - x)), last.number, last.number)
