"""The certificate of a point that comes with multipliers for a `Polyhedral` penalty."""

from typing import cast

import jax
import jax.numpy as jnp

from jaxscl.backend.ranges import extreme
from jaxscl.backend.sums import either, survey, totals
from jaxscl.oracles.oracle import Point
from jaxscl.oracles.quadratic import QuadraticOracle
from jaxscl.prox.dual import gap_share
from jaxscl.solvers import residual
from jaxscl.solvers.certificate.certify import Certificate, refute, standing_at, suggests_a_ray
from jaxscl.solvers.certificate.measurement import MAX_FALSE_ALARMS, Check, Measurement, measure_at
from jaxscl.solvers.certificate.soft_gain import Hidden
from jaxscl.solvers.interior.conditions import Faults, Noise, has_faint_column
from jaxscl.solvers.interior.polyhedral import ActiveSet, Multipliers, Polyhedral
from jaxscl.solvers.residual import Sizes

_MAX_FAILURES = 8  # subproblems in a row, after which no more are tried
_ULPS = 8  # by which a condition may be off
_LOST = 100  # times the rounding of the Hessian
_CANCELS = 1e3  # xᵀDx over |F|, beyond which rounding in the gradient could hide a gain


def certify_with_multipliers(check: Check) -> Certificate:
    (loss, whole), warm, is_first = check.problem, cast(ActiveSet, check.run.warm), check.is_first
    penalty: Polyhedral = whole.parts[0]
    is_hopeless = warm.num_failures >= _MAX_FAILURES
    check = check._replace(is_last=check.is_last | is_hopeless)
    measured = measure_at(check.problem, check.run.x, check.last, is_first)
    sizes, slope, known = _measure_conditions(measured, warm.multipliers, check.last.point)
    target = measured.target._replace(warm=ActiveSet(known, warm.num_failures))
    measured = measured._replace(
        sizes=sizes, slope=slope, target=target, has_stray_zero=jnp.array(False)
    )

    hidden = Hidden(0, sizes.error, sizes.error)  # the method's own step is a search for that
    standing = standing_at(check, measured, hidden, warm.num_failures >= MAX_FALSE_ALARMS)
    # For a quadratic the method has proofs of its own, which need no trial point.
    found = refute(
        check, standing, None if loss.is_quadratic else check.is_wanted & suggests_a_ray(standing)
    )
    seen, is_inside = found.evidence, ~known.is_outside
    evidence = seen._replace(
        # A start may be optimal, but only a step finds the active set that the derivative needs.
        is_small=seen.is_small & is_inside & ~is_first,
        has_stalled=seen.has_stalled & ~is_first,
        # One that is not feasible may lie outside the loss's domain.
        is_nonfinite=seen.is_nonfinite & (is_inside | ~is_first | loss.is_quadratic),
        underflows=has_faint_column(penalty, measured.estimate.entries),
        has_no_point=known.is_empty,
        recedes=either(seen.recedes, known.has_ray & is_inside),
        has_slow_prox=is_hopeless,
    )
    return found._replace(evidence=evidence)


def _measure_conditions(
    measured: Measurement, known: Multipliers, last: Point
) -> tuple[Sizes, jax.Array, Multipliers]:
    """The sizes with their error and scale, the slope of F, and the multipliers with what was seen.

    `last` is where the last step began.
    """
    (loss, whole), (x, _, grad, _), sizes = measured.problem, measured.point, measured.sizes
    penalty, curvature = whole.parts[0], measured.estimate.entries
    rows, kinks = penalty.rows, penalty.kinks
    u, lengths, info = jnp.clip(known.values, kinks.low, kinks.high), jnp.abs(x), jnp.finfo(x.dtype)
    curvature = jnp.where(curvature > 0, curvature, 0)
    gram = loss.constant.gram if isinstance(loss, QuadraticOracle) else None
    pulls = jnp.abs(grad) + (curvature * lengths if gram is None else jnp.abs(gram) @ lengths)
    pulls = jnp.where(jnp.isfinite(pulls), pulls, 0)
    noise = Noise.of(rows, kinks, lengths, pulls, known._replace(values=u))
    slope = grad + rows.transposed_times(u)
    faults = Faults.of(kinks, slope, penalty.misses(x), u, noise, _ULPS)

    # A row counts by no more than x can change it, lest one wild target excuse all other errors.
    movable = jnp.abs(u) * jax.tree.map(jnp.abs, rows).times(lengths)
    (value,) = totals(jnp.minimum(kinks.values(penalty.misses(x)), movable))
    scale = residual.plain_scale(jnp.abs(sizes.objective), sizes.length, value)
    least, share = jnp.maximum(scale, extreme(x.dtype, 0.5)), gap_share(x.dtype)
    slopes = faults.slopes
    # With no curvature a slope gains in proportion to the way, which may be as long as x.
    way = known.length * jax.lax.rsqrt(known.balance)
    way = lengths + jnp.minimum(way, least * info.eps / noise.by_column)
    gains = jnp.minimum(slopes * (slopes / curvature), share * slopes * way)
    gains = jnp.where(slopes == 0, 0, gains)
    shares = jnp.where(faults.violations > 0, info.eps * faults.violations / noise.by_kink, 0)
    gap, violation = survey((faults.gaps,), (shares,))
    step = x - last.x
    error, length, stride, fall = totals(
        gains, curvature * x * x, curvature * step * step, (grad - last.grad - slope) * step
    )
    error += share * gap + violation * least
    fall, blur = jnp.abs(fall), _LOST * info.eps * len(x) ** 0.5 * stride
    if isinstance(loss, QuadraticOracle) and loss.constant.is_blurred is not None:
        # If that is singular to rounding, a step's large fall may hide a part that was lost.
        fall = jnp.where(loss.constant.is_blurred, jnp.minimum(fall, blur), fall)
    error = jnp.maximum(error, _hidden(fall, blur, length, sizes.objective))
    sizes = sizes._replace(scale=scale, error=error)
    return sizes, jnp.sign(slope) * slopes, known._replace(is_outside=violation > 0)


def _hidden(fall: jax.Array, blur: jax.Array, length: jax.Array, objective: jax.Array) -> jax.Array:
    """Newton's step sees a gain that the gradient's rounding hides, so the last must be small.

    It foresaw this `fall`, of which rounding in the Hessian could make `blur`. `length` is xᵀDx.
    """
    gain = jnp.where(length > _CANCELS * jnp.abs(objective), gap_share(fall.dtype) * fall, 0)
    # Along a curvature that is lost in rounding, a step shows only a little of what is left.
    gain = jnp.where(fall <= blur, fall, jnp.fmax(gain, 0))
    return gain - jnp.finfo(fall.dtype).eps ** 2 * length
