"""The subproblem with a small matrix H, for L1, ridge, a box or the simplex: an exact active set.

Each step moves one coordinate, while the free ones follow so that their slopes stay zero. Then it
is freed, or one that met a kink is held there. The tableau is H swept on the free coordinates, so
a row of it is such a direction, and a step costs one update of rank one and no product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.backend.loops import repeat_while
from jaxscl.backend.ranges import extreme
from jaxscl.backend.sums import largest, totals
from jaxscl.prox.balls import Simplex
from jaxscl.prox.separable import Separable
from jaxscl.solvers.problem import Target
from jaxscl.solvers.subproblem.query import Inner, Query

_LEAST_PIVOT = 16  # times eps: added to a unit diagonal, so that a singular H has an inverse
_VISITS = 4  # steps for each coordinate


class _State(NamedTuple):
    z: jax.Array
    grad: jax.Array  # of the quadratic model
    tableau: jax.Array
    is_free: jax.Array
    num_steps: jax.Array
    is_live: jax.Array


def solve_by_pivots(penalty: Separable, query: Query, matrix: jax.Array) -> Inner:
    x, grad, eps = query.point.x, query.point.grad, jnp.finfo(query.point.x.dtype).eps
    ridge, index = penalty.curvature(), jnp.arange(x.size, dtype=jnp.int32)
    diagonal = jnp.diag(matrix) + ridge + query.damping
    units = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, query.diagonal))
    least_pivot = _LEAST_PIVOT * eps
    tableau = matrix * jnp.outer(units, units)
    tableau = jnp.where(index[:, None] == index[None], 1 + least_pivot, tableau)

    def advance(state: _State) -> _State:
        z, is_free = state.z, state.is_free
        slope = jnp.where(is_free, 0, penalty.least_slope(z, state.grad))
        pull, entering = largest(jnp.where(z - slope * units**2 == z, 0, jnp.abs(slope) * units))
        is_live, is_entering = state.is_live & (pull > 0), index == entering
        sign, pivot = -jnp.sign(slope[entering]), state.tableau[entering, entering]
        row = sign * state.tableau[entering]
        direction = units * jnp.where(is_entering, sign, jnp.where(is_free, -row, 0))

        lower, upper = penalty.face(z, slope)
        edge = jnp.where(direction > 0, upper, lower)
        negated_room, leaving = largest(jnp.where(direction != 0, (z - edge) / direction, -jnp.inf))
        size = pull / jnp.maximum(pivot, least_pivot)
        is_blocked = -negated_room <= size
        size = jnp.where(is_live, jnp.minimum(size, -negated_room), 0)
        moved = jnp.clip(z + size * direction, lower, upper)
        change = jnp.where(is_free, 0, row / units) - ridge * direction

        chosen = jnp.where(is_blocked, leaving, entering)
        is_swapped = is_live & (index == chosen)
        sweeps = is_live & (~is_blocked | (leaving != entering))
        return _State(
            z=jnp.where(is_swapped & is_blocked, edge, moved),
            grad=state.grad + size * change,
            tableau=_swept(state.tableau, chosen, is_blocked, sweeps, least_pivot),
            is_free=jnp.where(is_swapped, ~is_blocked, is_free),
            num_steps=state.num_steps + is_live.astype(jnp.int32),
            is_live=is_live & (state.num_steps < _VISITS * x.size),
        )

    start = _State(x, grad, tableau, jnp.zeros(x.shape, bool), jnp.int32(0), query.is_wanted)
    end = repeat_while(lambda state: state.is_live, advance, start)
    subgradient = penalty.least_slope(end.z, end.grad) - end.grad
    (curvature,) = totals((end.z - x) * (end.grad - grad))
    return Inner(Target(end.z, subgradient), curvature, end.num_steps)


def solve_on_simplex(penalty: Simplex, query: Query, matrix: jax.Array) -> Inner:
    """The model, made homogeneous, is least over u ≥ 0 at a multiple of its best point.

    On the simplex aᵀu = 1, for a = 1 / total. So the model there is ½uᵀMu less a constant, with
    M = PᵀHP + gaᵀ + agᵀ + ρaaᵀ, P = I − xaᵀ and g = Pᵀ∇f. A large ρ keeps it positive for u ≥ 0.
    """
    x, total = query.point.x, penalty.total
    a = 1 / jnp.where(total > 0, total, 1)
    matrix = matrix + jnp.diag(query.damping)
    grad, image = query.point.grad - a * (query.point.grad @ x), matrix @ x
    rho = 4 * total * jnp.abs(grad.min()) + total**2 * query.diagonal.mean()
    cross = a * (grad - image)
    homogeneous = matrix + cross[:, None] + cross[None] + a**2 * (rho + x @ image)
    cone = Separable(None, None, jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype))
    scaled = query._replace(point=query.point._replace(grad=grad), damping=jnp.zeros_like(x))
    inner = solve_by_pivots(cone, scaled, homogeneous)

    s = inner.target.x * (total / jnp.maximum(inner.target.x.sum(), extreme(x.dtype, 1)))
    change = matrix @ (s - x)
    slope = query.point.grad + change
    level = a * (slope @ s)
    subgradient = -jnp.where(s > 0, level, jnp.maximum(slope, level))
    return Inner(Target(s, subgradient), (s - x) @ change, inner.num_steps)


def _swept(
    tableau: jax.Array, chosen: jax.Array, is_undone: jax.Array, is_due: jax.Array, least: float
) -> jax.Array:
    """The symmetric sweep operator on one coordinate, or its inverse."""
    row, is_chosen = tableau[chosen], is_due & (jnp.arange(len(tableau), dtype=jnp.int32) == chosen)
    pivot = jnp.where(is_undone, row[chosen], jnp.maximum(row[chosen], least))
    row = jnp.where(is_chosen, jnp.where(is_undone, 1, -1), row)
    kept = jnp.where(is_chosen, 0, 1).astype(row.dtype)
    return tableau * jnp.outer(kept, kept) - jnp.outer(row, row * jnp.where(is_due, 1 / pivot, 0))
