"""What a certificate finds at a point that was set by hand. Each test holds one safeguard."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxscl import prox
from jaxscl.linalg.trees import cast_floats
from jaxscl.oracles.oracle import Oracle, Point
from jaxscl.prox.layout import lay_out
from jaxscl.solvers.certificate.measurement import Check, Previous, measure_at
from jaxscl.solvers.certificate.probe import _falls
from jaxscl.solvers.certificate.soft_gain import search_budget
from jaxscl.solvers.iterated import Iterated
from jaxscl.solvers.methods.gradient import Gradient
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.residual import Tolerance, default_tol
from jaxscl.solvers.runs import Run

pytestmark = pytest.mark.has_nan  # the first certificate compares with NaN


def certifier(terms, penalty=None, dtype=float, **known):
    """The certificate for Σ terms(x), as a function of x and of how the run from `before` ended."""

    @jax.jit
    def run(x, before, is_stuck, is_prox_output, is_last, streaks):
        loss = Oracle.of(lambda x: terms(x).sum(), **known)
        problem = Problem(loss, cast_floats(lay_out(penalty, x), x.dtype))
        method = Gradient() if problem.penalty.is_exact else Iterated(Gradient())
        last, warm = Previous.none(x), method.start(problem.penalty, x)[1]
        if before is not None:
            held = problem._replace(penalty=warm.applied(problem.penalty))
            last = measure_at(held, before, last, True).kept()
        ended = Run(x, jnp.int32(before is not None), is_prox_output, is_stuck, (), None, warm)
        tol = Tolerance(default_tol(x.dtype), True)
        found = method.certify(
            Check(problem, tol, ended, last, *streaks, is_last, jnp.array(True)), ()
        )
        seen = {"moved": found.moved, "slope": found.measured.slope, "D": found.measured.diagonal}
        return found.evidence._asdict() | seen | {"alarms": found.num_false_alarms}

    def at(x, before=None, is_stuck=False, is_prox_output=True, is_last=False, alarms=0, moves=0):
        x, before = (None if a is None else np.array(a, dtype, ndmin=1) for a in (x, before))
        streaks = np.int32(alarms), np.int32(moves)
        return SimpleNamespace(**run(x, before, is_stuck, is_prox_output, is_last, streaks))

    return at


def parabola(x):
    return (x - 1) ** 2 / 2 + 1


def valley(origin, curvature, slope=0.0):
    def terms(x):
        u, v = x - origin
        return (u + v) ** 2 / 2 + curvature * (u - v) ** 2 / 2 + slope * (u - v) + 1

    return certifier(terms)


def test_a_gain_that_D_hides_counts_unless_rounding_explains_it():
    along = np.array([1, -1]) / 128
    assert not valley(1, 1e-8)(1 + along).is_small
    assert valley(1e10, 1e-8)(1e10 + along).is_small
    assert valley(1, 1e-25, slope=1e-17)([1, 1]).is_small


@pytest.mark.parametrize(
    ("changes", "budget"),
    [
        ({}, 3),
        ({"looks_converged": False}, 0),
        ({"num_steps": 640}, 23),
        ({"fall": 1e-4}, 120),
        ({"is_suspect": True}, 120),
        ({"looks_converged": False, "may_be_final": True}, 120),
    ],
)
def test_the_search_for_that_gain_is_long_only_with_reason(changes, budget):
    def chosen(fall=1.0, is_suspect=False, num_steps=9, looks_converged=True, may_be_final=False):
        sizes = SimpleNamespace(noise=0.0)
        measured = SimpleNamespace(sizes=sizes, path=SimpleNamespace(fall=fall, length=1.0))
        return search_budget(
            measured, jnp.int32(num_steps), looks_converged, may_be_final, is_suspect
        )

    assert chosen(**changes) == budget


def test_a_slope_is_seen_though_its_step_is_lost_in_x():
    assert certifier(lambda x: jnp.exp(1e17 - x))(1e17).slope == -1
    tied = certifier(lambda x: jnp.array([1e20, 1]) * x**2 + 1, prox.group_lasso(0.1, [0, 0]))
    assert not tied([0, 1]).is_small


def test_a_start_near_the_origin_keeps_its_curvature():
    np.testing.assert_allclose(certifier(parabola)(1e-10).D, 1)


def test_zeros_are_made_exact_once():
    at = certifier(lambda x: parabola(x * jnp.array([1, 0.1])), prox.l1(0.5))
    assert not at([0.5, 0]).is_blurred
    assert at([0.5, 0], is_prox_output=False).is_blurred
    assert at([0.5, 1e-12]).is_blurred
    np.testing.assert_array_equal(at([0.5, 1e-12]).moved, [0.5, 0])
    assert not at([0.5, 1e-12], moves=1).is_blurred


def test_the_step_that_does_so_cannot_overshoot():
    x = np.full(8, 1 / 8 + 1e-12)
    moved = certifier(lambda x: parabola(x.sum()))(x, is_prox_output=False).moved
    assert abs(moved.sum() - 1) < 1e-12


def test_the_edge_of_the_domain_is_noticed_and_never_crossed():
    at = certifier(lambda x: parabola(x[0]) + x[1] - 1e-30 * jnp.log(x[1]))
    assert at([1, 1e-29], is_prox_output=False).moved[1] == 1e-29
    assert at([1, 1e-29]).left_domain


def test_a_solve_stalls_only_after_runs_that_made_no_headway():
    at = certifier(lambda x: parabola(x) + 1e15)  # so that F stays level
    once = at(2, before=2)
    assert (once.has_stalled, once.alarms) == (False, 1)
    assert at(2, before=2, alarms=3).has_stalled
    assert at(2, before=2, is_stuck=True).alarms >= 3
    assert not at(1.1, before=2, is_stuck=True).has_stalled


def test_the_last_certificate_keeps_no_margin():
    at = certifier(lambda x: (x - 3) ** 2 / 2 - 2.5 + 1e-9, prox.l1(1.0))
    assert not at(2 + 1e-9).is_small
    assert at(2 + 1e-9, is_last=True).is_small


def test_a_way_out_of_a_singularity_is_headway_for_a_while():
    at = certifier(lambda x: parabola(x[0]) + x[1] * jnp.log(x[1]))
    found = at([1, 1e-30], before=[1, 1e-30], is_stuck=True)
    assert (found.falls_away, found.may_move, found.alarms) == (True, True, 0)
    assert not at([1, 1e-30], before=[1, 1e-30], moves=12).may_move


def test_an_ordinary_slope_is_no_singularity():
    def coupled(x):
        u, v = x - 1
        return (u - v) ** 2 / 2 + 1e-7 * v**2 - 100 * v**3 + 1

    assert not certifier(parabola)(3, is_stuck=True).falls_away
    assert not certifier(coupled)([1, 1]).falls_away


@pytest.mark.parametrize(
    ("slope", "turn", "falls"),
    [
        pytest.param(-1e-3, 1e-4, True, id="most of the pull is left"),
        pytest.param(-1e-3, 1e-3 - 1e-7, False, id="too little of it is"),
        pytest.param(0.0, -1e-4, False, id="the others' moves made a pull"),
    ],
)
def test_a_coordinate_falls_away_if_its_own_pull_outlasts_the_hessian(slope, turn, falls):
    measured = SimpleNamespace(point=Point(0.0, None, slope), slope=slope, steps=1.0)
    assert _falls(measured, Point(1.0, None, slope + turn), image=1.0) == falls


def test_a_curvature_that_grows_is_no_kink():
    assert not certifier(lambda x: 1e10 * (x - 1) ** 4 + 1)(1 + 1e-6, is_stuck=True).met_kink


def test_rounding_excuses_an_error_only_on_a_parabola():
    steep = certifier(lambda x: jnp.exp(1e17 * (x - 1)))(1)
    assert (steep.is_small, steep.is_coarse) == (True, True)
    assert not certifier(lambda x: (1e17 * (x - 1) + 1) ** 2)(1).is_coarse
    assert not certifier(optax.huber_loss)(0).is_coarse  # its tiny slopes round to zero


def test_a_scale_that_overflows_excuses_nothing():
    assert certifier(lambda x: (x - 1e20) ** 2, dtype="f4")(1.01e20).is_nonfinite


def test_a_loss_curves_down_on_the_path_or_beyond_it():
    assert certifier(jnp.cos)(8.5, before=4).curves_down
    beyond = certifier(lambda x: jnp.log1p(x**2))(0.5, before=-0.9)
    assert (beyond.curves_down, beyond.recedes) == (True, False)


def test_a_slope_that_is_only_rounded_does_not():
    found = certifier(lambda x: -x * (1 + 1e-12 * (x > 1e3)))(2, before=1)
    assert (found.curves_down, found.recedes) == (False, True)


def test_a_ray_is_stopped_only_by_what_the_penalty_does():
    def shrink(v, step):  # it has no value
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * 0.5, 0)

    assert certifier(jnp.negative, shrink)(2, before=1).recedes
    below_a_plane = prox.l1(0.1) + prox.halfspace(np.ones(2), 9.0)  # which a multiplier enforces
    assert not certifier(jnp.negative, below_a_plane)([2, 2], before=[1, 1]).recedes


def test_wrong_gradients_and_wrong_readings_show_nearby():
    def wrong(x):
        return parabola(x) + (x - jax.lax.stop_gradient(x)) / 2

    assert certifier(wrong, may_be_wrong=True)(0.5).values_disagree
    assert certifier(parabola, as_written=lambda x: 1 + x.sum())(1).is_misread
    assert not certifier(parabola, as_written=lambda x: parabola(x).sum())(1).is_misread
