"""The step rule: how far to go from x towards s, along d = s − x.

In the paper's symbols, `decrease` is β² (or the sharper Δ), `curvature` is λ² and `reach` is r.
For every α in (0, 1],

    F(x + αd) ≤ F(x) − α·decrease + curvature · (exp(αr) − αr − 1) / r².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import totals
from jaxscl.losses.oracle import Line, Oracle, Point, Product

NEARLY_FULL = 0.6  # such a step is made full: exact zeros are worth a little of the decrease
_LEAST_SHARE = 0.1  # of α·decrease that F must fall by, however large M_f is said to be
_CUT, _BLIND_CUT = 0.5, 0.1  # of a failed step, at most: less if it gave no number to go by
_WALL = 100  # times the first slope: a step that ends on a steeper one has gone too far
_JUMP = 10  # times the change of slope that the Hessian foretold, to suggest a kink
_SLACK = 0.01  # a bound must be broken by this share before that is reported
_TRUSTED_REACH = 20  # of αr: further out, the bounds magnify the rounding errors in λ²


class Trial(NamedTuple):
    """The step that the next turn will try."""

    target: jax.Array  # the paper's s
    step_size: jax.Array  # α
    decrease: jax.Array  # Δ, or β²
    line: Line
    num_failures: jax.Array


def take(loss: Oracle, start: Point, trial: Trial) -> tuple[Point, Product]:
    """The loss at x + αd. A full step lands on s itself, whose zeros are exact."""
    x = start.x + trial.step_size * (trial.target - start.x)
    x = jnp.where(trial.step_size == 1, trial.target, x)
    return loss.moved(start, trial.line, trial.step_size, x)


def analytic_step(decrease: jax.Array, line: Line) -> jax.Array:
    """The α at which the bound is least: log(1 + r·decrease / curvature) / r. It may exceed 1."""
    tiny = jnp.finfo(decrease.dtype).tiny
    ratio = jnp.minimum(decrease / jnp.maximum(line.curvature, tiny), tiny**-0.5)
    stretch = jnp.fmax(line.reach * ratio, 1e-20)
    return ratio * (jnp.log1p(stretch) / stretch)


def guaranteed_decrease(step_size: jax.Array, decrease: jax.Array, line: Line) -> jax.Array:
    return step_size * decrease - _excess_bound(step_size, line.curvature, line.reach)


def _excess_bound(step_size: jax.Array, curvature: jax.Array, reach: jax.Array) -> jax.Array:
    """The most that f can rise above its tangent. With −r for r, it is the least."""
    u = jnp.minimum(step_size * reach, jnp.log(jnp.finfo(reach.dtype).max) - 1)
    series = 1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720)))
    is_small = jnp.abs(u) < 0.02
    u = jnp.where(is_small, 1, u)
    growth = jnp.where(is_small, series, (jnp.expm1(u) - u) / u / u)
    return jnp.maximum(curvature, 0) * step_size**2 * growth


def long_step(decrease: jax.Array, line: Line) -> jax.Array:
    """The first trial of `step="auto"`: the analytic step as if r were zero."""
    step_size = analytic_step(decrease, line._replace(reach=jnp.zeros_like(line.reach)))
    return jnp.where(step_size > NEARLY_FULL, 1, step_size)


class Verdict(NamedTuple):
    accepted: jax.Array
    gain: jax.Array  # by how much F fell, at least
    promised: jax.Array  # by how much it had to
    retry: jax.Array  # the step size to try next, if this one was turned down
    is_finite: jax.Array
    met_kink: jax.Array  # whether the slope jumped by far more than the Hessian foretold
    exceeds_M_f: jax.Array
    is_not_convex: jax.Array


def judge(
    start: Point, end: Point, trial: Trial, hidden_size: Any = 0, is_convex: bool = True
) -> Verdict:
    """Keeps a trial if F fell by half of what the analytic step guarantees, or more.

    `hidden_size` is how large the terms may be that cancel inside f.
    """
    target, step_size, decrease, line, _ = trial
    d, eps, size = target - start.x, jnp.finfo(target.dtype).eps, jnp.abs(start.value)
    # How far f rose above its tangent. By convexity that lies between 0 and `bend`, and it is
    # half of `bend` on a parabola. Near the solution only `bend` is clear of rounding errors.
    slope, turn, span = totals(
        start.grad * d, (end.grad - start.grad) * d, jnp.abs(start.grad * start.x)
    )
    measured, bend = end.value - start.value - step_size * slope, step_size * turn
    noise = 8 * eps * (size + span + jnp.sqrt(size) * jnp.sqrt(hidden_size))
    excess = jnp.where(jnp.abs(measured - bend / 2) <= noise, bend / 2, measured)
    if not is_convex:
        return _judge_by_value(trial, excess, jnp.isfinite(measured) & jnp.isfinite(bend))
    gain = step_size * decrease - jnp.clip(excess, 0, jnp.maximum(bend, 0))

    safe_step = jnp.minimum(analytic_step(decrease, line), 1)
    guarantee = guaranteed_decrease(jnp.minimum(step_size, safe_step), decrease, line)
    promised = jnp.where(line.reach > 0, guarantee / 2, 0)
    promised = jnp.maximum(promised, _LEAST_SHARE * step_size * decrease)
    is_finite = jnp.isfinite(measured) & jnp.isfinite(bend)

    # A fault counts only where it stands far above any rounding error.
    margin = 4 * eps**0.5 * (size + span + hidden_size + jnp.abs(end.value))
    margin += _SLACK * step_size * decrease
    most = (1 + _SLACK) * _excess_bound(step_size, line.curvature, line.reach) + margin
    least = _excess_bound(step_size, line.curvature, -line.reach) - margin
    is_near = step_size * line.reach < _TRUSTED_REACH
    # A step onto a barrier may gain, but the way back from its huge curvature is long.
    hits_wall = (turn > _WALL * decrease) & (bend > margin)
    return Verdict(
        accepted=is_finite & (gain >= promised) & ~hits_wall,
        gain=gain,
        promised=promised,
        retry=_retry(trial, safe_step, excess, jnp.where(is_finite, bend, 0), is_finite),
        is_finite=is_finite,
        met_kink=bend > _JUMP * step_size**2 * line.curvature,
        exceeds_M_f=is_finite & is_near & ((measured > most) | (measured < least)),
        is_not_convex=is_finite
        & ((measured < -margin) | (measured > (1 + _SLACK) * bend + margin)),
    )


def _judge_by_value(trial: Trial, excess: jax.Array, is_finite: jax.Array) -> Verdict:
    """Without convexity nothing is guaranteed, and a retry goes to the least of a parabola."""
    pull, no = trial.step_size * trial.decrease, jnp.array(False)
    cut = jnp.where(is_finite, jnp.clip(pull / (2 * excess), _BLIND_CUT, _CUT), _BLIND_CUT)
    retry = trial.step_size * jnp.fmin(cut, _CUT) ** (trial.num_failures + 1).astype(cut.dtype)
    gain, promised = pull - excess, _LEAST_SHARE * pull
    return Verdict(is_finite & (gain >= promised), gain, promised, retry, is_finite, no, no, no)


def foresee(trial: Trial) -> Verdict:
    """On a quadratic the bound is exact, so a trial can fail only by overflowing."""
    _, step_size, decrease, line, _ = trial
    gain = step_size * (decrease - step_size * line.curvature / 2)
    retry, yes, no = _BLIND_CUT * step_size**2, jnp.array(True), jnp.array(False)
    return Verdict(yes, gain, _LEAST_SHARE * step_size * decrease, retry, yes, no, no, no)


def _retry(
    trial: Trial, safe_step: jax.Array, excess: jax.Array, bend: jax.Array, is_finite: jax.Array
) -> jax.Array:
    """The analytic step for the r that explains a failure: (exp(αr) − 1) / (αr) = bend / (α²λ²)."""
    _, step_size, decrease, line, num_failures = trial
    growth = jnp.log(jnp.maximum(bend / (step_size**2 * line.curvature), 1))
    local_reach = (growth + jnp.log1p(growth)) / step_size
    retry = analytic_step(decrease, line._replace(reach=local_reach))
    # Each failure in a row cuts harder, so that a step too long by 1e300 takes few of them.
    longest = step_size * jnp.where(is_finite, _CUT, _BLIND_CUT) ** (num_failures + 1).astype(
        bend.dtype
    )
    retry = jnp.where(is_finite & (retry > 0), jnp.minimum(retry, longest), longest)
    # Far beyond a sharp bend, the tangents at both ends meet near it.
    corner = step_size * jnp.maximum(1 - excess / bend, jnp.finfo(bend.dtype).eps ** 0.5)
    retry = jnp.where(bend > 0, jnp.minimum(retry, corner), retry)
    # The analytic step is the floor, unless it is the one that failed.
    return jnp.where(safe_step < (1 - _SLACK) * step_size, jnp.maximum(retry, safe_step), retry)
