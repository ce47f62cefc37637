"""Tests of a point that do not rest on its gradient and the Hessian's diagonal alone."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import maxima, survey, totals, while_loop
from jaxscl.losses.oracle import Point, Product
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.metrics.base import Problem, Target, prox_step
from jaxscl.solvers.stopping import Reading, default_tol

_TURN = 10  # times the pull: a slope that the Hessian drops by this much must have turned
_OWN_SHARE = 0.01  # of D: with less, a coordinate's drop is an accident of the others' moves
_FAR = 1e9  # times the size of x
_JITTER = 0.05  # of the largest entry of a path
_KEPT = 1e-3  # of that distance, which a constraint must leave for it to count


class Nearby(NamedTuple):
    contradicts: Any  # whether values and gradients fit no convex function
    falls_away: Any  # whether the curvature at x is gone a short way downhill
    escape: jax.Array  # x, with the coordinates of which that is true moved there


def look_nearby(
    problem: Problem,
    point: Point,
    hessian: Product,
    target: Target,
    steps: jax.Array,
    reading: Reading,
) -> Nearby:
    """Moves every coordinate downhill, far further than D asks, and compares slopes and values.

    Beside a singularity, as that of x log x at 0, a huge curvature makes any slope look small.
    Such a coordinate still points downhill after the move, though the Hessian says it cannot.
    """
    (loss, penalty), x, eps = problem, point.x, jnp.finfo(point.x.dtype).eps
    if loss.is_proven:
        return Nearby(False, jnp.array(False), x)
    # The step that D asks for. As a difference it would be lost in the rounding of a large x.
    separable = as_separable(penalty)
    own = target.x - x if separable is None else -steps * separable.least_slope(x, point.grad)
    # Long enough to stand clear of rounding errors, and short enough to keep the curvature.
    move = jnp.where(own < 0, -1, 1) * jnp.sqrt(eps**0.5 * reading.scale * steps)
    probe = prox_step(penalty, x + move, point.grad, steps)
    there, d = loss.at(probe.x)[0], probe.x - x
    # In units of x, along d: the pull at x, its drop according to the Hessian, and what is left.
    pull, drop = jnp.abs(own), steps * hessian(d) * jnp.sign(d)
    left = pull - steps * (there.grad - point.grad) * jnp.sign(d)
    should_turn = (drop > _TURN * pull) & (drop > _OWN_SHARE * jnp.abs(d))
    falls = should_turn & (left * jnp.abs(d) > pull**2) & (left < 2 * pull) & penalty.is_separable
    along, bend, falls_away = survey((point.grad * d, (there.grad - point.grad) * d), [falls])
    contradicts: Any = False
    if loss.may_be_wrong:  # by convexity, f rises above its tangent by between 0 and `bend`
        rise = there.value - point.value - along
        margin = eps**0.6 * (jnp.abs(point.value) + reading.length)
        contradicts = jnp.isfinite(rise) & ((rise < -margin) | (rise > bend + margin))
    return Nearby(contradicts, falls_away, jnp.where(falls, probe.x, x))


class _Search(NamedTuple):
    residual: jax.Array
    direction: jax.Array
    error: jax.Array
    gain: jax.Array
    num_steps: jax.Array
    budget: jax.Array


def soft_gain(
    problem: Problem, point: Point, hessian: Product, steps: jax.Array, budget: jax.Array
) -> tuple[Any, Any]:
    """What conjugate gradients would gain on the free coordinates, and their number of steps.

    Nearly equal columns, as those with a large mean are, leave directions in which the curvature
    is far below D. A gradient along those looks small, though much is still to be gained.
    """
    separable = as_separable(problem.penalty)
    if separable is None or problem.loss.may_be_collinear is False:
        return 0.0, 0
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    slope = separable.least_slope(x, point.grad)
    is_free = jnp.less(*separable.face(x, slope))
    # This much curvature is added, lest rounding errors in a singular direction pass for a gain.
    ridge = separable.curvature() + 0.1 * (eps / default_tol(x.dtype)) ** 2 / steps

    def advance(old: _Search) -> _Search:
        (error,) = totals(steps * old.residual**2)
        direction = steps * old.residual + error / old.error * old.direction
        image = jnp.where(is_free, hessian(direction) + ridge * direction, 0)
        (bend,) = totals(direction * image)
        size = jnp.where(bend > 0, error / bend, 0)
        budget = jnp.where(bend > 0, old.budget, 0)
        residual, gain = old.residual - size * image, old.gain + size * error
        return _Search(residual, direction, error, gain, old.num_steps + 1, budget)

    budget = jnp.where(problem.loss.may_be_collinear, budget, 0)
    zero = jnp.zeros_like(point.value)
    start = _Search(-slope, jnp.zeros_like(x), zero + 1, zero, jnp.int32(0), budget)
    end = while_loop(lambda search: search.num_steps < search.budget, advance, start)
    return end.gain, end.num_steps


class Ray(NamedTuple):
    falls: jax.Array  # whether F is lower very far out, and is not rising there
    is_free: jax.Array  # whether the penalty is hardly larger there


def follow_rays(
    problem: Problem, point: Point, reading: Reading, diagonal: jax.Array, path: jax.Array
) -> Ray:
    """Along the path, and along its large entries alone: momentum leaves a jitter in the others."""
    sizes = jnp.abs(path) * jnp.sqrt(diagonal)
    paths = jnp.stack([path, jnp.where(sizes > _JITTER * maxima(sizes)[0], path, 0)])
    # The entries that stay behind may keep F huge, so beside that F no rise at all is allowed.
    slacks = jnp.array([0.5, 0], path.dtype)
    follow = functools.partial(_follow_ray, problem, point, reading, diagonal)
    falls, is_free = jax.vmap(follow)(paths, slacks)
    return Ray(falls[0] | falls[1], jnp.where(falls[0], is_free[0], is_free[1]))


def _follow_ray(
    problem: Problem,
    point: Point,
    reading: Reading,
    diagonal: jax.Array,
    direction: jax.Array,
    slack: jax.Array,
) -> Ray:
    (loss, penalty), x = problem, point.x
    length, size, pull, stiffness = maxima(
        jnp.abs(direction), jnp.abs(x), jnp.abs(point.grad), diagonal
    )
    size = jnp.maximum(jnp.maximum(size, length), 1)
    ray = direction * (_FAR * size / jnp.where(length > 0, length, 1))
    # The prox brings the far point back into the constraint set.
    steps = jnp.full_like(x, _KEPT * _FAR * size / jnp.maximum(pull, stiffness * size))
    target = prox_step(penalty, x + ray, jnp.zeros_like(x), steps)
    far, d, terms = loss.at(target.x)[0], target.x - x, penalty.terms(target.x)
    if terms is None:  # a last resort: far out, a subgradient is all rounding
        terms = target.subgradient * d
    value, slope, distance = survey((terms, far.grad * d), [jnp.abs(d)])
    objective, eps = far.value + value, jnp.finfo(x.dtype).eps
    is_lower = jnp.isfinite(objective) & (
        objective < reading.objective - 8 * eps * jnp.abs(point.value)
    )
    # From a huge value, F is lower there even if it has long been rising again.
    rises = slope + value - (reading.objective - point.value) > slack * jnp.abs(objective)
    falls = is_lower & ~rises & (distance > _KEPT * _FAR * size)
    if not penalty.is_exact:  # held multipliers do not enforce their constraints
        falls &= penalty.contains(target.x)
    return Ray(falls, value <= jnp.abs(reading.objective) + reading.scale)
