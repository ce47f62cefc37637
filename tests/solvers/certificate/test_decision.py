"""The certificate's decision, as a table."""

import itertools

import jax
import numpy as np
import pytest

from jaxscl import Status
from jaxscl.solvers.certificate.decision import RUNNING, Evidence, decide
from jaxscl.solvers.certificate.measurement import Chord
from jaxscl.solvers.statuses import Cause

MOVES = "moves"
# What was found, and what follows. `no_moves_left` stands for `may_move=False`.
TABLE = {
    "": (RUNNING, Cause.NONE),
    "is_small": (Status.CONVERGED, Cause.NONE),
    "is_small is_out_of_steps": (Status.CONVERGED, Cause.NONE),
    "is_small is_stuck has_stalled": (Status.CONVERGED, Cause.NONE),
    "is_small rounds_itself has_stalled": (Status.CONVERGED, Cause.NONE),
    "is_small is_coarse": (RUNNING, Cause.NONE),
    "is_small is_coarse has_stalled": (Status.STALLED, Cause.NONE),
    "is_blurred": (RUNNING, Cause.NONE),
    "is_stuck": (RUNNING, Cause.NONE),
    "falls_away": (RUNNING, Cause.NONE),
    "is_small is_blurred": (MOVES, Cause.NONE),
    "is_small is_blurred is_out_of_steps": (MOVES, Cause.NONE),
    "is_small falls_away": (MOVES, Cause.NONE),
    "is_stuck has_stalled falls_away": (MOVES, Cause.NONE),
    "is_small falls_away no_moves_left": (Status.STALLED, Cause.NONE),
    "is_out_of_steps": (Status.MAX_STEPS, Cause.NONE),
    "is_out_of_steps met_kink": (Status.MAX_STEPS, Cause.KINK),
    "has_slow_prox": (Status.MAX_STEPS, Cause.SLOW_PROX),
    "is_stuck has_stalled": (Status.STALLED, Cause.NONE),
    "is_stuck has_stalled met_kink": (Status.STALLED, Cause.KINK),
    "is_stuck has_stalled met_kink left_domain": (Status.STALLED, Cause.LEFT_DOMAIN),
    "is_small is_misread": (Status.STALLED, Cause.MISREAD),
    "rounds_itself has_stalled met_kink": (Status.STALLED, Cause.ROUNDS_ITSELF),
    "rounds_itself values_disagree": (Status.STALLED, Cause.ROUNDS_ITSELF),
    "rounds_itself is_out_of_steps met_kink": (Status.STALLED, Cause.ROUNDS_ITSELF),
    "rounds_itself is_out_of_steps": (Status.MAX_STEPS, Cause.NONE),
    "has_descended has_stalled": (MOVES, Cause.NONE),
    "recedes is_small": (Status.UNBOUNDED, Cause.NONE),
    "recedes is_out_of_steps": (Status.UNBOUNDED, Cause.NONE),
    "recedes is_unpenalised": (Status.UNBOUNDED, Cause.UNPENALISED),
    "recedes curves_down": (Status.NOT_CONVEX, Cause.NONE),
    "is_small curves_down": (Status.NOT_CONVEX, Cause.NONE),
    "is_small values_disagree": (Status.NOT_CONVEX, Cause.VALUES_DISAGREE),
    "is_nonfinite curves_down": (Status.NONFINITE, Cause.NONE),
    "has_nan_input is_invalid": (Status.NONFINITE, Cause.NONE),
    "is_invalid is_nonfinite": (Status.INVALID, Cause.NONE),
    "is_small underflows": (Status.INVALID, Cause.UNDERFLOW),
    "is_small has_no_point": (Status.INVALID, Cause.NO_POINT),
}


@pytest.mark.parametrize("findings", TABLE)
def test_each_row(findings):
    names = findings.split()
    flags = {name: np.bool_(name in names) for name in Evidence._fields}
    flags |= {"may_move": np.bool_("no_moves_left" not in names)}
    status, cause, moves = decide(Evidence(**flags | {"rounds_itself": "rounds_itself" in names}))
    assert (MOVES if moves else status, cause) == TABLE[findings]
    assert not moves or status == RUNNING


@pytest.mark.parametrize("rounds_itself", [False, True])
@pytest.mark.slow
def test_no_fault_ends_converged_and_a_spent_solve_takes_no_step(rounds_itself):
    names = [name for name in Evidence._fields if name != "rounds_itself"]
    columns = np.array(list(itertools.product([False, True], repeat=len(names)))).T
    found = Evidence(**dict(zip(names, columns, strict=True)))._replace(rounds_itself=None)
    decided = jax.jit(lambda found: decide(found._replace(rounds_itself=rounds_itself)))(found)
    faults = "is_blurred is_nonfinite has_nan_input is_invalid has_no_point underflows is_misread"
    faults = f"{faults} curves_down values_disagree falls_away is_coarse".split()
    faults += ["recedes", "has_descended"]
    is_sound = found.is_small & ~np.any([getattr(found, name) for name in faults], axis=0)
    np.testing.assert_array_equal(decided.status == Status.CONVERGED, is_sound)
    assert not np.any((decided.status == RUNNING) & ~decided.moves & found.is_out_of_steps)


@pytest.mark.parametrize("reach", [0.01, 1.0, 5.0])
def test_the_chord_of_an_exponential_keeps_to_its_bound_and_to_no_tighter_one(reach):
    chord = Chord(np.expm1(reach) - reach, reach * np.expm1(reach))
    assert not chord.strays(reach / 12, 0)
    assert chord.strays(reach / 20, 0)
