"""The step rule: how far to go from x towards s, along d = s − x.

In the paper's symbols, `decrease` is β² (or the sharper Δ), `curvature` is λ² and `rate` is r.
For every α in (0, 1],

    F(x + αd) ≤ F(x) − α·decrease + curvature · (exp(αr) − αr − 1) / r².

The analytic step α* minimises this bound, which then promises at least α*·decrease / 2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.backend.batching import select
from jaxscl.backend.loops import repeat_while
from jaxscl.backend.sums import totals
from jaxscl.oracles.hessian import Hessian
from jaxscl.oracles.oracle import Line, Oracle, Point

NEARLY_FULL = 0.7  # such a step is made full: exact zeros are worth a little of the decrease
_CUT, _DEEPEST_CUT = 0.5, 0.1  # the most and the least that is left of a step that failed
_WALL = 100  # times the first slope: a step that ends on a steeper one has gone too far
MAX_TRIALS = 44  # enough to cut a step by 1e300


class Trial(NamedTuple):
    target: jax.Array  # s
    step_size: jax.Array  # α
    decrease: jax.Array
    floor: jax.Array | None  # α*, if there is an M_f
    line: Line

    @classmethod
    def of(
        cls, target: jax.Array, step_size: jax.Array, decrease: jax.Array, line: Line
    ) -> "Trial":
        floor = None if line.rate is None else analytic_step(decrease, line.curvature, line.rate)
        return cls(target, step_size, decrease, floor, line._replace(rate=None))


class Verdict(NamedTuple):
    is_kept: jax.Array
    gain: jax.Array  # by how much F fell
    promised: jax.Array  # and by how much it had to
    is_odd: Flag  # whether f fell below its tangent, as no convex function does


def analytic_step(decrease: jax.Array, curvature: jax.Array, rate: jax.Array) -> jax.Array:
    """α* = log(1 + r·decrease / curvature) / r. It may exceed 1."""
    least = float(jnp.finfo(decrease.dtype).eps) ** 1.5
    rate, ratio = jnp.clip(rate, least), decrease / jnp.where(curvature > 0, curvature, 1e-37)
    return jnp.log1p(rate * jnp.clip(ratio, max=1e19)) / rate


def guaranteed_decrease(step_size: jax.Array, decrease: jax.Array, line: Line) -> jax.Array:
    """What the bound promises for any α."""
    u = jnp.minimum(step_size * line.rate, jnp.log(jnp.finfo(decrease.dtype).max) - 1)
    series = 1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720)))
    is_small = u < 0.02
    u = jnp.where(is_small, 1, u)
    growth = jnp.where(is_small, series, (jnp.expm1(u) - u) / u / u)
    return step_size * (decrease - jnp.maximum(line.curvature, 0) * step_size * growth)


def long_trial(
    loss: Oracle,
    point: Point,
    hessian: Hessian,
    target: jax.Array,
    decrease: jax.Array,
    known: Line,
) -> Trial:
    """The first trial of `step="auto"`: the analytic step as if r were zero."""
    line, decrease = loss.along(point, hessian, target - point.x, known), jnp.clip(decrease, 0.0)
    is_full = decrease >= NEARLY_FULL * line.curvature
    trial = Trial.of(target, jnp.where(is_full, 1.0, decrease / line.curvature), decrease, line)
    return trial if loss.is_quadratic else trial._replace(line=Line(image=line.image))


def take(loss: Oracle, start: Point, trial: Trial) -> tuple[Point, Hessian]:
    """The loss at x + αd. A full step lands on s itself, whose zeros are exact."""
    x = start.x + trial.step_size * (trial.target - start.x)
    x = jnp.where(trial.step_size == 1, trial.target, x)
    return loss.moved(start, trial.line, trial.step_size, x)


def chord_terms(loss: Oracle, start: Point, end: Point) -> tuple[jax.Array, ...]:
    """Their sums are the slope along a step and its change, which a quadratic does not need."""
    s = end.x - start.x
    return () if loss.is_quadratic else (start.grad * s, (end.grad - start.grad) * s)


def judge(
    loss: Oracle,
    start: Point,
    end: Point,
    trial: Trial,
    noise: jax.Array,
    chord: Sequence[jax.Array] = (),
) -> tuple[Verdict, Trial]:
    """Keeps a trial if F fell by half of what the analytic step promises. Also a shorter one.

    `noise` is the size of the rounding errors in f. `chord` holds the sums of `chord_terms`, if the
    caller took them along with its own.
    """
    _, step_size, decrease, floor, line = trial
    pull, eps = step_size * decrease, jnp.finfo(step_size.dtype).eps
    if loss.is_quadratic:  # the bound is exact, so a trial can fail only by overflowing
        excess = step_size * step_size * line.curvature * 0.5
        is_sound, share = jnp.isfinite(end.value), jnp.full_like(pull, _DEEPEST_CUT)
    else:
        # How far f rose above its tangent. By convexity that lies between 0 and `bend`, and it is
        # half of `bend` on a parabola. Near the solution only `bend` is clear of rounding errors.
        slope, bend = chord or totals(*chord_terms(loss, start, end))
        rise = end.value - start.value - slope
        half, is_sound = 0.5 * bend, jnp.isfinite(rise + bend)
        error, is_noise = jnp.abs(rise - half), jnp.abs(rise - half) <= noise
        if loss.is_convex:  # some devices' `log` is off by 4,000 ulp
            is_noise |= (error > half) & (error < eps**-0.4 * noise)
        excess = jnp.where(is_noise, half, rise)
        # The retry goes to the least of the parabola through what was seen.
        share = jnp.where(
            is_sound, jnp.clip(pull / (excess + excess), _DEEPEST_CUT, _CUT), _DEEPEST_CUT
        )
    is_odd: Flag = False
    # A step that is short already is cut harder, so that a wild one takes few failures.
    retry = step_size * jnp.minimum(share, jnp.clip(step_size, eps**0.5))
    if loss.is_convex:
        is_odd = excess < -(eps**-0.5) * noise
        if not loss.is_quadratic:
            # Far beyond a sharp bend, the tangents at both ends meet near it.
            corner = jnp.clip((bend - excess) / bend, eps**0.5)
            retry = jnp.minimum(
                retry, step_size * jnp.where(is_sound & (bend > noise), corner, _CUT)
            )
            # A step onto a barrier may gain, but the way back from its huge curvature is long.
            is_sound &= bend <= _WALL * pull
    if floor is not None:  # the analytic step is the floor, unless it is the one that failed
        retry = jnp.where(floor < step_size, jnp.maximum(floor, retry), retry)
    gain, promised = pull - excess, 0.25 * pull
    verdict = Verdict(is_sound & (gain >= promised), gain, promised, is_odd)
    return verdict, trial._replace(step_size=retry)


def search(
    loss: Oracle, start: Point, trial: Trial, noise: jax.Array, is_wanted: jax.Array
) -> tuple[Point, jax.Array, Verdict]:
    """Shortens a trial until it is kept. The new point, its step size, and the verdict on it."""

    zero, no = jnp.zeros_like(trial.step_size), jnp.array(False)
    stay = start, zero, Verdict(no, zero, zero, no)
    if loss.is_quadratic:
        end = take(loss, start, trial)[0]
        verdict = judge(loss, start, end, trial, noise)[0]
        return select(verdict.is_kept & is_wanted, (end, trial.step_size, verdict), stay)

    # The last resort is a step of size zero. A member of a batch that is done repeats its step.
    def attempt(
        carry: tuple[tuple[Point, jax.Array, Verdict], jax.Array, jax.Array],
    ) -> tuple[tuple[Point, jax.Array, Verdict], jax.Array, jax.Array]:
        _, step_size, num_left = carry
        moves, line = step_size != 0, trial.line
        image = jax.tree.map(lambda change: jnp.where(moves, change, 0), line.image)
        target = jnp.where(moves, trial.target, start.x)
        tried = trial._replace(target=target, step_size=step_size, line=line._replace(image=image))
        end = take(loss, start, tried)[0]
        verdict, shorter = judge(loss, start, end, tried, noise)
        is_done, retry = verdict.is_kept | ~moves, jnp.where(num_left > 1, shorter.step_size, 0)
        gain, promised = jnp.where(moves, verdict.gain, 0), jnp.where(moves, verdict.promised, 0)
        verdict = Verdict(verdict.is_kept & moves, gain, promised, verdict.is_odd & moves)
        result = end, step_size, verdict
        return result, jnp.where(is_done, step_size, retry), jnp.where(is_done, -1, num_left - 1)

    first = (
        jnp.where(is_wanted, trial.step_size, 0),
        jnp.where(is_wanted, jnp.int32(MAX_TRIALS), -1),
    )
    return repeat_while(lambda carry: carry[2] >= 0, attempt, (stay, *first))[0]
