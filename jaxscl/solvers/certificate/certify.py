"""Gathers the evidence at a point: it measures, searches for a hidden gain, and probes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.backend.sums import anywhere, either
from jaxscl.solvers import residual
from jaxscl.solvers.certificate.decision import Evidence
from jaxscl.solvers.certificate.measurement import (
    MAX_FALSE_ALARMS,
    Check,
    Measurement,
    Previous,
    measure_at,
)
from jaxscl.solvers.certificate.probe import Aim, probe
from jaxscl.solvers.certificate.soft_gain import Hidden, hidden_gain
from jaxscl.solvers.residual import Sizes, Tolerance
from jaxscl.solvers.runs import Work

_MAX_MOVES = 12  # in a row, as x leaves a singularity
_HEADWAY = 4  # a run that cut the error by this factor has not stalled, though it gave up
_FAR_FALL = 1e3  # F fell by the scale over this, so it is worth looking for a ray
_LEVEL = 0.05  # of the mean slope since the start: with less, F has levelled off
_AIM = 0.7  # of the goal, for the next run, so that a certificate with a new D agrees


class Certificate(NamedTuple):
    measured: Measurement
    evidence: Evidence
    exceeds_M_f: Flag
    goal: jax.Array  # for the residual that the next run measures by D alone
    moved: jax.Array  # the point to test next, if the decision is to move
    num_false_alarms: jax.Array
    work: Work


class Standing(NamedTuple):
    """What the residual says, before any trial point is seen."""

    measured: Measurement
    sizes: Sizes  # as judged: with the hidden gain, and perhaps the scale of a last certificate
    hidden: Hidden
    goal: jax.Array
    is_small: jax.Array
    is_in_vain: jax.Array  # whether the run made no headway
    has_stalled: jax.Array

    def unless(self, is_doubted: jax.Array) -> "Standing":
        return self._replace(is_small=self.is_small & ~is_doubted)


def certify(check: Check) -> Certificate:
    measured = measure_at(check.problem, check.run.x, check.last, check.is_first)
    standing = standing_at(check, measured, hidden_gain(measured, check))
    standing = standing.unless(still_falls(measured, check.tol))
    return refute(check, standing, check.is_wanted & suggests_a_ray(standing))


def standing_at(
    check: Check, measured: Measurement, hidden: Hidden, is_spent: Flag = False
) -> Standing:
    """Whether the residual is small. The method `is_spent` if it is known to get no further."""
    sizes, fall = measured.sizes._replace(error=hidden.error), measured.path.fall
    goal = residual.goal(sizes, check.tol)
    share = jnp.where(sizes.error > 0, measured.sizes.error / sizes.error, 1)

    # A solve that can go no further is held to the promise alone, with no margin.
    is_in_vain = (jnp.abs(fall) <= sizes.noise) & (_HEADWAY * sizes.error > check.last.error)
    # After a move, even a fall within the noise is headway, if it is a few units in the last place.
    is_in_vain &= (check.num_moves == 0) | (fall <= 8 * sizes.eps * jnp.abs(sizes.objective))
    has_stalled = either(check.is_stuck & is_in_vain, sizes.error < sizes.least_error, is_spent)
    is_final = has_stalled | check.is_last
    sizes = sizes._replace(
        scale=jnp.where(is_final, residual.last_scale(sizes, hidden.gain), sizes.scale),
        error=jnp.where(has_stalled, hidden.least_error, sizes.error),
    )
    is_small = sizes.meets(jnp.where(is_final, check.tol.value, goal))
    next_goal = _AIM * goal * jnp.sqrt(share)
    return Standing(measured, sizes, hidden, next_goal, is_small, is_in_vain, has_stalled)


def suggests_a_ray(standing: Standing) -> jax.Array:
    return _has_fallen(standing) & ~standing.is_small


def _has_fallen(standing: Standing) -> jax.Array:
    sizes, fall = standing.sizes, standing.measured.path.fall
    return _FAR_FALL * fall > jnp.minimum(sizes.scale, jnp.abs(sizes.objective))


def refute(check: Check, standing: Standing, is_far: jax.Array | None) -> Certificate:
    """By one trial point, which `is_far` along the path or else nearby. With None, by none."""
    measured, sizes, hidden, goal, is_small, is_in_vain, has_stalled = standing
    is_blurred = ~check.run.is_prox_output | measured.has_stray_zero & (check.num_moves == 0)
    evidence, moved, num_trials = Evidence(), measured.point.x, jnp.int32(0)
    if is_far is not None:
        aim = _aim(check, standing, is_blurred, is_far)
        (evidence, moved) = probe(measured, aim, hidden.step)
        num_trials = either(*aim).astype(jnp.int32)
    curves_down, values_disagree, exceeds_M_f = _along_path(measured, check.last)
    estimate = measured.estimate
    # Any loss but a quadratic may still find its curvature on the way.
    is_settled = is_small | has_stalled | check.is_last | check.problem.loss.is_quadratic
    evidence = evidence._replace(
        is_small=is_small,
        is_blurred=is_blurred,
        is_nonfinite=~jnp.isfinite(sizes.objective + sizes.error + sizes.scale),
        underflows=_underflows(measured) & is_settled,
        curves_down=either(curves_down, evidence.curves_down, estimate.is_indefinite),
        values_disagree=either(values_disagree, evidence.values_disagree),
        is_stuck=check.is_stuck,
        has_stalled=has_stalled,
        may_move=check.num_moves < _MAX_MOVES,
    )
    alarms = check.num_false_alarms + jnp.where(check.is_stuck, MAX_FALSE_ALARMS, jnp.int32(1))
    alarms = jnp.where(is_in_vain & jnp.logical_not(evidence.falls_away), alarms, 0)
    num_points, num_products = check.is_wanted.astype(jnp.int32) + num_trials, hidden.num_products
    if estimate.num_products is not None:
        num_products += jnp.where(check.is_wanted, estimate.num_products, jnp.int32(0))
    work = num_points, num_points, num_products
    measured = measured._replace(sizes=sizes)
    return Certificate(measured, evidence, exceeds_M_f, goal, moved, alarms, work)


def _aim(check: Check, standing: Standing, is_blurred: jax.Array, is_far: jax.Array) -> Aim:
    (measured, _, hidden, _, is_small, *_), is_wanted = standing, check.is_wanted
    polishes = is_wanted & is_small & is_blurred
    if measured.path.is_flat is not False:
        is_far |= is_wanted & measured.path.is_flat & ~polishes
    # The method would take thousands of steps to match that of the search, if it could at all.
    may_descend = (check.num_moves < _MAX_MOVES) & ~(is_small | check.is_last | is_far)
    descends = hidden.step is not None and hidden.is_telling & may_descend
    is_near = jnp.where(
        is_small, ~is_blurred, (check.is_stuck | check.is_last) & ~_has_fallen(standing)
    )
    return Aim(polishes, is_wanted & is_near & ~either(is_far, descends), is_far, descends)


def still_falls(measured: Measurement, tol: Tolerance) -> jax.Array:
    """Whether F slopes along the way from the start about as steeply as it has on average.

    It cannot near a minimiser. A solve that runs away inflates the scale, so its residual is small.
    """
    objective, path = measured.sizes.objective, measured.path
    size = jnp.abs(path.start.ceiling - objective) + jnp.abs(objective)
    # A loose `tol` leaves a slope of its own.
    return jnp.abs(path.whole_slope) > (_LEVEL + 10 * tol.value) * size


def _underflows(measured: Measurement) -> jax.Array:
    """Whether F slopes along a coordinate in units so small that its curvature is lost."""
    sizes, grad, entries = measured.sizes, measured.point.grad, jnp.abs(measured.estimate.entries)
    least = residual.least_curvature(grad.dtype)
    pull = jnp.abs(grad) - measured.problem.penalty.far_slope(-grad, sizes.eps**-1)
    # With a cap, so that a wild F does not make every slope look like a faint column's.
    root = jnp.sqrt(jnp.minimum(jnp.abs(sizes.objective) + sizes.span, 1e14))
    # A Newton step would gain about a tenth of the promised gap.
    is_worth_it = pull > jnp.sqrt(entries) * (residual.promised_gap(grad.dtype) ** 0.5 / 3 * root)
    # A sum of squares has no steeper slope, so one that does is truly flat.
    return anywhere((entries < least) & is_worth_it & (pull < (10 * least) ** 0.5 * root))


def _along_path(measured: Measurement, last: Previous) -> tuple[Flag, Flag, Flag]:
    """Whether f curved down since the last point, disagreed with its gradients, or exceeded M_f."""
    loss, step, chord = measured.problem.loss, measured.path.step, measured.path.chord
    if loss.is_proven or not loss.is_convex:
        return False, False, False
    # This is far above any rounding error.
    margin = measured.sizes.eps**-0.5 * (measured.sizes.noise + last.noise)
    rate = None if loss.is_quadratic else loss.rate(step, loss.predictor(step))
    exceeds_M_f = rate is not None and chord.strays(rate * (1 / 12), margin)
    return chord.bend < -margin, chord.strays(0.5, margin), exceeds_M_f
