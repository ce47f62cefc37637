"""Gathers the evidence at a point: it measures, searches for a hidden gain, and probes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import anywhere, either
from jaxscl.prox.polyhedral import Multipliers
from jaxscl.solvers import inexact, residual
from jaxscl.solvers.certificate.decision import Evidence, Findings
from jaxscl.solvers.certificate.probe import Aim, probe
from jaxscl.solvers.certificate.site import Previous, Site, measure_site
from jaxscl.solvers.certificate.soft_gain import hidden_gain
from jaxscl.solvers.interior.conditions import has_faint_column
from jaxscl.solvers.methods.base import Run
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.residual import Tolerance

_MAX_MOVES = 12  # in a row, as x leaves a singularity
_MAX_FALSE_ALARMS = 3  # an updated gradient is free of the noise in a fresh one, so never sticks
_HEADWAY = 4  # a run that cut the error by this factor has not stalled, though it gave up
_FAR_FALL = 1e3  # F fell by the scale over this, so it is worth looking for a ray
_LEVEL = 0.05  # of the mean slope since the start: with less, F has levelled off
_AIM = 0.7  # of the goal, for the next run, so that a certificate with a new D agrees


class Streaks(NamedTuple):
    num_false_alarms: jax.Array  # runs in a row that made no headway
    num_moves: jax.Array  # certificates in a row that moved x


class Certificate(NamedTuple):
    site: Site
    evidence: Evidence
    exceeds_M_f: Any
    goal: jax.Array  # for the residual that the next run measures by D alone
    moved: jax.Array  # the point to test next, if the decision is to move
    num_false_alarms: jax.Array
    work: tuple[Any, Any, Any]  # as in `Run`


def certify(
    problem: Problem,
    tol: Tolerance,
    run: Run,
    last: Previous,
    streaks: Streaks,
    is_last: jax.Array,
    is_wanted: jax.Array,
    may_descend: bool = True,
) -> Certificate:
    """At the end of `run`. `is_last` says that no more steps will be taken."""
    is_glance = None if run.screening is None else run.screening.is_rough & ~is_last
    site = measure_site(problem, run.x, run.duals, last, run.num_steps == 0, is_glance)
    sizes, fall, goal = site.sizes, site.path.fall, residual.goal(site.sizes, tol)
    is_stuck = run.is_stuck | (streaks.num_false_alarms >= _MAX_FALSE_ALARMS)
    is_level = jnp.abs(fall) <= sizes.noise

    looks = is_wanted if is_glance is None else is_wanted & ~is_glance
    hidden = hidden_gain(site, tol, run.num_steps, is_stuck & is_level | is_last, looks)
    sizes = sizes._replace(error=hidden.error)
    aim_of_run = (
        _AIM * goal * jnp.sqrt(jnp.where(sizes.error > 0, site.sizes.error / sizes.error, 1))
    )

    # A solve that can go no further is held to the promise alone, with no margin.
    is_in_vain = is_level & (_HEADWAY * sizes.error > last.error)
    is_in_vain &= (streaks.num_moves == 0) | (fall <= 8 * sizes.eps * jnp.abs(sizes.objective))
    if is_glance is not None:  # a rough run was not asked for more
        is_in_vain &= ~is_glance
    has_stalled = is_stuck & is_in_vain | (sizes.error < sizes.least_error)
    if known := inexact.of_interior(site.target.duals):
        has_stalled |= run.duals.num_failures >= _MAX_FALSE_ALARMS
    is_final = has_stalled | is_last
    sizes = sizes._replace(
        scale=jnp.where(is_final, residual.last_scale(sizes, hidden.gain), sizes.scale),
        error=jnp.where(has_stalled, hidden.least_error, sizes.error),
    )
    is_small = sizes.meets(jnp.where(is_final, tol.value, goal))
    if not known:
        is_small &= ~_still_falls(site, tol)
    if site.dual_error is not None:  # that has had its own rounding taken out, row by row
        is_small &= site.dual_error <= tol.value**2 * residual.promised_scale(site.sizes)

    is_blurred = ~run.is_prox_output | site.has_stray_zero & (streaks.num_moves == 0)
    may_move, descent = streaks.num_moves < _MAX_MOVES, hidden.step if may_descend else None
    has_fallen = _FAR_FALL * fall > jnp.minimum(sizes.scale, jnp.abs(sizes.objective))
    is_near = jnp.where(is_small, ~is_blurred, (is_stuck | is_last) & ~has_fallen)
    is_far, polishes = has_fallen & ~is_small, looks & is_small & is_blurred
    if run.screening is not None:  # each list lowers F, but hardly by more than all of it
        is_far &= ~run.screening.is_solved | (fall > jnp.abs(last.objective))
    is_far = either(is_far, site.path.is_flat is not False and site.path.is_flat & ~polishes)
    # The method would take thousands of steps to match that of the search, if it could at all.
    descends = descent is not None and hidden.is_telling & may_move & ~(is_small | is_last | is_far)
    aim = Aim(polishes, looks & is_near & ~either(is_far, descends), is_wanted & is_far, descends)
    if known and problem.loss.is_quadratic:  # its method has proofs of its own
        aim, seen = Aim(*[jnp.array(False)] * 4), (Findings(), site.point.x)
    else:
        seen = probe(site, aim, descent)
    found, moved = seen
    curves_down, values_disagree, exceeds_M_f = _along_path(site, last)
    curves_down = either(curves_down, found.pop("curves_down", False), site.estimate.is_indefinite)
    if known:
        underflows = has_faint_column(site.problem.penalty.parts[0], site.estimate.entries)
    else:  # any other loss may still find its curvature on the way
        underflows = _underflows(site) & (is_small | is_final | problem.loss.is_quadratic)
    evidence = Evidence(
        is_small=is_small,
        is_blurred=is_blurred,
        is_glance=is_glance is not None and is_glance,
        is_nonfinite=~jnp.isfinite(sizes.objective + sizes.error + sizes.scale),
        underflows=underflows,
        curves_down=curves_down,
        values_disagree=either(values_disagree, found.pop("values_disagree", False)),
        is_stuck=is_stuck,
        has_stalled=has_stalled,
        may_move=may_move,
        **found,
    )
    if known:
        evidence = _with_proofs(evidence, known, run.num_steps == 0, problem.loss.is_quadratic)
    alarms = streaks.num_false_alarms + jnp.where(is_stuck, _MAX_FALSE_ALARMS, jnp.int32(1))
    alarms = jnp.where(is_in_vain & jnp.logical_not(evidence.falls_away), alarms, 0)
    num_points = is_wanted.astype(jnp.int32) + either(*aim).astype(jnp.int32)
    budget = hidden.num_products
    if site.estimate.num_products is not None:
        budget += jnp.where(is_wanted, site.estimate.num_products, jnp.int32(0))
    work = num_points, num_points, budget
    site = site._replace(sizes=sizes)
    return Certificate(site, evidence, exceeds_M_f, aim_of_run, moved, alarms, work)


def _still_falls(site: Site, tol: Tolerance) -> jax.Array:
    """Whether F slopes along the way from the start about as steeply as it has on average.

    It cannot near a minimiser. A solve that runs away inflates the scale, so its residual is small.
    """
    objective, path = site.sizes.objective, site.path
    size = jnp.abs(path.start.ceiling - objective) + jnp.abs(objective)
    return jnp.abs(path.whole_slope) > (_LEVEL + 10 * tol.value) * size


def _underflows(site: Site) -> jax.Array:
    """Whether F slopes along a coordinate in units so small that its curvature is lost."""
    sizes, grad, entries = site.sizes, site.point.grad, jnp.abs(site.estimate.entries)
    least = residual.least_curvature(grad.dtype)
    pull = jnp.abs(grad) - site.problem.penalty.far_slope(-grad, sizes.eps**-1)
    root = jnp.sqrt(jnp.minimum(jnp.abs(sizes.objective) + sizes.span, 1e14))
    is_worth_it = pull > jnp.sqrt(entries) * (residual.promised_gap(grad.dtype) ** 0.5 / 3 * root)
    # A sum of squares has no steeper slope, so one that does is truly flat.
    return anywhere((entries < least) & is_worth_it & (pull < (10 * least) ** 0.5 * root))


def _with_proofs(
    found: Evidence, known: Multipliers, is_first: jax.Array, is_quadratic: bool
) -> Evidence:
    is_inside = ~known.is_outside
    return found._replace(
        # A start may be optimal, but only a step finds the active set that the derivative needs.
        is_small=found.is_small & is_inside & ~is_first,
        has_stalled=found.has_stalled & ~is_first,
        # One that is not feasible may lie outside the loss's domain.
        is_nonfinite=found.is_nonfinite & (is_inside | ~is_first | is_quadratic),
        has_no_point=known.is_empty,
        recedes=either(found.recedes, known.has_ray & is_inside),
    )


def _along_path(site: Site, last: Previous) -> tuple[Any, Any, Any]:
    """Whether f curved down since the last point, disagreed with its gradients, or exceeded M_f."""
    loss, step, chord = site.problem.loss, site.path.step, site.path.chord
    if loss.is_proven or not loss.is_convex:
        return False, False, False
    margin = site.sizes.eps**-0.5 * (site.sizes.noise + last.noise)  # far above any rounding error
    reach = None if loss.is_quadratic else loss.reach(step, loss.predictor(step))
    exceeds_M_f = reach is not None and chord.strays(reach * (1 / 12), margin)
    return chord.bend < -margin, chord.strays(0.5, margin), exceeds_M_f
