"""The one place where the certificate evaluates the loss at a trial point, nearby or far out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.backend.batching import if_any
from jaxscl.backend.ranges import no_step
from jaxscl.backend.sums import either, survey, totals
from jaxscl.oracles.oracle import Oracle, Point
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.certificate.decision import Evidence, Findings
from jaxscl.solvers.certificate.measurement import FAR, NO_BOUND, Chord, Measurement
from jaxscl.solvers.problem import Target, prox_step

_TURN = 10  # times the pull: a slope that the Hessian drops by this much must have turned
_OWN_SHARE = 0.01  # of D: with less, a coordinate's drop is an accident of the others' moves
_JUMP = 2  # times the curvatures at both ends: a larger change of slope suggests a kink
_SHARP = 16  # and a change this much smaller shows a curvature that holds at one end only
_STIFF = 2e5  # xᵀDx over |F|, beyond which a small residual may owe all to a huge D
_KEPT = 1e-3  # of the way to a far point, which a constraint must leave for it to count
_LOST = 4  # times eps: a curvature that is less of D is rounding
_LONG_STEP = 1e6  # times the shortest that D asks for


class Aim(NamedTuple):
    """Where the trial point lies. At most one holds."""

    polishes: jax.Array  # a short proximal gradient step away, which makes the zeros exact
    is_near: jax.Array  # a short way downhill in every coordinate
    is_far: jax.Array  # very far along the last run's path
    descends: Flag  # where the search for a hidden gain ended


def probe(measured: Measurement, aim: Aim, descent: jax.Array | None) -> tuple[Evidence, jax.Array]:
    """What the trial point shows, and x polished, or moved where its coordinates fall away."""
    loss = measured.problem.loss
    names = ["recedes", "is_unpenalised"] + ["is_misread"] * bool(loss.as_written)
    names += ["has_descended"] * (descent is not None)
    if not _is_smooth(loss):
        names += ["falls_away", "left_domain", "met_kink", "is_coarse"]
        names += ["curves_down"] * loss.is_convex
        names += ["values_disagree"] * (loss.may_be_wrong and loss.is_convex)

    def examine() -> tuple[Findings, jax.Array]:
        found, moved = _examine(measured, aim, descent)
        return {name: found[name] for name in names}, moved

    looks_near = bool(loss.as_written) or not _is_smooth(loss)
    is_wanted = either(aim.polishes, aim.is_far, aim.descends, looks_near and aim.is_near)
    blank = dict.fromkeys(names, is_wanted), measured.point.x  # which is False wherever it is used
    found, moved = if_any(is_wanted, examine, blank)
    return Evidence(**found), moved


def _is_smooth(loss: Oracle) -> bool:
    return loss.is_proven or loss.is_quadratic


def _trial_point(measured: Measurement, aim: Aim, descent: jax.Array | None) -> Target:
    penalty, (x, _, grad, _), sizes = measured.problem.penalty, measured.point, measured.sizes
    path = measured.path
    far = path.step * (path.far / path.stride)
    if path.is_flat is not False:
        far = jnp.where(path.is_flat, FAR * (x - path.start.x), far)
    # Long enough to stand clear of rounding errors, and short enough to keep the curvature.
    change = sizes.eps**0.5 * sizes.scale + sizes.eps**0.75 * jnp.abs(sizes.objective)
    near = jnp.sqrt(change * measured.steps)
    near = jnp.where(measured.slope > 0, -near, near)
    # The trace of D⁻¹∇²f is its size, which bounds its norm. So such a step cannot overshoot.
    steps = jnp.where(aim.polishes, measured.steps * (1 / x.size), no_step(x))
    if penalty.terms(x) is None:  # then only a long step can tell of g
        steps = jnp.where(aim.is_far, _LONG_STEP * measured.steps.min(), steps)
    moved = jnp.where(aim.polishes, x, x + jnp.where(aim.is_far, far, near))
    if descent is not None:
        g = as_separable(penalty)
        end = x + descent if g is None else g.up_to_a_kink(x, descent)
        moved = jnp.where(aim.descends, end, moved)
    return prox_step(penalty, moved, grad, steps)


def _examine(
    measured: Measurement, aim: Aim, descent: jax.Array | None
) -> tuple[Findings, jax.Array]:
    (loss, penalty), point, sizes = measured.problem, measured.point, measured.sizes
    target = _trial_point(measured, aim, descent)
    there, hessian = loss.at(target.x)
    d, terms = there.x - point.x, penalty.terms(there.x)
    if terms is None:  # a last resort: far out, a subgradient is all rounding
        terms = target.subgradient * d
    image = jnp.zeros_like(d) if _is_smooth(loss) else measured.hessian(d)
    falls = (
        not _is_smooth(loss)
        and penalty.is_separable
        and _falls(measured, there, image) & aim.is_near
    )
    end_slopes = loss.slope_from(point, there) if _is_smooth(loss) else there.grad * d
    way = jnp.abs(d)
    if (g := as_separable(penalty)) is not None and g.lower is not None:
        way = jnp.where(jnp.isinf(penalty.far_slope(d, NO_BOUND)), 0, way)  # that is no ray
    value, slope, end_slope, curvature, reached, falls_away = survey(
        (terms, point.grad * d, end_slopes, image * d),
        (way, jnp.broadcast_to(falls, d.shape)),
    )
    objective = there.value + value
    chord = Chord(there.value - point.value - slope, end_slope - slope)
    is_finite = jnp.isfinite(objective)
    # From a huge value, F is lower far out even if it has long been rising again.
    is_level = end_slope + value - (sizes.objective - point.value) <= 0.5 * jnp.abs(objective)
    is_lower, is_far_out = objective < sizes.objective - sizes.noise, aim.is_far & is_finite
    is_out = reached > _KEPT * measured.path.far
    recedes = is_far_out & is_lower & is_level & is_out
    if (start := measured.path.start).grad is not None:
        # Out there a quadratic's values are all rounding, but its slope at the start is not.
        u = d * (1 / reached)
        slope_at_start, length = totals(start.grad * u, measured.estimate.entries * u * u)
        is_ray = slope_at_start + (value - (sizes.objective - point.value)) / reached < 0
        is_ray &= loss.along(point, measured.hessian, u).curvature <= _LOST * sizes.eps * length
        recedes = jnp.where(measured.path.is_flat, aim.is_far & is_ray & is_out, recedes)
    if not penalty.is_exact:  # held multipliers do not enforce their constraints
        recedes &= penalty.contains(there.x)
    # A device's `log` may be off by thousands of ulp, and f's terms may cancel.
    margin = sizes.eps**-0.4 * sizes.noise + sizes.eps**0.5 * jnp.abs(slope)
    curvature += loss.along(there, hessian, d).curvature
    # Tiny slopes may round to zero at both ends, which says nothing of the curvature.
    is_stiff = (sizes.length > _STIFF * jnp.abs(sizes.objective)) & (chord.bend != 0)
    found = {
        "has_descended": aim.descends & (objective <= sizes.objective + sizes.noise),
        "recedes": recedes,
        "is_unpenalised": recedes & (value <= jnp.abs(sizes.objective) + sizes.scale),
        "curves_down": is_far_out & (chord.bend < -margin),
        "falls_away": falls_away,
        "left_domain": aim.is_near & ~is_finite,
        "met_kink": aim.is_near & (chord.bend > _JUMP * curvature + sizes.noise),
        "is_coarse": aim.is_near & is_stiff & ~(_SHARP * jnp.abs(chord.bend) >= curvature),
        "values_disagree": aim.is_near & chord.strays(0.5, margin),
        "is_misread": aim.is_near & _is_misread(measured, there, margin),
    }
    return found, jnp.where(
        either(falls, aim.polishes & is_finite, found["has_descended"]), there.x, point.x
    )


def _falls(measured: Measurement, there: Point, image: jax.Array) -> jax.Array:
    """The coordinates that still point downhill after the move, though the Hessian says otherwise.

    Beside a singularity, as that of x log x at 0, a huge curvature makes any slope look small.
    """
    # In units of x, along d: the pull at x, its drop according to the Hessian, and what is left.
    d, turn = there.x - measured.point.x, there.grad - measured.point.grad
    units, distance = measured.steps * jnp.sign(d), jnp.abs(d)
    pull = measured.steps * jnp.abs(measured.slope)
    drop, left = units * image, pull - units * turn
    should_turn = drop > jnp.maximum(_TURN * pull, _OWN_SHARE * distance)
    return should_turn & (left * distance > pull * pull) & (left < pull + pull)


def _is_misread(measured: Measurement, there: Point, margin: jax.Array) -> Flag:
    """At x itself a wrong matrix may not show, as when x is zero. So this is asked nearby."""
    loss = measured.problem.loss
    if loss.as_written is None:
        return False
    if loss.coordinates.centring:  # the user's intercept, and its rounding, may be far larger
        x = loss.coordinates.uncentred(there.x)
        margin += measured.sizes.eps**0.6 * jnp.sum(measured.diagonal * x * x)
    value = loss.as_written(there.x)
    value = value if loss.concave_part is None else value + loss.concave_part.terms(there.x).sum()
    return jnp.abs(value - there.value) > margin
