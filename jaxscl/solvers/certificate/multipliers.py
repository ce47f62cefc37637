"""The error of a point that comes with multipliers for a `Polyhedral` penalty."""

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import survey, totals
from jaxscl.linalg.ranges import extreme
from jaxscl.oracles.oracle import Oracle, Point
from jaxscl.oracles.quadratic import QuadraticOracle
from jaxscl.prox.dual import gap_share
from jaxscl.prox.polyhedral import Multipliers, Polyhedral
from jaxscl.solvers import residual
from jaxscl.solvers.interior.conditions import Faults, Noise
from jaxscl.solvers.residual import Sizes

_ULPS = 8
_LOST = 100  # times the rounding of the Hessian
_CANCELS = 1e3  # xᵀDx over |F|, beyond which rounding in the gradient could hide a gain


def measure_conditions(
    loss: Oracle,
    penalty: Polyhedral,
    point: Point,
    curvature: jax.Array,
    sizes: Sizes,
    last: Point,
) -> tuple[Sizes, jax.Array, Multipliers]:
    """`sizes` with their error and scale, the slope of F, and the multipliers with what was seen.

    `curvature` is the Hessian's diagonal, zeros included. `last` is where the last step began.
    """
    x, grad, known = point.x, point.grad, penalty.multipliers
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
    within_reach = jnp.abs(u) * jax.tree.map(jnp.abs, rows).times(lengths)
    (value,) = totals(jnp.minimum(kinks.values(penalty.misses(x)), within_reach))
    scale = residual.plain_scale(jnp.abs(sizes.objective), sizes.length, value)
    least, share, slopes = (
        jnp.maximum(scale, extreme(x.dtype, 0.5)),
        gap_share(x.dtype),
        faults.slopes,
    )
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
    if isinstance(loss, QuadraticOracle) and gram is not None:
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
