"""The subproblem for sparse columns and L1, ridge or a box: coordinate descent, on a CPU.

XLA compiles a small loop of scalar operations into one native function. So all here reads and
writes single numbers. A write comes before the reads of its turn, or XLA would copy the array.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl.linalg.loops import maxima, totals
from jaxscl.linalg.scalars import listed, natively, read, write
from jaxscl.prox.separable import Separable
from jaxscl.solvers.problem import Target
from jaxscl.solvers.subproblem.query import Query

_BARS = (0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.0)  # of the strongest pull, for joining
_FIRST_JOINERS, _GROWTH = 100, 2  # a step admits these, and so many for each of the support
_SLACK = 1.5  # of the accuracy: a pass gains more than its moves show
# Each pass strides through the list by a prime. In one order, like columns undo each other.
_STRIDES = np.array(
    [2654435761, 2246822519, 3266489917, 668265263, 374761393, 998244353, 2**31 - 1], np.uint32
)
_ZERO, _ONE = np.uint32(0), np.uint32(1)


class _Pass(NamedTuple):
    num_visits: Any
    place: Any  # in the list of coordinates
    z: jax.Array
    last: Any  # the coordinate that was just moved
    value: jax.Array  # and where to, which z does not yet hold
    image: jax.Array  # S(z − x)
    level: jax.Array  # what the shifts and the intercept add to each row of that
    mass: jax.Array  # the weighted sum over the rows of both
    error: jax.Array


def solve_by_coordinates(
    penalty: Separable, query: Query, max_passes: jax.Array
) -> tuple[Target, jax.Array, jax.Array]:
    """The target s, A(s − x) and the number of passes."""
    hessian: Any = query.hessian
    x, grad, predictor = query.point.x, query.point.grad, hessian.predictor
    weights = hessian.curvature.weights
    columns, (total_weight,) = predictor.design.scalar_columns(len(x)), totals(weights)
    # The intercept is a column with no entries and a shift of one.
    is_intercept = np.arange(len(x) - predictor.design.shape[1]) < predictor.has_intercept
    shifts = jnp.append(predictor.design.shift, is_intercept.astype(x.dtype))
    added = sum(jax.tree.leaves((hessian.curvature.ridge, query.concavity)), query.damping)
    terms = x, grad, shifts, added, query.diagonal, predictor.scales, penalty
    (coordinates, count), zero = listed(_is_worth_a_visit(query)), jnp.zeros((), x.dtype)

    def visit(old: _Pass, stride: jax.Array) -> _Pass:
        z, j = write(old.z, old.last, old.value), read(coordinates, old.place)
        origin, slope, shift, extra, rough, scale, own = jax.tree.map(
            lambda term: read(term, j) if np.ndim(term) else term, terms
        )
        dot, squares, stored = columns.weighted_sums(j, weights, old.image)
        now, mass, scale = read(z, j), stored + shift * total_weight, 1 if scale is None else scale
        bend, damping = query.regularised(scale**2 * (squares + shift * (stored + mass)), rough)
        extra = (extra if query.concavity is None else jnp.maximum(extra, -0.9 * bend)) + damping
        slope += scale * (dot + old.level * stored + shift * old.mass) + extra * (now - origin)
        step = 1 / (bend + extra)
        value = own._prox(now - step * slope, step)
        change = scale * (value - now)
        return _Pass(
            num_visits=old.num_visits + _ONE,
            place=lax.rem(old.place + stride, count),
            z=z,
            last=j,
            value=value,
            image=columns.added_to(old.image, j, change),
            level=old.level + change * shift,
            mass=old.mass + change * mass,
            error=old.error + (value - now) ** 2 / step,
        )

    def sweep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, goal, num_passes = carry
        stride = lax.rem(read(_STRIDES, lax.rem(num_passes, np.int32(len(_STRIDES)))), count)
        state = lax.while_loop(
            lambda state: state.num_visits < count,
            lambda state: visit(state, stride),
            state._replace(num_visits=_ZERO, error=zero),
        )
        goal = jnp.where(num_passes == 0, (_SLACK * query.accuracy) ** 2 * state.error, goal)
        return state, goal, num_passes + 1

    first = _Pass(_ZERO, _ZERO, x, _ZERO, x[0], jnp.zeros_like(weights), zero, zero, zero + 1)
    loop = functools.partial(
        lax.while_loop, lambda c: (c[0].error > c[1]) & (c[2] < max_passes), sweep
    )
    end, _, num_passes = natively(loop, (first, zero, jnp.int32(0)))
    z = write(end.z, end.last, end.value)
    return Target(z, penalty.least_slope(z, grad) - grad), end.image + end.level, num_passes


def _is_worth_a_visit(query: Query) -> jax.Array:
    """The support, and the coordinates that are most eager to join it."""
    x = query.point.x
    pull = jnp.where(x == 0, jnp.abs(query.gradient_target.x) * jnp.sqrt(query.diagonal), 0)
    (most,) = maxima(pull)
    masks = x != 0, *(pull > share * most for share in _BARS[1:])
    support, *counts = totals(*(mask.astype(jnp.int32) for mask in masks))
    bar = _BARS[0] * most
    for share, count in zip(_BARS[1:], counts, strict=True):
        bar = jnp.where(count <= _FIRST_JOINERS + _GROWTH * support, share * most, bar)
    return (x != 0) | (pull > bar)
