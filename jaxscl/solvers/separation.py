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
from jaxscl.linalg.cg import Product, with_inverse
from jaxscl.oracles.oracle import Oracle, Point
from jaxscl.oracles.predictor import Predictor
from jaxscl.solvers.certificate.measurement import FAR, NO_BOUND
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.residual import default_tol
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.statuses import Cause, Status

_FAINT = 0.01  # a share that hardly counts
_LAST_TO_FADE = 400  # times the residual: the share of curvature that a row on a ray may still have
_SLACK = 0.8  # this power of eps is rounding
_MOST_STEPS = 400


class _Search(NamedTuple):
    ray: jax.Array
    direction: jax.Array
    error: jax.Array
    is_found: jax.Array
    num_left: jax.Array


def with_separation(
    problem: Problem, solution: Solution, steps: jax.Array, rough_hessian: jax.Array | None
) -> Solution:
    """`UNBOUNDED`, with the coordinates that run off, if there is such a ray. `steps` is 1 / D."""
    (loss, penalty), x = problem, solution.x
    if loss.is_quadratic or not loss.is_convex or not isinstance(loss.predictor, Predictor):
        return solution
    is_free = (penalty.far_slope(x, NO_BOUND) == 0) & (x != 0)
    # An intercept that runs off alone takes all rows with it, which the certificate sees.
    is_wanted = anywhere(loss.predictor.split(is_free)[0]) & (solution.status <= Status.STALLED)

    def separated() -> tuple[jax.Array, jax.Array, jax.Array]:
        ray, has_ray = _ray(loss, solution, is_free, steps, rough_hessian, is_wanted)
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


def _is_level(weights: jax.Array, residual: jax.Array) -> jax.Array:
    """The rows that are nearer to the faintest than to the mean, in orders of magnitude.

    A fixed share of the mean would take in ordinary rows, where counts differ a thousandfold.
    """
    total, negated = survey([weights.ravel()], [jnp.where(weights > 0, -weights, -jnp.inf).ravel()])
    mean = total / weights.size
    last = _LAST_TO_FADE * jnp.maximum(residual, default_tol(mean.dtype))
    share = jnp.maximum(jnp.sqrt(-negated / mean), last)
    return weights <= jnp.minimum(share, 2 * _FAINT) * mean


def _about_their_mean(predictor: Predictor, column_sums: jax.Array, steps: jax.Array) -> Product:
    """1 / D, with the intercept at the mean of the rows that have curvature.

    No ray moves that one. At any other mean the intercept would count as a part of the ray, and
    could reverse that of a rare column.
    """
    if not predictor.has_intercept:
        return lambda r: steps * r
    sums, total = predictor.split(column_sums)
    mean = sums / jnp.where(total != 0, total, jnp.inf)[None]

    def precondition(r: jax.Array) -> jax.Array:
        (coef, intercept), (by_coef, by_intercept) = predictor.split(r), predictor.split(steps)
        coef = by_coef * (coef - mean * intercept[None])
        intercept = by_intercept * intercept - jnp.sum(mean * coef, axis=0)
        others = [(steps * r)[-predictor.num_others :]] if predictor.num_others else []
        return jnp.concatenate([coef.ravel(), intercept.ravel(), *others])

    return precondition


def _ray(
    loss: Oracle,
    solution: Solution,
    is_free: jax.Array,
    steps: jax.Array,
    rough_hessian: jax.Array | None,
    is_wanted: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A direction, by conjugate gradients from x, and whether it is such a ray."""
    x = solution.x
    eps, image = float(jnp.finfo(x.dtype).eps), loss.image(x)
    predictor = cast(Predictor, loss.predictor)
    hessian: Any = loss.hessian(Point(x, x[0], x, image))
    if not hessian.curvature.has_rows:
        return x, is_wanted & False
    if hessian.curvature.ridge is not None:
        is_free &= hessian.curvature.ridge == 0
    weights = hessian.row_diagonal()
    is_level = _is_level(weights, solution.residual)
    weights = jnp.where(is_level, 0, weights)
    least = _FAINT * maxima(jnp.where(is_level, jnp.abs(image), 0).ravel())[0]
    is_wanted &= least > 0
    by_column = jax.jit(lambda rows: jnp.where(is_free, predictor.transposed(rows), 0))

    def advance(precondition: Product, old: _Search) -> _Search:
        seen = predictor(old.ray)  # afresh, so that what is left can fall far below x's rounding
        grad = by_column(weights * seen)
        steepest = precondition(grad)
        error, length = totals(grad * steepest, old.ray * old.ray / steps)
        direction = error / old.error * old.direction - steepest
        change = predictor(direction)
        terms = weights * seen * seen, weights * seen * change, weights * change * change
        leak, slope, bend, size = survey([a.ravel() for a in terms], [jnp.abs(seen).ravel()])
        is_found = (leak <= eps ** (2 * _SLACK) * length) & (size > least)
        goes_on = ~is_found & (size > least) & (bend > 0) & (old.num_left > 0)
        ray = jnp.where(goes_on, old.ray - slope / bend * direction, old.ray)
        num_left = jnp.where(goes_on, old.num_left - 1, 0)
        return _Search(ray, direction, error, is_found, num_left)

    def search(precondition: Product, is_wanted: jax.Array) -> _Search:
        budget, no = jnp.where(is_wanted, jnp.int32(_MOST_STEPS), 0), jnp.array(False)
        first = _Search(jnp.where(is_free, x, 0), x, jnp.inf + least, no, budget)
        return repeat_while(lambda s: s.num_left > 0, lambda s: advance(precondition, s), first)

    plain = _about_their_mean(predictor, by_column(weights), steps)
    if rough_hessian is not None:  # it soon rules a ray out, but its errors would bend one
        inverse = with_inverse(plain, rough_hessian, is_free, is_wanted)
        is_wanted &= search(inverse, is_wanted).is_found
    ray, *_, is_found, _ = search(plain, is_wanted)
    seen = jnp.where(is_level, predictor(ray), 0)
    seen = jnp.where(jnp.abs(seen) > 100 * eps**_SLACK * maxima(jnp.abs(seen).ravel())[0], seen, 0)

    def slope(t: jax.Array) -> jax.Array:
        return jax.jvp(loss.h, (image + t * seen, x + t * ray), (seen, ray))[1]

    back, halfway, here, far = jax.vmap(slope)(jnp.array([-1, -0.5, 0, FAR], x.dtype))
    # A slope that has rounded to zero must have faded, and not have ended at a kink.
    falls = (here < 0) | (halfway < 0) & (halfway > _FAINT * back)
    return ray, is_wanted & is_found & falls & (far <= 0)
