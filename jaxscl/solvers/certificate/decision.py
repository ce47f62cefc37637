"""From the evidence at a point to a status and its cause. It is a pure function of booleans."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.backend.sums import either
from jaxscl.solvers.statuses import Cause, Status

RUNNING = -1  # the status until the solve ends

Findings = dict[str, Flag]  # some fields of `Evidence`, by name


class Evidence(NamedTuple):
    """A finding that is plainly False compiles nothing."""

    is_small: Flag = False  # the residual meets its goal
    is_blurred: Flag = False  # x is no prox output, so its zeros may not be exact
    is_nonfinite: Flag = False  # F or the residual
    has_nan_input: Flag = False
    is_invalid: Flag = False  # a traced input is out of range
    has_no_point: Flag = False  # the constraints cannot all be met
    underflows: Flag = False  # a column is too small for D, and the penalty does not hold it
    is_misread: Flag = False  # the loss as it was read differs from the loss as it was written
    curves_down: Flag = False
    values_disagree: Flag = False  # with the gradients
    rounds_itself: Flag = False  # the loss asks for less than float32 somewhere
    falls_away: Flag = False  # the curvature at x is gone a short way downhill
    has_descended: Flag = False  # F is no higher where the search for a hidden gain ended
    left_domain: Flag = False  # the loss is not finite there
    met_kink: Flag = False  # its slope jumps on the way
    is_coarse: Flag = False  # D is huge, and f is no parabola even over the rounding of x
    recedes: Flag = False  # F is lower very far along the last run's path, and not rising
    is_unpenalised: Flag = False  # the penalty is hardly larger there
    is_stuck: Flag = False  # the method gave up
    has_stalled: Flag = False  # and its run made no headway
    is_out_of_steps: Flag = False
    has_slow_prox: Flag = False
    may_move: Flag = True  # the certificate has not yet moved x too often


class Decision(NamedTuple):
    status: jax.Array
    cause: jax.Array
    moves: jax.Array  # whether the next certificate is for a point nearby, with no run between


def decide(found: Evidence, default_cause: Cause = Cause.NONE) -> Decision:
    # Beside a singularity a solve may also be stuck, for want of a gain that it can see.
    escapes = found.falls_away is not False and found.falls_away & (found.is_small | found.is_stuck)
    would_move = either(escapes, found.has_descended, found.is_small & found.is_blurred)
    is_converged = found.is_small & jnp.logical_not(either(would_move, found.is_coarse))
    # Rounding makes a loss a staircase, which looks like one with kinks or wrong derivatives.
    is_staircase = found.rounds_itself and ~is_converged & either(
        found.values_disagree,
        found.curves_down,
        found.has_stalled,
        found.is_out_of_steps & found.met_kink,
    )
    status = _first_of(
        (found.has_nan_input, Status.NONFINITE),
        (either(found.is_invalid, found.has_no_point, found.underflows), Status.INVALID),
        (found.is_nonfinite, Status.NONFINITE),
        (either(found.is_misread, is_staircase), Status.STALLED),
        (either(found.curves_down, found.values_disagree), Status.NOT_CONVEX),
        (found.recedes, Status.UNBOUNDED),
        (is_converged, Status.CONVERGED),
        (would_move & found.may_move, RUNNING),
        (either(found.is_out_of_steps, found.has_slow_prox), Status.MAX_STEPS),
        (found.has_stalled | would_move, Status.STALLED),
        otherwise=RUNNING,
    )
    cause = _first_of(
        (found.has_no_point, Cause.NO_POINT),
        (found.underflows, Cause.UNDERFLOW),
        (found.is_misread, Cause.MISREAD),
        (is_staircase, Cause.ROUNDS_ITSELF),
        (found.values_disagree, Cause.VALUES_DISAGREE),
        (found.is_unpenalised, Cause.UNPENALISED),
        (found.has_slow_prox, Cause.SLOW_PROX),
        (found.left_domain, Cause.LEFT_DOMAIN),
        (found.met_kink, Cause.KINK),
        otherwise=default_cause,
    )
    return Decision(status, cause, would_move & (status == RUNNING))


def _first_of(*rules: tuple[Flag, int], otherwise: int) -> jax.Array:
    code = jnp.int32(otherwise)
    for holds, verdict in reversed(rules):
        if holds is not False:
            code = jnp.where(holds, int(verdict), code)
    return code
