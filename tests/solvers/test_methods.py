"""The parts of the methods, one safeguard at a time."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import hilbert

from jaxscl import prox
from jaxscl.oracles.oracle import Line, Oracle, Point
from jaxscl.oracles.quadratic import with_constant_hessian
from jaxscl.prox.layout import lay_out
from jaxscl.solvers import step
from jaxscl.solvers.certificate.measurement import Previous, measure_at
from jaxscl.solvers.methods.bfgs import FullBFGS, LimitedBFGS
from jaxscl.solvers.methods.gradient import PATIENCE, Gradient
from jaxscl.solvers.methods.iterate import Iterate, Proposal
from jaxscl.solvers.methods.newton import Newton
from jaxscl.solvers.methods.progress import Progress
from jaxscl.solvers.problem import Problem, Target, model_decrease
from jaxscl.solvers.residual import Sizes
from jaxscl.solvers.runs import Task
from jaxscl.solvers.secants import Secant
from jaxscl.solvers.solution import History

pytestmark = pytest.mark.has_nan  # which stands for "not known" in several of them
ONES, EAST, NORTH = jnp.ones(2), jnp.array([1.0, 0]), jnp.array([0, 1.0])


def task_at(fun, x, first_step=0, num_steps=9_999, history=None, **known):
    problem = Problem(Oracle.of(fun, **known), lay_out(None, x))
    measured = measure_at(problem, x, Previous.none(x), True)
    start = measured.problem, measured.point, measured.target, measured.sizes, measured.diagonal
    first_step = jnp.int32(first_step)
    return Task(*start, jnp.array(0.0), first_step, first_step + num_steps, history, None)


def judged(rise, bend, noise=0.0, floor=None):
    """A full step with a slope of −1, over which f rose above its tangent and its slope grew."""
    start = Point(jnp.zeros(1), jnp.array(0.0), -jnp.ones(1))
    end = Point(jnp.ones(1), jnp.array(rise - 1.0), jnp.array([bend - 1.0]))
    trial = step.Trial(end.x, jnp.array(1.0), jnp.array(1.0), floor, Line())
    verdict, shorter = step.judge(Oracle.of(jnp.sum), start, end, trial, jnp.array(noise))
    return verdict, shorter.step_size


def test_which_steps_are_kept():
    assert judged(0.5, 1)[0].is_kept
    assert not judged(0.9, 1)[0].is_kept
    assert judged(0.9, 1, noise=0.5)[0].is_kept  # the slopes are the better witness
    assert not judged(0.5, 1e3)[0].is_kept  # it ran into a wall
    assert judged(-1, 1)[0].is_odd


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        pytest.param((4, 8), 1 / 8, id="the least of a parabola"),
        pytest.param((1.998, 2), 1e-3, id="a sharp bend"),
        pytest.param((1.998, 2, 0.0, 0.3), 0.3, id="no less than the analytic step"),
    ],
)
def test_where_a_failed_step_is_tried_again(arguments, expected):
    assert judged(*arguments)[1] == pytest.approx(expected)


@pytest.mark.parametrize(("decrease", "expected"), [(0.8, 1), (0.6, 0.6)])
def test_a_nearly_full_step_is_made_full(decrease, expected):
    point, known = Point(0 * ONES, 0.0, ONES), Line(jnp.array(1.0))
    trial = step.long_trial(Oracle.of(jnp.sum), point, None, ONES, jnp.array(decrease), known)
    assert trial.step_size == pytest.approx(expected)


def test_the_rounding_of_a_large_penalty_promises_no_decrease():
    x, penalty = jnp.array([1e9 + 1 / 3, 0]), lay_out(prox.l1(0.1), ONES)
    for shift in 2.0**-23 * np.arange(1, 20):
        assert model_decrease(penalty, x, -0.1 * EAST, Target(x - shift * EAST, 0.1 * EAST)) <= 0


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        pytest.param([3, 100], 3, id="a coordinate that is held has no say"),
        pytest.param([0, 0], 0.1, id="a flat loss"),
        pytest.param([1e-30, 0], 1e-6, id="no sudden fall"),
    ],
)
def test_the_level_from_a_secant(y, expected):
    seen = Secant.of(EAST, jnp.array(y, float), ONES)
    assert seen.next_level(jnp.array(1.0), seen.high) == pytest.approx(expected, abs=0)


def test_bfgs_learns_from_a_flat_loss_and_not_from_rounding():
    model = LimitedBFGS(2)
    flat = model.updated(model.init(ONES), EAST, 0 * EAST, ONES)
    assert flat.level == pytest.approx(0.1)
    assert not model.updated(model.init(ONES), EAST, NORTH + 1e-12 * EAST, ONES).s.any()


def test_full_bfgs_unlearns_a_large_curvature_at_once():
    np.testing.assert_allclose(FullBFGS().updated(100 * jnp.eye(2), EAST, EAST, ONES), np.eye(2))


@pytest.mark.parametrize(
    ("first_step", "gain", "errors", "is_stuck"),
    [
        pytest.param(0, 0.0, (1, 1), True, id="idle"),
        pytest.param(0, 1e-3, (1, 1), False, id="F falls"),
        pytest.param(0, 0.0, (1, 0.5), False, id="the error falls"),
        pytest.param(0, 0.0, (1e-31, 1e-32), True, id="but only by luck"),
        pytest.param(40, 0.0, (1, 1), False, id="a long solve"),
    ],
)
def test_when_a_run_of_newton_gives_up(first_step, gain, errors, is_stuck):
    before, after = (Sizes(*jnp.array([1, 1, 0, 0, 1, error], float)) for error in errors)
    task = SimpleNamespace(first_step=first_step, last_step=99, sizes=before, show=lambda *_: None)
    progress = Progress.at_start(task).after(task, 4, first_step + 4, gain, after, False, False)
    assert progress.is_stuck == is_stuck


def test_a_run_of_gradient_steps_gives_up_later_in_a_long_solve():
    run = jax.jit(lambda first: Gradient().advance(task_at(jnp.sum, ONES, first), ())[0])
    early, late = run(0), run(100)
    assert (early.is_stuck, late.is_stuck) == (True, True)
    assert PATIENCE <= early.num_steps == late.num_steps - 200


def test_a_long_solve_damps_fewer_gradient_steps():
    factor = np.random.default_rng(0).normal(size=(12, 12)) @ hilbert(12) ** 0.5 + np.eye(12) / 1e3

    @jax.jit
    def count_damped(first):
        history = History(*jnp.ones((len(History._fields), 3_000)))
        task = task_at(lambda x: jnp.sum((factor @ x) ** 2), jnp.cos(jnp.arange(12.0)), first, 500)
        run = Gradient().advance(task._replace(history=history), ())[0]
        return jnp.sum(run.history.step_size < 1)

    assert count_damped(2_000) < count_damped(900) / 2


def test_an_uphill_target_gives_way_to_the_gradient_step():
    def gain():
        task = task_at(lambda x: x @ x, ONES, may_curve_down=True)
        old, uphill = Iterate.at_start(task), Proposal(Target(2 * ONES, 0 * ONES), Line(), 0, 0)
        return old.long_step(task, old.query(task), uphill).verdict.gain

    assert jax.jit(gain)() == pytest.approx(2)


def newton_proposal(fun, x, accuracy):
    task = task_at(fun, x, first_step=100)
    query = Iterate.at_start(task).query(task)._replace(accuracy=accuracy, damping=0 * x)
    return Newton().propose(task.problem, query, 0.0)


def test_an_inner_solve_ends_on_noise_and_goes_far_on_a_flat_loss():
    matrix = hilbert(12) + 1e-13 * np.eye(12)
    assert (
        jax.jit(lambda: newton_proposal(lambda x: x @ matrix @ x, jnp.ones(12), 1e-150))().num_prox
        <= 220
    )
    assert (jax.jit(lambda: newton_proposal(jnp.sum, ONES, 0.1))().target.x < -100).all()


def test_a_gram_matrix_that_has_lost_a_direction_is_not_used():
    def curvature():
        oracle = Oracle.of(lambda x: (x.sum() ** 2 + 1e-18 * x[1] ** 2) / 2)
        oracle = with_constant_hessian(oracle, ONES, forms_gram=True)
        return oracle.along(*oracle.at(ONES), EAST - NORTH).curvature

    assert jax.jit(curvature)() == pytest.approx(1e-18, abs=0)
