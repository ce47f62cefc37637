"""The subproblem for L1, ridge and box penalties: conjugate gradients, face by face.

Between its kinks such a penalty is smooth, so the subproblem is a quadratic on each face. While
the face stays the same this is plain preconditioned CG. It takes one product a step throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Count
from jaxscl.backend.loops import BURST, repeat_while
from jaxscl.backend.sums import survey, totals
from jaxscl.linalg.cg import Product
from jaxscl.prox.separable import Separable
from jaxscl.solvers.problem import Target
from jaxscl.solvers.step import NEARLY_FULL
from jaxscl.solvers.subproblem.query import Inner, Query

OVERSHOOT = 1.3  # of the likely step: a coordinate that is this near to a kink is sent to it
FLAT_STEP = 1e3  # times the likely step, where the model has no curvature and no kink is near


class _State(NamedTuple):
    z: jax.Array
    grad: jax.Array  # of the quadratic model
    slope: jax.Array  # the least subgradient of the model plus the penalty
    step: jax.Array  # the last direction
    momentum: jax.Array  # the share of it that makes the next one conjugate
    level: jax.Array  # its curvature in units of the preconditioner
    num_steps: jax.Array
    is_live: jax.Array


def solve_on_faces(
    penalty: Separable, query: Query, product: Product, diagonal: jax.Array, max_steps: Count
) -> Inner:
    x, grad, eps = query.point.x, query.point.grad, jnp.finfo(query.point.x.dtype).eps
    ridge = penalty.curvature()
    diagonal = diagonal + ridge
    inverse = 1 / diagonal

    slope = penalty.least_slope(x, grad)
    goal = query.accuracy**2 * totals(slope * inverse * slope)[0]

    def advance(state: _State) -> _State:
        z, slope = state.z, state.slope
        direction = state.momentum * state.step - slope * inverse
        lower, upper = penalty.face(z, slope)
        direction = jnp.where(z == jnp.where(direction > 0, upper, lower), 0, direction)

        # Coordinates that a step of the likely length would carry past a kink stop there.
        pull, length = totals(slope * direction, direction * diagonal * direction)
        likely = OVERSHOOT * jnp.abs(pull) / (state.level * length)
        step = jnp.clip(likely * direction, lower - z, upper - z)
        image, edge = product(step), jnp.where(step > 0, upper, lower)
        curved = image + ridge * step
        descent, bend, length, negated_room = survey(
            (-slope * step, step * curved, step * diagonal * step),
            (jnp.where(step != 0, (z - edge) / step, -jnp.inf),),
        )
        room = -negated_room
        # In a null space the curvature is all rounding, and steps that trusted it would overflow.
        bend = jnp.where(jnp.abs(bend) > eps**1.5 * state.level * length, bend, 0)
        # Where the model curves downwards, it is trusted as far as if it curved upwards.
        stiffness = bend if query.concavity is None else jnp.abs(bend)
        size = jnp.minimum(jnp.where(stiffness > 0, descent / stiffness, FLAT_STEP), room)
        size = jnp.where((room <= 1) & (size > NEARLY_FULL), room, size)

        moves = state.is_live & (descent > 0)
        arrives = jnp.abs(edge - z) <= (1 + 2 * eps) * size * jnp.abs(step)
        z = jnp.where(moves & (step != 0), jnp.where(arrives, edge, z + size * step), z)
        grad = jnp.where(moves, state.grad + size * image, state.grad)
        slope = penalty.least_slope(z, grad)
        error, overlap = totals(slope * inverse * slope, slope * inverse * curved)
        num_steps = state.num_steps + state.is_live.astype(jnp.int32)
        return _State(
            z=z,
            grad=grad,
            slope=slope,
            step=step,
            momentum=jnp.where(moves, jnp.maximum(overlap / bend, 0), 0),
            level=bend / length,
            num_steps=num_steps,
            is_live=state.is_live & (error > goal) & (bend > 0) & (num_steps < max_steps),
        )

    zero, is_live = jnp.zeros_like(goal), query.is_wanted & (goal > 0)
    # With no momentum, any finite vector serves as the last step.
    state = _State(x, grad, slope, x, zero, zero + 1, jnp.int32(0), is_live)
    state = repeat_while(lambda state: state.is_live, advance, state, BURST)
    subgradient = penalty.least_slope(state.z, state.grad) - state.grad
    (curvature,) = totals((state.z - x) * (state.grad - grad))
    return Inner(Target(state.z, subgradient), curvature, state.num_steps)
