"""The step rule: how far to go from x towards s, along d = s − x.

In the paper's symbols, `decrease` is β² (or the sharper Δ), `curvature` is λ² and `reach` is r.
For every α in (0, 1],

    F(x + αd) ≤ F(x) − α·decrease + curvature · (exp(αr) − αr − 1) / r².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import totals
from jaxscl.losses.oracle import Line, Point

_JUMP = 10  # times the change of slope that the Hessian foretold
_WALL = 100  # times the first slope: a step that ends on a steeper one has gone too far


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
    # A full step keeps exact zeros, which is worth a little of the decrease.
    return jnp.where(step_size > 0.6, 1, step_size)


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
    start: Point,
    trial: Point,
    d: jax.Array,
    step_size: jax.Array,
    decrease: jax.Array,
    line: Line,
    num_failures: jax.Array,
    hidden_size: Any = 0,
) -> Verdict:
    """Keeps a trial if F fell by half of what the analytic step guarantees, or more.

    `hidden_size` is how large the terms may be that cancel inside f.
    """
    eps = jnp.finfo(d.dtype).eps
    # How far f rose above its tangent. By convexity that lies between 0 and `bend`, and it is
    # half of `bend` on a parabola. Near the solution only `bend` is clear of rounding errors.
    slope, turn, span = totals(
        start.grad * d, (trial.grad - start.grad) * d, jnp.abs(start.grad * start.x)
    )
    measured, bend = trial.value - start.value - step_size * slope, step_size * turn
    magnitude = jnp.abs(start.value) + span + jnp.sqrt(jnp.abs(start.value)) * jnp.sqrt(hidden_size)
    excess = jnp.where(jnp.abs(measured - bend / 2) <= 8 * eps * magnitude, bend / 2, measured)
    gain = step_size * decrease - jnp.clip(excess, 0, jnp.maximum(bend, 0))

    safe_step = jnp.minimum(analytic_step(decrease, line), 1)
    guarantee = guaranteed_decrease(jnp.minimum(step_size, safe_step), decrease, line)
    promised = jnp.maximum(guarantee / 2, step_size * decrease / 10)
    promised = jnp.where(line.reach > 0, promised, step_size * decrease / 10)
    is_finite = jnp.isfinite(measured) & jnp.isfinite(bend)

    # A fault is reported only where it stands far above any rounding error.
    margin = (
        eps**0.5 * 4 * (magnitude + hidden_size + jnp.abs(trial.value))
        + 0.01 * step_size * decrease
    )
    most = _excess_bound(step_size, line.curvature, line.reach)
    least = _excess_bound(step_size, line.curvature, -line.reach)
    is_near = step_size * line.reach < 20  # further out, the bounds magnify rounding in λ²
    exceeds_M_f = (
        is_finite & is_near & ((measured > 1.01 * most + margin) | (measured < least - margin))
    )
    is_not_convex = is_finite & ((measured < -margin) | (measured > 1.01 * bend + margin))

    # Retry with the r that explains this trial: (exp(αr) − 1) / (αr) = bend / (α²·curvature).
    growth = jnp.log(jnp.maximum(bend / (step_size**2 * line.curvature), 1))
    local_reach = (growth + jnp.log1p(growth)) / step_size
    retry = analytic_step(decrease, line._replace(reach=local_reach))
    longest = step_size * jnp.where(is_finite, 0.5, 0.1) ** (num_failures + 1).astype(d.dtype)
    retry = jnp.where(is_finite & (retry > 0), jnp.minimum(retry, longest), longest)
    # Far beyond a sharp bend, the tangents at both ends meet near it.
    corner = step_size * jnp.maximum(1 - excess / bend, eps**0.5)
    retry = jnp.where(is_finite & (bend > 0), jnp.minimum(retry, corner), retry)
    # The analytic step is the floor, unless it is the one that failed.
    retry = jnp.where(safe_step < 0.99 * step_size, jnp.maximum(retry, safe_step), retry)
    # A step onto a barrier may gain, but the way back from its huge curvature is long.
    hits_wall = (turn > _WALL * decrease) & (bend > margin)
    accepted = is_finite & (gain >= promised) & ~hits_wall
    return Verdict(
        accepted,
        gain,
        promised,
        retry,
        is_finite,
        bend > _JUMP * step_size**2 * line.curvature,
        exceeds_M_f,
        is_not_convex,
    )
