"""The subproblem for L1, ridge and box penalties: conjugate gradients, face by face.

Between its kinks such a penalty is smooth, so the subproblem is a quadratic on each face. While
the face stays the same this is plain preconditioned CG. It takes one product a step throughout.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import while_loop
from jaxscl.losses.oracle import Product
from jaxscl.prox.separable import Separable
from jaxscl.solvers.metrics.base import Inner, Query, Target


class _State(NamedTuple):
    z: jax.Array
    grad: jax.Array  # of the quadratic model
    slope: jax.Array  # the least subgradient of the model plus the penalty
    step: jax.Array  # the last direction
    image: jax.Array  # its product with H, the ridge included
    bend: jax.Array  # stepᵀ image
    level: jax.Array  # its curvature in units of the preconditioner
    num_steps: jax.Array
    is_done: jax.Array


def solve_on_faces(
    penalty: Separable, query: Query, product: Product, diagonal: jax.Array, max_steps: Any
) -> Inner:
    x, grad = query.point.x, query.point.grad
    ridge = penalty.curvature()
    diagonal = diagonal + ridge

    def least_slope(z: jax.Array, grad: jax.Array) -> jax.Array:
        """A slope that cannot move its coordinate, which is too large, must not hide the others."""
        slope = penalty.least_slope(z, grad)
        return jnp.where(z - slope / diagonal == z, 0, slope)

    slope = least_slope(x, grad)
    goal = query.accuracy**2 * (slope @ (slope / diagonal))

    def advance(state: _State) -> _State:
        z, slope = state.z, state.slope
        steepest = -slope / diagonal
        momentum = jnp.where(state.bend > 0, -(steepest @ state.image) / state.bend, 0)
        direction = steepest + jnp.maximum(momentum, 0) * state.step
        lower, upper = penalty.face(z, slope)
        direction = jnp.where(z == jnp.where(direction > 0, upper, lower), 0, direction)

        # Coordinates that a step of the likely length would carry past a kink stop there.
        likely = jnp.abs(slope @ direction) / (state.level * (direction @ (diagonal * direction)))
        step = jnp.clip(1.3 * likely * direction, lower - z, upper - z)
        image = product(step)
        descent, bend = -(slope @ step), step @ (image + ridge * step)
        edge = jnp.where(step > 0, upper, lower)
        room = jnp.where(step != 0, (edge - z) / step, jnp.inf)
        size = jnp.minimum(jnp.where(bend > 0, descent / bend, 1e3), room.min())
        # Going all the way to the kinks is worth a little of the descent.
        size = jnp.where((room.min() <= 1) & (size > 0.6), room.min(), size)
        size = jnp.where(descent > 0, size, 0)

        z = jnp.where(room <= size, edge, z + size * step)
        grad = state.grad + size * image
        slope = least_slope(z, grad)
        return _State(
            z=z,
            grad=grad,
            slope=slope,
            step=step,
            image=image + ridge * step,
            bend=jnp.where(descent > 0, bend, 0),
            level=jnp.maximum(bend / (step @ (diagonal * step)), state.level / 100),
            num_steps=state.num_steps + 1,
            is_done=~((slope @ (slope / diagonal) > goal) & (bend > 0)),
        )

    zeros, zero = jnp.zeros_like(x), jnp.zeros_like(goal)
    is_done = ~(query.is_wanted & (goal > 0))
    state = _State(x, grad, slope, zeros, zeros, zero, zero + 1, jnp.int32(0), is_done)
    state = while_loop(lambda s: ~s.is_done & (s.num_steps < max_steps), advance, state)
    curvature = (state.z - x) @ (state.grad - grad)
    return Inner(
        Target(state.z, penalty.least_slope(state.z, state.grad) - state.grad),
        curvature,
        state.num_steps,
    )
