"""When a point counts as a solution.

The residual is √(error / (error + scale)), where both are in units of F:

    error = eᵀD⁻¹e, for the gradient mapping e and the Hessian's diagonal D,
    scale = Σ|x·∇f| + xᵀ∇²f x / 100.

It depends on x alone, and not on the units of F or of any coordinate. At a solution the first
term of `scale` is about the size of the penalty; the second serves where there is none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.losses.oracle import Line, Oracle, Point, Product
from jaxscl.solvers.metric import Problem, Target, prox_step


def default_tol(dtype: Any) -> float:
    return 1e-7 if jnp.finfo(dtype).bits >= 64 else 5e-5


def tight_tol(dtype: Any) -> float:
    """For a fit whose error enters a result to first order."""
    return 1e-9 if jnp.finfo(dtype).bits >= 64 else 1e-5


class Tolerance(NamedTuple):
    value: Any
    is_default: Any  # a leaf too, so that passing `tol` compiles nothing new


class Gauge(NamedTuple):
    """What the residual needs to know of the Hessian. It is measured anew now and then."""

    diagonal: jax.Array  # D, positive
    alignment: jax.Array  # xᵀ∇²f x / xᵀDx


def calibrate(loss: Oracle, point: Point, hessian: Product, entries: jax.Array) -> Gauge:
    """The gauge at `point`, from the Hessian's diagonal `entries`, which may hold zeros."""
    x, grad = point.x, point.grad
    # A coordinate with no curvature takes the least that any has. If none has any, a step may
    # be as long as x is, or 1.
    entries = jnp.where(jnp.isfinite(entries), entries, 0)
    least = jnp.min(jnp.where(entries > 0, entries, jnp.inf))
    fallback = jnp.abs(grad).max() / jnp.maximum(jnp.abs(x).max(), 1)
    least = jnp.where(
        least < jnp.inf, least, jnp.where(jnp.isfinite(1 / fallback + fallback), fallback, 1)
    )
    diagonal = jnp.where(entries > 0, entries, least)
    diagonal = jnp.maximum(diagonal, jnp.finfo(x.dtype).tiny ** 0.75)
    length = x @ (diagonal * x)
    known = None if point.cache is None else Line(None, None, point.cache)
    alignment = jnp.abs(loss.along(point, hessian, x, known).curvature) / length
    return Gauge(diagonal, jnp.where(jnp.isfinite(alignment), alignment, 1))


def scale_of(point: Point, gauge: Gauge) -> jax.Array:
    x = point.x
    return jnp.abs(x) @ jnp.abs(point.grad) + gauge.alignment * (x @ (gauge.diagonal * x)) / 100


def bounded_diagonal(point: Point, gauge: Gauge) -> jax.Array:
    """D, raised where the loss is so flat that a unit step would change it by far more than its
    scale. Such a step would only run into a kink or a bound, and show nothing."""
    scale = scale_of(point, gauge) + jnp.abs(point.value) * jnp.finfo(point.x.dtype).eps
    floor = point.grad * (point.grad / jnp.where(scale > 0, scale, jnp.inf))
    return jnp.maximum(gauge.diagonal, floor)


def least_curvature(point: Point, gauge: Gauge) -> jax.Array:
    """A curvature that keeps the steps on a flat loss within about the size of x."""
    scale = scale_of(point, gauge)
    return point.grad * (point.grad / jnp.where(scale > 0, scale + jnp.abs(point.value), jnp.inf))


def contradicts_its_values(loss: Oracle, point: Point, gauge: Gauge) -> jax.Array:
    """Whether f dips below its tangent just beside x, as it does if the gradient is wrong."""
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    size = jnp.abs(point.value) + jnp.abs(x) @ jnp.abs(point.grad) + x @ (gauge.diagonal * x)
    moves = eps**0.25 * jnp.stack([x, -x])
    rises = jax.vmap(loss.value)(x[None] + moves) - point.value - moves @ point.grad
    return rises.min() < -(eps**0.6) * size


def residual_of(point: Point, gauge: Gauge, target: Target, steps: jax.Array) -> jax.Array:
    """The residual, from a proximal gradient step to `target` with these step sizes."""
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    d = target.x - x
    # A step smaller than the spacing of floats cannot be seen, and so cannot be ruled out.
    mapping = (jnp.abs(d) + eps / 4 * jnp.abs(x)) / steps
    error = mapping @ (mapping / bounded_diagonal(point, gauge))
    relative = jnp.sqrt(error / (error + scale_of(point, gauge)))
    # A solution at the origin has no scale. There it is enough that the step, and what it would
    # gain, are both down to rounding errors.
    length = jnp.abs(mapping / gauge.diagonal).max()
    gain = jnp.fmin(jnp.sqrt(error / jnp.abs(point.value)), length / eps)
    absolute = default_tol(x.dtype) * (jnp.maximum(length, gain) / (8 * eps)) ** 4
    return jnp.where(error == 0, 0, jnp.minimum(relative, absolute))


def measure_residual(problem: Problem, point: Point, gauge: Gauge) -> jax.Array:
    """The residual from a step of its own, which no metric's state can bias."""
    diagonal = bounded_diagonal(point, gauge)
    # Shorten the step of a small coordinate, lest a kink cut it off and hide its pull.
    kink = 100 * default_tol(point.x.dtype) ** 2 * scale_of(point, gauge) / point.x**2
    steps = 1 / problem.penalty.tie(jnp.maximum(diagonal, jnp.fmin(kink, gauge.diagonal.max())))
    return residual_of(point, gauge, prox_step(problem.penalty, point.x, point.grad, steps), steps)


def rise_to(problem: Problem, point: Point, target: Target) -> jax.Array:
    """F(target) − F(x), or a bound on it if the penalty has no value."""
    before, after = problem.penalty.value(point.x), problem.penalty.value(target.x)
    rise = problem.loss.value(target.x) - point.value
    if before is None or after is None:  # a last resort: far out, a subgradient is all rounding
        return rise + target.subgradient @ (target.x - point.x)
    return rise + (after - before)


def recedes(problem: Problem, point: Point, gauge: Gauge, direction: jax.Array) -> jax.Array:
    """Whether F is lower very far along `direction`, so that by convexity it falls all the way."""
    x, far = point.x, 1e9
    length = jnp.abs(direction).max()
    distance = far * jnp.maximum(jnp.abs(x).max(), length)
    ray = direction * (distance / jnp.where(length > 0, length, 1))
    # The prox brings the far point back into the constraint set.
    pull = jnp.abs(point.grad).max()
    steps = jnp.full_like(
        x, 1e-3 * distance / jnp.maximum(pull, gauge.diagonal.max() * distance / far)
    )
    target = prox_step(problem.penalty, x + ray, jnp.zeros_like(x), steps)
    rise = rise_to(problem, point, target)
    is_far = jnp.abs(target.x - x).max() > 1e-3 * distance
    return is_far & jnp.isfinite(rise) & (rise < -8 * jnp.finfo(x.dtype).eps * jnp.abs(point.value))
