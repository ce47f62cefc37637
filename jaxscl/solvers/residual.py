"""How far a point is from a solution.

The residual is √(error / (error + scale)), where both are in units of F:

    error = eᵀD⁻¹e, for the gradient mapping e and the Hessian's diagonal D,
    scale = max(g(x), min(|F|, xᵀDx) / 100).

g(x) depends on no unit, origin or constant. Where it is small, as with no penalty, nothing is free
of them all: a constant added to F inflates |F|, and a far origin inflates xᵀDx. Hence the smaller.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxscl._types import Flag, Scalar
from jaxscl.backend.sums import maxima, totals
from jaxscl.oracles.oracle import Point
from jaxscl.oracles.outer import resolution
from jaxscl.prox.flat import FlatPenalty

_LOSS_SHARE = 0.01  # so that the penalty sets the scale, unless it is very weak
_PULLS = 10  # times ∇fᵀD⁻¹∇f: the most of g that counts, if its prox is iterated
_GAP_SHARE = 10  # the default `tol` is for a scale of up to this many times |F|
_LEAST_GOAL, _LOWEST_AIM = 30, 1e-5  # times eps, and `tol`: any lower asks for digits that F lacks
_ORIGIN_ROUNDING = 100  # times eps: how near to a solution at the origin `tol` asks x to be
_STALL_ROUNDING = 4  # units in the last place of x, to which a solve that has stalled may be off
_EXACT_FIT = 0.5  # of the rounding: the rise in F over one unit in the last place, ½dᵀDd
_NOISE_ROUNDING = 10  # and those by which rounding errors inside f may seem to move it
_LAST_GAIN = 2  # times the rounding: the most that a search may find after a stall
_LEAST_POWER = 0.75  # of the smallest float: the least D, so that a slope over it stays finite


def default_tol(dtype: DTypeLike) -> float:
    """Its square is the promised gap over 1e6 (4e4 in float32), to allow for conditioning."""
    return 1e-7 if jnp.finfo(dtype).bits >= 64 else 5e-5


def promised_gap(dtype: DTypeLike) -> float:
    return 1e-8 if jnp.finfo(dtype).bits >= 64 else 1e-4


def least_share(dtype: DTypeLike) -> float:
    """The weight in the error with which the default `tol` allows a gain of half that gap."""
    return 2 * default_tol(dtype) ** 2 / promised_gap(dtype)


def tight_tol(dtype: DTypeLike) -> float:
    """For a fit whose error enters a result to first order."""
    return 1e-9 if jnp.finfo(dtype).bits >= 64 else 1e-5


class Tolerance(NamedTuple):
    value: Scalar
    is_default: Flag  # a leaf too, so that passing `tol` compiles nothing new


class Sizes(NamedTuple):
    """What is measured at a point, all in units of F."""

    objective: jax.Array  # F, or f where the penalty has no value
    length: jax.Array  # xᵀDx
    noise: jax.Array  # a larger change in F is no rounding error, though terms cancel in f
    span: jax.Array  # Σ|x·∇f|, the change in f over a step as long as x
    scale: jax.Array
    error: jax.Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.scale.dtype).eps)

    @property
    def rounding(self) -> jax.Array:
        """The error that one unit in the last place of each coordinate makes."""
        return self.eps**2 * self.length

    @property
    def residual(self) -> jax.Array:
        return jnp.sqrt(self.error / jnp.where(self.error == 0, 1.0, self.error + self.scale))

    def meets(self, goal: Scalar) -> jax.Array:
        """Whether the residual is at most `goal`."""
        return self.error <= goal * goal * (self.error + self.scale)

    @property
    def least_error(self) -> jax.Array:
        """A fall in the error below this is luck, and no progress."""
        return (_NOISE_ROUNDING * self.eps) ** 2 * self.scale


def preconditioner(penalty: FlatPenalty, point: Point, entries: jax.Array) -> jax.Array:
    """D, from the Hessian's diagonal `entries`, which may hold zeros or NaN."""
    # A coordinate with no curvature takes the least that any has. If none has any, a step may
    # be as long as x is, or 1.
    is_sound = (entries > 0) & jnp.isfinite(entries)
    slopes, sizes, terms = jnp.abs(point.grad), jnp.abs(point.x), _terms(penalty, point.x)
    least, pull, size, term = maxima(jnp.where(is_sound, -entries, -jnp.inf), slopes, sizes, terms)
    fallback = jnp.where(pull > 0, pull / jnp.maximum(size, 1), 1.0)
    fallback = jnp.where(jnp.isfinite(least), -least, fallback)
    # Nor may that make its step shorter than the coordinate itself, and so lose it in rounding.
    slopes += term / sizes
    fallback = jnp.fmin(fallback, jnp.where(slopes > 0, slopes / sizes, jnp.inf))
    return jnp.maximum(jnp.where(is_sound, entries, fallback), least_curvature(entries.dtype))


def least_curvature(dtype: DTypeLike) -> float:
    return jnp.finfo(dtype).tiny ** _LEAST_POWER


def flat_curvature(grad: jax.Array, span: jax.Array, allowance: jax.Array) -> jax.Array:
    """A curvature that keeps a step on a flat loss from changing f by over `span + allowance`."""
    return grad * (grad / jnp.where(span > 0, span + allowance, jnp.inf))


def _scale(
    penalty: FlatPenalty,
    point: Point,
    diagonal: jax.Array,
    size: jax.Array,
    length: jax.Array,
    value: jax.Array,
) -> jax.Array:
    if not penalty.is_exact:  # which leaves errors in x as large as a share of the gradient's step
        (pull,) = totals(point.grad * (point.grad / diagonal))
        # One wild term of g, such as a hot pixel's, must not excuse the error in all others.
        value = jnp.where(pull > 0, jnp.minimum(jnp.abs(value), _PULLS * pull), value)
        size, length = jnp.minimum(size, jnp.abs(point.value) + value), length + pull
    return plain_scale(size, length, value)


def plain_scale(size: jax.Array, length: jax.Array, value: jax.Array) -> jax.Array:
    """From |F|, xᵀDx and g(x)."""
    return jnp.maximum(_LOSS_SHARE * jnp.minimum(size, length), jnp.abs(value))


def _terms(penalty: FlatPenalty, x: jax.Array) -> jax.Array:
    terms = penalty.terms(x)
    return jnp.zeros_like(x) if terms is None else terms


def measure_roughly(
    penalty: FlatPenalty, point: Point, diagonal: jax.Array, error: jax.Array, old: Sizes
) -> Sizes:
    """The `old` sizes with a new objective, scale and error, and no care for a scale near zero."""
    length, value = totals(diagonal * point.x * point.x, _terms(penalty, point.x))
    objective = point.value + value
    scale = _scale(penalty, point, diagonal, jnp.abs(objective), length, value)
    return old._replace(objective=objective, scale=scale, error=error)


def measure(
    penalty: FlatPenalty, point: Point, diagonal: jax.Array, mapping: jax.Array | None = None
) -> Sizes:
    """The sizes at a point. Their error is zero without the gradient `mapping`."""
    x, eps, tol = point.x, float(jnp.finfo(diagonal.dtype).eps), default_tol(diagonal.dtype)
    errors = [] if mapping is None else [mapping * (mapping / diagonal)]
    length, trace, value, span, *error = totals(
        diagonal * x * x, diagonal, _terms(penalty, x), jnp.abs(x * point.grad), *errors
    )
    objective = point.value + value
    size = jnp.abs(objective)
    # A solution at the origin has no length, so it is given some.
    padded = length + trace * (_ORIGIN_ROUNDING * eps / tol) ** 2
    scale = _scale(penalty, point, diagonal, size, padded, value)
    # Zeros are moved before f is evaluated, so near the origin that move is the rounding of x.
    shortest = trace * (_STALL_ROUNDING * resolution(x.dtype) / eps) ** 2
    length = jnp.where(length <= (_STALL_ROUNDING * eps) ** 2 * shortest, shortest, length)
    # Where F has fallen to the rounding of x, it has no more digits to give.
    rounding = eps**2 * length
    if penalty.is_exact:  # or else one huge coordinate would excuse the error of the prox
        is_exact_fit = size <= _EXACT_FIT * rounding
        scale = jnp.where(is_exact_fit, jnp.maximum(scale, rounding * tol**-2), scale)
    # Each z is off by the rounding of x, which moves f by about √(|f| · rounding).
    summed = jnp.abs(point.value) + span + scale
    noise = _NOISE_ROUNDING * eps * (summed + jnp.sqrt(summed) * jnp.sqrt(length))
    return Sizes(
        objective, length, noise, span, scale, error[0] if error else jnp.zeros_like(scale)
    )


def goal(sizes: Sizes, tol: Tolerance) -> jax.Array:
    """The residual to reach. The default stands for a relative gap, so it is lower if F is."""
    size = jnp.abs(sizes.objective)
    factor = jnp.clip(jnp.sqrt(_GAP_SHARE * size / sizes.scale), _LOWEST_AIM, 1.0)
    lowered = jnp.maximum(tol.value * factor, _LEAST_GOAL * sizes.eps)
    return jnp.where(tol.is_default & (size > sizes.rounding), lowered, tol.value)


def promised_scale(sizes: Sizes) -> jax.Array:
    return jnp.maximum(sizes.scale, jnp.minimum(jnp.abs(sizes.objective), sizes.length))


def last_scale(sizes: Sizes, gain: Scalar) -> jax.Array:
    """The scale for a solve that can go no further, which keeps no margin beyond the promise."""
    floor, scale = _STALL_ROUNDING**2 * sizes.rounding, promised_scale(sizes)
    return jnp.where(
        gain <= _LAST_GAIN * sizes.rounding + promised_gap(floor.dtype) / 2 * scale,
        jnp.maximum(scale, floor * default_tol(floor.dtype) ** -2),
        scale,
    )
