"""The subproblem for the group lasso: conjugate gradients on the groups that are not zero.

There the penalty is smooth. It is linear along a group's own direction, and across that it curves
by strength / norm. A group that a step would carry through the origin is sent to zero instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Count
from jaxscl.backend.loops import BURST, repeat_while
from jaxscl.backend.sums import survey, totals
from jaxscl.linalg.cg import Product
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.groups import GroupLasso
from jaxscl.prox.separable import Separable
from jaxscl.solvers.problem import Target
from jaxscl.solvers.step import NEARLY_FULL
from jaxscl.solvers.subproblem.faces import FLAT_STEP, OVERSHOOT
from jaxscl.solvers.subproblem.query import Inner, Query


def has_groups_alone(penalty: FlatPenalty) -> bool:
    """Whether it is a group lasso, beside coordinates that bear no penalty."""
    first, *others = penalty.parts
    are_free = all(isinstance(part, Separable) for part in others) and not jax.tree.leaves(others)
    return isinstance(first, GroupLasso) and are_free


def _by_group(penalty: FlatPenalty, *vectors: jax.Array) -> jax.Array:
    """For each coordinate, the sum over its group. A free one is a group of its own."""
    groups, count, stacked = penalty.parts[0], penalty.sizes[0], jnp.stack(vectors, axis=1)
    sums = jax.vmap(lambda v: groups._spread(groups._total(v)), 1, 1)(stacked[:count])
    return jnp.concatenate([sums, stacked[count:]]).T


class _Shape(NamedTuple):
    """The penalty near a point, with a figure for each coordinate's group."""

    norm: jax.Array
    axis: jax.Array  # the unit vector along the group, or zero
    bend: jax.Array  # the curvature across that
    slope: jax.Array  # the least subgradient of the model plus the penalty
    radial_slope: jax.Array
    radial_step: jax.Array

    @classmethod
    def at(
        cls, penalty: FlatPenalty, z: jax.Array, grad: jax.Array, step: jax.Array, unit: jax.Array
    ) -> "_Shape":
        """`unit` is a length for each group, in which squares neither vanish nor overflow."""
        groups, scaled = penalty.parts[0], z / unit
        strength = jnp.pad(groups._spread(groups.strengths), (0, len(z) - penalty.sizes[0]))
        squares, pull, along, radial_step = _by_group(
            penalty, scaled**2, (grad * unit) ** 2, scaled * grad, scaled * step
        )
        is_zero, length = squares == 0, jnp.sqrt(squares)
        inverse, own = jnp.where(is_zero, 0, 1 / length), jnp.where(is_zero, 0, strength)
        excess = jnp.where(pull > 0, jnp.clip(1 - strength * unit * jax.lax.rsqrt(pull), 0), 0)
        axis = scaled * inverse
        slope = jnp.where(is_zero, excess * grad, grad + own * axis)
        bend = own * inverse / unit
        return cls(length * unit, axis, bend, slope, along * inverse + own, radial_step * inverse)

    def steepest(self, diagonal: jax.Array) -> jax.Array:
        """The slope over the curvature, which is `diagonal` and the penalty's own."""
        radial = self.radial_slope * self.axis
        return radial / diagonal + (self.slope - radial) / (diagonal + self.bend)


class _State(NamedTuple):
    z: jax.Array
    grad: jax.Array  # of the quadratic model
    shape: _Shape
    step: jax.Array  # the last direction
    momentum: jax.Array  # the share of it that makes the next one conjugate
    level: jax.Array  # its curvature in units of the preconditioner
    num_steps: jax.Array
    is_live: jax.Array


def solve_on_groups(
    penalty: FlatPenalty, query: Query, product: Product, diagonal: jax.Array, max_steps: Count
) -> Inner:
    x, grad, diagonal = query.point.x, query.point.grad, penalty.tie(diagonal)
    unit = jax.lax.rsqrt(diagonal)
    first = _Shape.at(penalty, x, grad, x, unit)
    goal = query.accuracy**2 * totals(first.slope * first.steepest(diagonal))[0]

    def advance(old: _State) -> _State:
        z, shape = old.z, old.shape
        direction = jnp.where(shape.norm > 0, old.momentum * old.step, 0) - shape.steepest(diagonal)
        radial = old.momentum * shape.radial_step - shape.radial_slope / diagonal
        across = shape.bend * (direction - radial * shape.axis)
        pull, length, added = totals(
            shape.slope * direction, direction * diagonal * direction, direction * across
        )
        likely = OVERSHOOT * jnp.abs(pull) / (old.level * length + added)
        vanishes = (shape.bend > 0) & (likely * radial <= -shape.norm)
        step = jnp.where(vanishes, -z, likely * direction)
        image = product(step)
        curved = image + jnp.where(vanishes, 0, likely * across)
        descent, of_loss, bend, length, negated_room = survey(
            (-shape.slope * step, step * image, step * curved, step * diagonal * step),
            (_negated_room(shape, jnp.where(vanishes, -shape.norm, likely * radial)),),
        )
        room = -negated_room
        size = jnp.minimum(jnp.where(bend > 0, descent / bend, FLAT_STEP), room)
        size = jnp.where((room <= 1) & (size > NEARLY_FULL), room, size)

        moves = old.is_live & (descent > 0)
        z = jnp.where(moves, jnp.where(vanishes & (size >= 1), 0, z + size * step), z)
        grad = jnp.where(moves, old.grad + size * image, old.grad)
        shape = _Shape.at(penalty, z, grad, step, unit)
        steepest = shape.steepest(diagonal)
        error, overlap = totals(shape.slope * steepest, steepest * curved)
        num_steps = old.num_steps + old.is_live.astype(jnp.int32)
        momentum = jnp.where(moves, jnp.maximum(overlap / bend, 0), 0)
        is_live = old.is_live & (error > goal) & (bend > 0) & (num_steps < max_steps)
        return _State(z, grad, shape, step, momentum, of_loss / length, num_steps, is_live)

    zero = jnp.zeros_like(goal)
    start = _State(x, grad, first, x, zero, zero + 1, jnp.int32(0), query.is_wanted & (goal > 0))
    end = repeat_while(lambda state: state.is_live, advance, start, BURST)
    (curvature,) = totals((end.z - x) * (end.grad - grad))
    return Inner(Target(end.z, end.shape.slope - end.grad), curvature, end.num_steps)


def _negated_room(shape: _Shape, radial: jax.Array) -> jax.Array:
    """Minus the share of a step at which a group that shrinks passes the origin."""
    return jnp.where((shape.bend > 0) & (radial < 0), shape.norm / radial, -jnp.inf)
