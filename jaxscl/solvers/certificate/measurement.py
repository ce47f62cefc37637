"""A point measured afresh, with a D and a step of its own that no method's state can bias."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, Scalar
from jaxscl.backend.sums import survey, totals
from jaxscl.linalg.diagonal import Diagonal
from jaxscl.oracles.hessian import Hessian
from jaxscl.oracles.oracle import Point
from jaxscl.prox.separable import as_separable
from jaxscl.solvers import residual
from jaxscl.solvers.problem import Problem, Target, prox_step
from jaxscl.solvers.residual import Sizes, Tolerance
from jaxscl.solvers.runs import Run

FAR = 1e9  # times the size of x: where a ray is tested
NO_BOUND = 1e19  # a bound beyond this stands for none, and its square leaves float32's range
_CLEAR = 20  # times its noise, or its size: beyond this, no rounding explains a change in F
MAX_FALSE_ALARMS = 3  # an updated gradient is free of the noise in a fresh one, so never sticks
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


class Check(NamedTuple):
    """What a certificate is asked: to judge the end of a run."""

    problem: Problem
    tol: Tolerance
    run: Run
    last: Previous
    num_false_alarms: jax.Array  # runs in a row that made no headway
    num_moves: jax.Array  # certificates in a row that moved x
    is_last: jax.Array  # whether no more steps will be taken
    is_wanted: jax.Array  # false for a member of a batch that has ended
    may_descend: bool = True  # whether the certificate may take a step of its own
    rough_hessian: jax.Array | None = None  # the method's, which preconditions the search

    @property
    def is_first(self) -> jax.Array:
        return self.run.num_steps == 0

    @property
    def is_stuck(self) -> jax.Array:
        return self.run.is_stuck | (self.num_false_alarms >= MAX_FALSE_ALARMS)


class Chord(NamedTuple):
    """f between two points. `rise` / `bend` is ½ on a parabola, and from 0 to 1 if f is convex.

    If |φ'''| ≤ r φ'' along the chord, it is within r / 12 of ½.
    """

    rise: jax.Array  # of f above its tangent at the first point
    bend: jax.Array  # the change of slope

    def strays(self, share: Scalar, margin: jax.Array) -> jax.Array:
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
    is_flat: Flag  # whether a quadratic fell along that way with next to no curvature


class Measurement(NamedTuple):
    problem: Problem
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

    def kept(self) -> Previous:
        sizes, point = self.sizes, self.point._replace(image=None)
        measured = sizes.objective, sizes.noise, sizes.error, self.diagonal
        return Previous(point, *measured, self.path.start)


def measure_at(problem: Problem, x: jax.Array, last: Previous, is_first: Flag) -> Measurement:
    point, hessian = problem.loss.at(x)
    estimate = problem.loss.diagonal(hessian, last.diagonal, is_first)
    return measure_from(problem, point, hessian, estimate, last, is_first)


def measure_from(
    problem: Problem,
    point: Point,
    hessian: Hessian,
    estimate: Diagonal,
    last: Previous,
    is_first: Flag,
) -> Measurement:
    penalty, x = problem.penalty, point.x
    diagonal = residual.preconditioner(penalty, point, estimate.entries)
    sizes = residual.measure(penalty, point, diagonal)
    # On a flat loss, a tiny slope must not look like a huge error.
    size = jnp.abs(point.value)
    allowance = jnp.where(is_first, _FIRST_ALLOWANCE * size, sizes.scale + size)
    diagonal = jnp.maximum(diagonal, residual.flat_curvature(point.grad, sizes.span, allowance))

    steps = 1 / penalty.tie(diagonal)
    target = prox_step(penalty, x, point.grad, steps)
    slope = lasting_slope = mapping = (x - target.x) / steps
    is_stray = (target.x == 0) & (x != target.x)
    if (separable := as_separable(penalty)) is not None:
        slope = separable.least_slope(x, point.grad)  # this is not lost in a large x
        lasting_slope = jnp.where(separable.is_free(target.x, 0), slope, mapping)  # up to a kink
        is_stray &= x.size * jnp.abs(x) <= steps * jnp.abs(slope)  # a polish is that much shorter
    if not penalty.is_separable:  # a step that is short because it is tied may be lost in x too
        mapping = jnp.abs(mapping) + sizes.eps / 4 * jnp.abs(x) * (1 / steps - diagonal)

    step, before = x - last.point.x, last.point.grad
    on_path = diagonal * step * step, before * step, (point.grad - before) * step
    error, length, along, bend, whole_slope, stride, largest, has_stray_zero, has_softened = survey(
        (mapping * (mapping / diagonal), *on_path, lasting_slope * (x - last.start.x)),
        (jnp.abs(step), jnp.abs(x), is_stray, _STEEP * diagonal < last.diagonal),
    )
    start, is_flat = _since_the_start(last.start, point, sizes, estimate.entries, is_first)
    path = Path(
        step=step,
        fall=last.objective - sizes.objective,
        length=length,
        stride=stride,
        has_softened=has_softened,
        far=FAR * jnp.clip(jnp.maximum(stride, largest), 1.0),
        chord=Chord(point.value - last.point.value - along, bend),
        start=start,
        whole_slope=whole_slope,
        is_flat=is_flat,
    )
    found = diagonal, steps, target, slope, has_stray_zero, sizes._replace(error=error), path
    return Measurement(problem, point, hessian, estimate, *found)


def _since_the_start(
    start: Start, point: Point, sizes: Sizes, curvatures: jax.Array, is_first: Flag
) -> tuple[Start, Flag]:
    """The start, which the first certificate fills in, and `Path.is_flat`."""
    ceiling = jnp.where(is_first, sizes.objective + _CLEAR * sizes.noise, start.ceiling)
    if start.grad is None:
        return Start(start.x, ceiling), False
    grad, way = jnp.where(is_first, point.grad, start.grad), point.x - start.x
    pull, span = totals(-grad * way, curvatures * way * way)
    # A sum of squares cannot pull by more than four times its value.
    is_flat = (pull > _CLEAR * jnp.abs(ceiling)) & (pull < sizes.eps**0.75 * span)
    return Start(start.x, ceiling, grad), is_flat
