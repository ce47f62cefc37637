"""How far a point is from a solution.

The residual is √(error / (error + scale)), where both are in units of F:

    error = eᵀD⁻¹e, for the gradient mapping e and the Hessian's diagonal D,
    scale = max(g(x), min(|F|, xᵀDx) / 100).

g(x) depends on no unit, origin or constant. Where it is small, as with no penalty, nothing is free
of them all: a constant added to F inflates |F|, and a far origin inflates xᵀDx. Hence the smaller.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.diagonal import INDEFINITE_POWER
from jaxscl.linalg.loops import maxima, totals
from jaxscl.losses.oracle import Point, resolution
from jaxscl.prox.flat import FlatPenalty

_LOSS_SHARE = 0.01  # so that the penalty sets the scale, unless it is very weak
_GAP_SHARE = 10  # the default `tol` is for a scale of up to this many times |F|
_LEAST_GOAL, _LOWEST_AIM = 30, 1e-5  # times eps, and `tol`: any lower asks for digits that F lacks
_ORIGIN_ROUNDING = 100  # times eps: how near to a solution at the origin `tol` asks x to be
_STALL_ROUNDING = 4  # units in the last place of x, to which a solve that has stalled may be off
_NOISE_ROUNDING = 10  # and those by which rounding errors inside f may seem to move it
_LEAST_POWER = 0.75  # of the smallest float: the least D, so that a slope over it stays finite


def default_tol(dtype: Any) -> float:
    """Its square is the promised gap over 1e6 (4e4 in float32), to allow for conditioning."""
    return 1e-7 if jnp.finfo(dtype).bits >= 64 else 5e-5


def tight_tol(dtype: Any) -> float:
    """For a fit whose error enters a result to first order."""
    return 1e-9 if jnp.finfo(dtype).bits >= 64 else 1e-5


class Tolerance(NamedTuple):
    value: Any
    is_default: Any  # a leaf too, so that passing `tol` compiles nothing new


class Gauge(NamedTuple):
    """What the residual needs to know of the Hessian. Each audit measures it anew."""

    diagonal: jax.Array  # D, positive
    softness: jax.Array  # at least 1: the factor by which D makes the error look too small


class Reading(NamedTuple):
    """The sizes at a point, all in units of F."""

    objective: jax.Array  # F, or f where the penalty has no value
    length: jax.Array  # xᵀDx
    scale: jax.Array
    error: jax.Array

    @property
    def residual(self) -> jax.Array:
        return jnp.sqrt(self.error / jnp.where(self.error == 0, 1, self.error + self.scale))

    @property
    def rounding(self) -> jax.Array:
        """The error that one unit in the last place of each coordinate makes."""
        return jnp.finfo(self.length.dtype).eps ** 2 * self.length

    @property
    def noise(self) -> jax.Array:
        """A change in F that is larger than this is no rounding error, though terms cancel in f."""
        eps, size = jnp.finfo(self.length.dtype).eps, self.scale + jnp.abs(self.objective)
        blur = _NOISE_ROUNDING * jnp.sqrt(self.rounding)
        return (jnp.sqrt(size) + blur) * (jnp.sqrt(eps * size) + blur)

    @property
    def least_error(self) -> jax.Array:
        """A fall in the error below this is luck, and no progress."""
        return (_NOISE_ROUNDING * jnp.finfo(self.scale.dtype).eps) ** 2 * self.scale

    @property
    def least_gain(self) -> jax.Array:
        """A fall in F that is smaller than this is no progress."""
        return jnp.finfo(self.length.dtype).eps * self.scale + self.rounding


def calibrate(point: Point, entries: jax.Array) -> jax.Array:
    """D, from the Hessian's diagonal `entries`, which may hold zeros or NaN."""
    # A coordinate with no curvature takes the least that any has. If none has any, a step may
    # be as long as x is, or 1.
    is_sound = (entries > 0) & (entries < jnp.inf)
    least, pull, size = maxima(
        jnp.where(is_sound, -entries, -jnp.inf),
        jnp.abs(point.grad),
        jnp.maximum(jnp.abs(point.x), 1),
    )
    fallback = jnp.where((pull > 0) & (pull < jnp.inf), pull / size, 1)
    fallback = jnp.where(least > -jnp.inf, -least, fallback)
    # Nor may that make its step shorter than the coordinate itself, and so lose it in rounding.
    own = jnp.where(point.grad != 0, jnp.abs(point.grad / point.x), jnp.inf)
    fallback = jnp.minimum(fallback, own)
    diagonal = jnp.where(is_sound, entries, fallback)
    return jnp.maximum(diagonal, jnp.finfo(entries.dtype).tiny ** _LEAST_POWER)


def read(penalty: FlatPenalty, point: Point, diagonal: jax.Array) -> tuple[Reading, jax.Array]:
    """The reading, with no error yet, and Σ|x·∇f|: the change in f over a step as long as x."""
    x, eps, tol = point.x, jnp.finfo(point.x.dtype).eps, default_tol(point.x.dtype)
    terms = penalty.terms(x)
    length, trace, span, value = totals(
        diagonal * x * x,
        diagonal,
        jnp.abs(x * point.grad),
        jnp.zeros_like(x) if terms is None else terms,
    )
    objective = point.value + value
    # A solution at the origin has no length, and so is lent some.
    lent = trace * (_ORIGIN_ROUNDING * eps / tol) ** 2
    if not penalty.is_exact:  # which leaves errors in x as large as a share of the gradient's step
        lent += totals(point.grad * (point.grad / diagonal))[0]
    scale = jnp.maximum(
        _LOSS_SHARE * jnp.minimum(jnp.abs(objective), length + lent), jnp.abs(value)
    )
    # Zeros are moved before f is evaluated, so near the origin that move is the rounding of x.
    moved = trace * (_STALL_ROUNDING * resolution(x.dtype)) ** 2
    lost = trace * (_STALL_ROUNDING * resolution(x.dtype) / eps) ** 2
    length = jnp.where(length <= _STALL_ROUNDING**2 * moved, lost, length)
    reading = Reading(objective, length, scale, jnp.zeros_like(scale))
    # Where F has fallen to the rounding of x, it has no more digits to give.
    at_floor = jnp.abs(objective) <= reading.rounding
    floor = jnp.where(at_floor, reading.rounding / tol**2, 0)
    return reading._replace(scale=jnp.maximum(scale, floor)), span


def least_curvature(grad: jax.Array, span: jax.Array, allowance: jax.Array) -> jax.Array:
    """A curvature that keeps a step on a flat loss from changing f by over `span + allowance`."""
    return grad * (grad * jnp.where(span > 0, 1 / (span + allowance), 0))


def bounded(diagonal: jax.Array, point: Point, span: jax.Array, reading: Reading) -> jax.Array:
    """The D of the residual. On a flat loss, a tiny slope must not look like a huge error."""
    return jnp.maximum(diagonal, least_curvature(point.grad, span, reading.scale))


def curvature_noise(length: jax.Array, reading: Reading) -> jax.Array:
    """How far below zero rounding may take dᵀ∇²f d, where dᵀDd is `length` and x + d is rounded."""
    eps = jnp.finfo(length.dtype).eps
    return eps**INDEFINITE_POWER * length + reading.rounding / eps**0.5


def error_of(x: jax.Array, target: jax.Array, steps: jax.Array, diagonal: jax.Array) -> jax.Array:
    """eᵀD⁻¹e, from a proximal gradient step to `target` with these step sizes."""
    # A step shorter than D asks for may be lost in the spacing of floats, and so is not ruled out.
    unseen = jnp.finfo(x.dtype).eps / 4 * jnp.abs(x) * jnp.maximum(1 - steps * diagonal, 0)
    mapping = (jnp.abs(target - x) + unseen) / steps
    return totals(mapping * (mapping / diagonal))[0]


def goal(reading: Reading, tol: Tolerance) -> jax.Array:
    """The residual to reach. The default stands for a relative gap, so it is lower if F is."""
    eps, size = jnp.finfo(reading.scale.dtype).eps, jnp.abs(reading.objective)
    factor = jnp.sqrt(jnp.fmin(_GAP_SHARE * size / reading.scale, 1))
    lowered = jnp.maximum(tol.value * jnp.maximum(factor, _LOWEST_AIM), _LEAST_GOAL * eps)
    return jnp.where(tol.is_default & (size > reading.rounding), lowered, tol.value)


def at_the_end(reading: Reading, gain: jax.Array) -> Reading:
    """The reading for a solve that can go no further, which keeps no margin beyond the promise."""
    floor = _STALL_ROUNDING**2 * reading.rounding
    floor = jnp.where(gain <= floor, floor / default_tol(floor.dtype) ** 2, 0)
    scale = jnp.maximum(jnp.minimum(jnp.abs(reading.objective), reading.length), floor)
    return reading._replace(scale=jnp.maximum(reading.scale, scale))
