"""A point measured afresh, with a D and a step of its own that no method's state can bias."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.diagonal import Diagonal
from jaxscl.linalg.loops import survey, totals
from jaxscl.oracles.hessian import Hessian, add_present
from jaxscl.oracles.oracle import Point
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import as_separable
from jaxscl.solvers import inexact, residual
from jaxscl.solvers.certificate.multipliers import measure_conditions
from jaxscl.solvers.problem import Problem, Target, prox_step
from jaxscl.solvers.residual import Sizes

FAR, NO_BOUND = 1e9, 1e19
_CLEAR = 20
_STEEP = 100  # a fall in D by this factor keeps the next run short
_FIRST_ALLOWANCE = 1e6  # times |f|, which at the start may be far too small


class Start(NamedTuple):
    """Of the solve, which cannot inflate this by running away."""

    x: jax.Array
    ceiling: jax.Array  # F there, raised well clear of its rounding errors
    grad: jax.Array | None = None  # only of a quadratic


class Previous(NamedTuple):
    """What one certificate keeps for the next. Before the first, NaN fails every comparison."""

    point: Point
    objective: jax.Array
    noise: jax.Array
    error: jax.Array
    diagonal: jax.Array
    start: Start

    @classmethod
    def none(cls, x: jax.Array, is_quadratic: bool = False) -> "Previous":
        nan = jnp.full((), jnp.nan, x.dtype)
        start = Start(x, nan, x if is_quadratic else None)
        return cls(Point(x, nan, x), nan, nan, nan, jnp.ones_like(x), start)


class Chord(NamedTuple):
    """f between two points. `rise` / `bend` is ½ on a parabola, and from 0 to 1 if f is convex.

    If |φ'''| ≤ r φ'' along the chord, it is within r / 12 of ½.
    """

    rise: jax.Array  # of f above its tangent at the first point
    bend: jax.Array  # the change of slope

    def strays(self, share: Any, margin: jax.Array) -> jax.Array:
        """Whether `rise` is off half of `bend` by more than this share of it, and `margin`."""
        return jnp.abs(self.rise - 0.5 * self.bend) > share * jnp.abs(self.bend) + margin


class Path(NamedTuple):
    """From the last certificate's point to this one."""

    step: jax.Array
    fall: jax.Array  # of F
    length: jax.Array  # stepᵀ·D·step
    stride: jax.Array  # the largest entry of the step
    has_softened: jax.Array  # whether D fell steeply in some coordinate
    far: jax.Array  # a distance far beyond that, x's entries, and 1
    chord: Chord
    start: Start
    whole_slope: jax.Array  # of F, along the way from there
    is_flat: Any  # whether a quadratic fell along that way with next to no curvature


class Site(NamedTuple):
    problem: Problem  # with an inexact prox held, and paced for this D
    point: Point
    hessian: Hessian
    estimate: Diagonal
    diagonal: jax.Array  # D
    steps: jax.Array  # 1 / D, tied to suit the penalty
    target: Target  # of the proximal gradient step with those
    slope: jax.Array  # of F: the least subgradient if that is known, or else the gradient mapping
    has_stray_zero: jax.Array  # whether that step zeroes a coordinate of x that is not zero
    sizes: Sizes
    path: Path
    dual_error: jax.Array | None = None  # the part of the error that an iterated prox adds

    def kept(self) -> Previous:
        sizes, point = self.sizes, self.point._replace(image=None)
        measured = sizes.objective, sizes.noise, sizes.error, self.diagonal
        return Previous(point, *measured, self.path.start)


def _where_it_counts(
    hessian: Any, penalty: FlatPenalty, point: Point, last: Previous, is_glance: Any
) -> Hessian:
    """A zero that the prox holds adds nothing to the residual, so its D may be a guess."""
    steps = 1 / penalty.tie(last.diagonal)
    moves = penalty.prox(point.x - steps * point.grad, steps) != 0
    return dataclasses.replace(hessian, wanted=(moves | (point.x != 0)) & ~is_glance)


def measure_site(
    problem: Problem, x: jax.Array, duals: Any, last: Previous, is_first: Any, is_glance: Any = None
) -> Site:
    """`is_glance` is None unless x is that of a working set. If it holds, D is only a guess."""
    loss, penalty = problem.loss, inexact.holding(problem.penalty, duals)
    point, hessian = loss.at(x) if is_glance is None else loss.at_sparse(x)
    if is_glance is not None:
        hessian = _where_it_counts(hessian, penalty, point, last, is_glance)
    estimate = loss.diagonal(hessian, last.diagonal, is_first)
    diagonal = residual.preconditioner(penalty, point, estimate.entries)
    sizes = residual.measure(penalty, point, diagonal)
    # On a flat loss, a tiny slope must not look like a huge error.
    size = jnp.abs(point.value)
    allowance = jnp.where(is_first, _FIRST_ALLOWANCE * size, sizes.scale + size)
    diagonal = jnp.maximum(diagonal, residual.flat_curvature(point.grad, sizes.span, allowance))

    steps = 1 / penalty.tie(diagonal)
    penalty = inexact.paced(penalty, steps)
    target = prox_step(penalty, x, point.grad, steps)._replace(duals=duals)
    slope = lasting_slope = mapping = (x - target.x) / steps
    is_stray = (target.x == 0) & (x != target.x)
    if (separable := as_separable(penalty)) is not None:
        slope = separable.least_slope(x, point.grad)  # this is not lost in a large x
        lasting_slope = jnp.where(separable.is_free(target.x, 0), slope, mapping)  # up to a kink
        is_stray &= x.size * jnp.abs(x) <= steps * jnp.abs(slope)  # a polish is that much shorter
    if not penalty.is_separable:  # a step that is short because it is tied may be lost in x too
        mapping = jnp.abs(mapping) + sizes.eps / 4 * jnp.abs(x) * (1 / steps - diagonal)

    step, before = x - last.point.x, last.point.grad
    error, length, along, bend, whole_slope, stride, largest, has_stray_zero, has_softened = survey(
        (
            mapping * (mapping / diagonal),
            diagonal * step * step,
            before * step,
            (point.grad - before) * step,
            lasting_slope * (x - last.start.x),
        ),
        (
            jnp.abs(step),
            jnp.abs(x),
            is_stray,
            _STEEP * diagonal < last.diagonal,
        ),
    )
    dual_error = inexact.dual_error(penalty, x, sizes.scale)
    sizes = sizes._replace(error=add_present(error, dual_error))
    if inexact.of_interior(duals):
        measured = loss, penalty.parts[0], point, estimate.entries, sizes, last.point
        sizes, slope, known = measure_conditions(*measured)
        target = target._replace(duals=duals._replace(multipliers={0: known}))
        has_stray_zero = jnp.array(False)
    chord, size = Chord(point.value - last.point.value - along, bend), jnp.maximum(stride, largest)
    ceiling = jnp.where(is_first, sizes.objective + _CLEAR * sizes.noise, last.start.ceiling)
    start, is_flat = last.start._replace(ceiling=ceiling), False
    if start.grad is not None:
        grad, way = jnp.where(is_first, point.grad, start.grad), x - start.x
        start = start._replace(grad=grad)
        pull, span = totals(-grad * way, estimate.entries * way * way)
        # A sum of squares cannot pull by more than four times its value.
        is_flat = (pull > _CLEAR * jnp.abs(ceiling)) & (pull < sizes.eps**0.75 * span)
    path = Path(
        step,
        last.objective - sizes.objective,
        length,
        stride,
        has_softened,
        FAR * jnp.clip(size, 1.0),
        chord,
        start,
        whole_slope,
        is_flat,
    )
    found = estimate, diagonal, steps, target, slope, has_stray_zero, sizes, path, dual_error
    return Site(Problem(loss, penalty), point, hessian, *found)
