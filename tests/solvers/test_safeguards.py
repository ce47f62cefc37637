"""Inputs that fail if one safeguard of the loop is taken out. Each test names its own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxscl
from benchmarks import promise
from jaxscl import Loss, losses, prox
from jaxscl.oracles.outer import off_zero
from tests.problems import cancer, l1_logistic_optimum, quietly, random_classes, user_logistic
from tests.solvers.test_stopping import squares, stable_log_loss

X, y = random_classes()
two_solvers = pytest.mark.parametrize("solver", [jaxscl.prox_gradient, jaxscl.prox_newton])


def test_the_jitter_moves_a_start_off_a_tie():
    def loss(x):
        return jnp.sum(stable_log_loss(x - 1, 0) + (x - 1) ** 2 / 2)

    x = jaxscl.prox_gradient(loss, None, jnp.ones(8)).x
    np.testing.assert_allclose(jax.nn.sigmoid(x - 1), 1 - x, atol=1e-6)


@pytest.mark.slow
def test_the_goal_is_lowered_where_F_is_near_zero():
    loss, penalty, x0 = user_logistic(*cancer(scaled=False)), prox.l1(0.002), jnp.zeros(30)
    best = float(quietly(jaxscl.prox_newton, loss, penalty, x0, tol=1e-13).value)
    solution = jaxscl.prox_quasi_newton(loss + (1e-6 - 1) * best, penalty, x0)
    assert solution.value == pytest.approx(1e-6 * best, rel=1e-8, abs=2e-15)


def test_an_exact_fit_ends_at_the_rounding_of_x_and_need_not_stall():
    solution = jaxscl.prox_newton(Loss(squares, 0.0, (X, X @ X[0] + 1)), None, jnp.zeros(9))
    np.testing.assert_allclose(solution.x[:-1], X[0], atol=1e-10)
    assert solution.num_steps < 25  # a stall takes two phases that end in idle steps


def test_a_falling_error_is_progress_after_F_has_stopped_falling():
    data = cancer(scaled=False)
    solution = jaxscl.prox_gradient(user_logistic(*data), prox.l1(0.002), jnp.zeros(30), tol=1e-11)
    assert solution.value == pytest.approx(l1_logistic_optimum(*data, 0.002)[0], rel=1e-8)


def test_an_error_at_the_rounding_of_F_is_no_progress():
    loss, x0 = user_logistic(X.astype("f4"), y.astype("f4")), jnp.zeros(8, "f4")
    best = l1_logistic_optimum(X, y, 0.02)[1]
    for strength in 0.02 + 2e-8 * np.arange(12):
        solution = quietly(jaxscl.prox_gradient, loss, prox.l1(strength), x0, tol=1e-12)
        np.testing.assert_allclose(solution.x, best, atol=1e-4)
        assert solution.num_steps < 160


def test_the_certificate_drops_the_predictions_carried_from_a_wild_start():
    loss = losses.squared(X.astype("f4"), y)
    near, wild = (jaxscl.prox_newton(loss, prox.l1(0.01), c * X[0].astype("f4")) for c in (0, 1e5))
    np.testing.assert_allclose(wild.x, near.x, atol=1e-3)


@two_solvers
def test_a_flat_coordinate_gets_a_step_of_its_own_size_and_a_retry_at_the_corner(solver):
    def loss(x):
        return optax.huber_loss(x - 1).sum()

    np.testing.assert_allclose(solver(loss, None, jnp.ones(8).at[0].set(1e18)).x, 1, atol=1e-6)


def test_damping_brings_newton_down_from_a_huge_value_and_no_ray_is_seen():
    start = jnp.zeros(100).at[:3].set(200)
    solution = jaxscl.prox_newton(lambda x: jnp.sum(jnp.exp(x) - 2 * x), None, start)
    np.testing.assert_allclose(solution.x, np.log(2), atol=1e-5)


@pytest.mark.has_nan
def test_runs_stay_short_while_D_falls():
    pull = np.array([1.0, 30, 0.6, 10, 3, 100, 2, 5])
    start = jnp.array([1e-150, 0.5] * 4)
    solution = jaxscl.prox_gradient(
        lambda x: jnp.sum(pull * x - jnp.sqrt(x)), prox.box(1e-150, 1.0), start, max_steps=1_000
    )
    np.testing.assert_allclose(solution.x, 0.25 / pull**2, rtol=1e-4)


GROUPS = prox.group_lasso(1e-7, np.arange(8) // 2)


@pytest.mark.parametrize("penalty", [GROUPS, GROUPS + prox.l1(1e-8), prox.l2_ball(1e6)])
@pytest.mark.crossed("penalty")
@pytest.mark.slow
def test_a_gain_along_nearly_equal_columns_is_seen_through_any_prox(penalty):
    data = (X[:, :1] + 1e-4 * X[:, ::-1]).astype("f4")

    def solve(dtype):
        loss = Loss(lambda w, X: jnp.cosh((X @ w - targets) / 4).mean(), args=(data.astype(dtype),))
        return quietly(jaxscl.minimize, loss, penalty, np.zeros(8, dtype))

    targets = (X[:, 1] - X[:, 2]).astype("f4")
    rough, best = solve("f4"), solve("f8")
    assert not rough.converged or rough.value == pytest.approx(float(best.value), rel=1e-4)


def test_only_what_is_next_to_zero_is_moved_off_it():
    x = np.array([1e-17, -1e-17, 0, -1e-30], "f4")
    np.testing.assert_array_equal(off_zero(x)[:2], x[:2])
    assert (np.array([1, -1]) * off_zero(x)[2:] > 1e-18).all()


def test_the_rounding_in_a_users_own_spelling_is_no_misreading():
    fit = jax.jit(lambda X: jaxscl.minimize(Loss(squares, 0.0, (X, y)), None, jnp.zeros(9)))
    near, far = fit(X), fit(X + 1e10)
    assert far.converged
    np.testing.assert_allclose(far.x[:-1], near.x[:-1], atol=1e-5)


@pytest.mark.has_nan
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(("minimize", "squared", "float64", 3), id="a soft path: the long search"),
        pytest.param(("minimize", "squared", "float64", 5063, "none"), id="a search that grows"),
        pytest.param(("prox_gradient", "root", "float64", 92), id="a pole within rounding of x"),
        pytest.param(("prox_gradient", "root", "float32", 47), id="one coordinate next to zero"),
        pytest.param(("minimize", "squared", "float32", 400166, "none"), id="no exact fit"),
        pytest.param(("minimize", "log-loss", "float32", 400070, "none"), id="a last scale"),
        pytest.param(("minimize", "linear", "float32", 500136), id="a row with one entry"),
    ],
)
@pytest.mark.slow
def test_a_disguise_that_needs_one_test_of_the_certificate(case):
    assert promise.outcome(*case)[0] == "solved"


@pytest.mark.slow
@pytest.mark.has_nan
def test_the_noise_of_a_stalled_solve_does_not_end_its_search():
    outcomes = promise.sweep_outcomes("minimize", "squared", "float32", 600003, "cpu")
    assert promise.FALSE not in [outcome for outcome, _ in outcomes]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [300003, 300215])
def test_a_column_in_far_units_that_no_row_joins_to_the_others(seed):
    assert promise.outcome("minimize", "composition", "float64", seed)[0] == promise.SOLVED


@pytest.mark.parametrize(("dtype", "spread", "gap"), [("f8", 1e-8, 1e-8), ("f4", 3e-4, 1e-4)])
@pytest.mark.crossed("spread", "gap")
def test_a_near_copy_with_no_penalty_is_fitted(dtype, spread, gap):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, 10))
        X[:, 1] = X[:, 0] + spread * rng.normal(size=300)
        X, y = X.astype(dtype), (X[:, 3] + rng.normal(size=300)).astype(dtype)
        A = np.c_[X, np.ones(300)]
        solution = jaxscl.minimize(jaxscl.losses.squared(X, y, intercept=True), jaxscl.prox.l1(0.0))
        found, best = (
            np.mean((A @ w - y) ** 2) for w in (np.hstack(solution.x), np.linalg.lstsq(A, y)[0])
        )
        assert found <= best * (1 + gap)
