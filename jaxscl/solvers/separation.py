"""Finds a ray along which only some rows' losses change, and those fall for ever.

F then nears its infimum, so the residual is small, but no x attains it. The ray is the part of x
that the rows which still have curvature do not see. It proves the point for data that differ from
the true ones only in their last digits.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxscl.backend.batching import if_any
from jaxscl.backend.loops import repeat_while
from jaxscl.backend.sums import anywhere, maxima, survey, totals
from jaxscl.oracles.oracle import Oracle, Point
from jaxscl.oracles.predictor import Predictor
from jaxscl.solvers.certificate.measurement import FAR, NO_BOUND
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.statuses import Cause, Status

_FAINT = 0.01  # a share that hardly counts
_SLACK = 0.8  # this power of eps is rounding
_MOST_STEPS = 400


class _Search(NamedTuple):
    ray: jax.Array
    direction: jax.Array
    error: jax.Array
    is_found: jax.Array
    num_left: jax.Array


def with_separation(problem: Problem, solution: Solution, steps: jax.Array) -> Solution:
    """`UNBOUNDED`, with the coordinates that run off, if there is such a ray. `steps` is 1 / D."""
    (loss, penalty), x = problem, solution.x
    if loss.is_quadratic or not loss.is_convex or not isinstance(loss.predictor, Predictor):
        return solution
    is_free = (penalty.far_slope(x, NO_BOUND) == 0) & (x != 0)
    # An intercept that runs off alone takes all rows with it, which the certificate sees.
    is_wanted = anywhere(loss.predictor.split(is_free)[0]) & (solution.status <= Status.STALLED)

    def separated() -> tuple[jax.Array, jax.Array, jax.Array]:
        ray, has_ray = _ray(loss, x, is_free, steps, is_wanted)
        if any(part._constrains() for part in penalty.parts):
            has_ray &= ~anywhere((penalty.far_slope(ray, NO_BOUND) > 0) & _is_part(ray, x))
        runs_off = has_ray & _is_part(*map(loss.coordinates.uncentred, (ray, x)))
        status = jnp.where(has_ray, Status.UNBOUNDED.value, solution.status)
        cause = jnp.where(has_ray, Cause.SEPARATED.value, solution._cause)
        return status, cause, loss.coordinates.unordered(runs_off)

    ending = solution.status, solution._cause
    status, cause, runs_off = if_any(is_wanted, separated, (*ending, is_free & False))
    return dataclasses.replace(solution, status=status, _cause=cause, _runs_off=runs_off)


def _is_part(ray: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.abs(ray) > _FAINT * jnp.abs(x)


def _ray(
    loss: Oracle, x: jax.Array, is_free: jax.Array, steps: jax.Array, is_wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A direction, by conjugate gradients from x, and whether it is such a ray."""
    eps, image = float(jnp.finfo(x.dtype).eps), loss.image(x)
    predictor = cast(Predictor, loss.predictor)
    hessian: Any = loss.hessian(Point(x, x[0], x, image))
    if not hessian.curvature.has_rows:
        return x, is_wanted & False
    if hessian.curvature.ridge is not None:
        is_free &= hessian.curvature.ridge == 0
    weights = hessian.row_diagonal()
    is_level = weights <= _FAINT / weights.size * totals(weights.ravel())[0]
    weights = jnp.where(is_level, 0, weights)
    least = _FAINT * maxima(jnp.where(is_level, jnp.abs(image), 0).ravel())[0]

    def advance(old: _Search) -> _Search:
        seen = predictor(old.ray)  # afresh, so that what is left can fall far below x's rounding
        grad = jnp.where(is_free, predictor.transposed(weights * seen), 0)
        error, length = totals(grad * steps * grad, old.ray * old.ray / steps)
        direction = error / old.error * old.direction - steps * grad
        change = predictor(direction)
        terms = weights * seen * seen, weights * seen * change, weights * change * change
        leak, slope, bend, size = survey([a.ravel() for a in terms], [jnp.abs(seen).ravel()])
        is_found = (leak <= eps ** (2 * _SLACK) * length) & (size > least)
        goes_on = ~is_found & (size > least) & (bend > 0) & (old.num_left > 0)
        ray = jnp.where(goes_on, old.ray - slope / bend * direction, old.ray)
        return _Search(ray, direction, error, is_found, jnp.where(goes_on, old.num_left - 1, 0))

    budget = jnp.where(is_wanted & (least > 0), jnp.int32(_MOST_STEPS), 0)
    first = _Search(jnp.where(is_free, x, 0), x, jnp.inf + least, jnp.array(False), budget)
    ray, *_, is_found, _ = repeat_while(lambda search: search.num_left > 0, advance, first)
    seen = jnp.where(is_level, predictor(ray), 0)
    seen = jnp.where(jnp.abs(seen) > 100 * eps**_SLACK * maxima(jnp.abs(seen).ravel())[0], seen, 0)

    def slope(t: jax.Array) -> jax.Array:
        return jax.jvp(loss.h, (image + t * seen, x + t * ray), (seen, ray))[1]

    back, halfway, here, far = jax.vmap(slope)(jnp.array([-1, -0.5, 0, FAR], x.dtype))
    # A slope that has rounded to zero must have faded, and not have ended at a kink.
    falls = (here < 0) | (halfway < 0) & (halfway > _FAINT * back)
    return ray, is_wanted & is_found & falls & (far <= 0)
