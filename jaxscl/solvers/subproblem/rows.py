"""The subproblem for a group lasso on the rows of several responses: block coordinate descent.

A visit to a feature takes one product with its column and one update of rank one, both of which
stay in a CPU's cache. Conjugate gradients would pass over every coefficient in each step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.linalg.loops import repeat_while
from jaxscl.linalg.scalars import for_range, natively, read, write
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.problem import Target
from jaxscl.solvers.subproblem.query import Query


class _Sweep(NamedTuple):
    coef: jax.Array  # features by responses
    subgradient: jax.Array
    weighted: jax.Array  # A times the change from x, times the rows' curvatures
    error: jax.Array
    # XLA copies an array that is read and then written, so each move is written a visit late.
    last: Any
    value: jax.Array

    def settled(self) -> jax.Array:
        return write(self.coef, self.last, self.value)


def solve_by_rows(
    penalty: FlatPenalty, query: Query, max_passes: jax.Array
) -> tuple[Target, jax.Array]:
    """The target and the number of passes."""
    hessian: Any = query.hessian
    predictor, weights, groups = hessian.predictor, hessian.curvature.weights, penalty.parts[0]
    design, x = predictor.design, query.point.x
    diagonal, damping = query.regularised(hessian.exact_diagonal(), query.diagonal)
    damping = jnp.broadcast_to(damping + query.damping, x.shape)
    by_row = (x, query.point.grad, damping, diagonal + damping)
    origin, grad, added, bends = (a.reshape(-1, len(weights)) for a in by_row)
    steps, strengths = 1 / bends.max(axis=1), groups._spread(groups.strengths)[:: len(weights)]

    def visit(j: Any, column: jax.Array, strength: Any, old: _Sweep) -> _Sweep:
        coef = old.settled()
        now, step = read(coef, j), read(steps, j)
        slope = read(grad, j) + old.weighted @ column + read(added, j) * (now - read(origin, j))
        pull = now / step - slope
        norm = jnp.sqrt((step * pull) @ pull) * jax.lax.rsqrt(step)  # lest the squares vanish
        subgradient = jnp.where(norm > strength, strength / norm, 1) * pull
        value = step * (pull - subgradient)
        change = value - now
        return _Sweep(
            coef,
            write(old.subgradient, j, subgradient),
            old.weighted + weights * (change[:, None] * column[None]),
            old.error + change @ (change / step),
            j,
            value,
        )

    def of_feature(j: Any, old: _Sweep) -> _Sweep:
        return visit(j, design.column(j), read(strengths, j), old)

    def advance(state: tuple[_Sweep, jax.Array, Any]) -> tuple[_Sweep, jax.Array, Any]:
        old, goal, number = state
        start = old._replace(error=jnp.zeros_like(goal))
        end = natively(lambda start: for_range(0, design.num_used(), of_feature, start), start)
        if predictor.has_intercept:
            end = visit(np.uint32(len(origin) - 1), jnp.ones_like(weights[0]), 0, end)
        goal = jnp.where(number == 0, query.accuracy**2 * end.error, goal)
        return end, goal, number + 1

    def goes_on(state: tuple[_Sweep, jax.Array, Any]) -> jax.Array:
        return (state[0].error > state[1]) & (state[2] < max_passes)

    zero = jnp.zeros((), x.dtype)
    first = _Sweep(
        origin, jnp.zeros_like(origin), jnp.zeros_like(weights), zero + 1, np.uint32(0), origin[0]
    )
    end, _, num_passes = repeat_while(goes_on, advance, (first, zero, jnp.int32(0)))
    return Target(end.settled().ravel(), end.subgradient.ravel()), num_passes
