"""A status is true to its word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from jaxscl import ConvergenceWarning, Loss, Status, losses, prox
from jaxscl.backend.programs import compiled
from jaxscl.solvers import posing, solve
from tests.problems import (
    every_solver,
    l1_logistic_optimum,
    logistic,
    random_classes,
    user_logistic,
)

X, y = random_classes()
X0 = jnp.zeros(8)


def failed(solver, *arguments, **options):
    with pytest.warns(ConvergenceWarning):
        return solver(*arguments, **options)


@every_solver
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_separable_classes_and_one_class(solver, dtype):
    for labels, strength in ((X[:, 0] > X[:, 1], 0.0), (np.ones(60), 0.1)):
        loss = losses.logistic(X.astype(dtype), labels, intercept=True)
        assert failed(solver, loss, prox.l1(strength)).status == Status.UNBOUNDED


@every_solver
def test_separable_classes_in_a_users_loss(solver):
    loss = user_logistic(X, np.sign(X[:, 0] - X[:, 1]))
    assert failed(solver, loss, prox.l1(0.0), X0).status == Status.UNBOUNDED


def mixed(x, curvature, slope, error):
    """Σ ½ curvature·x² + slope·x, whose gradient is off by `error`."""
    return jnp.sum(curvature * x**2 / 2 + slope * x + error * (x - jax.lax.stop_gradient(x)))


FLAT_LAST, ONES = np.array([1.0, 2, 3, 4, 5, 6, 7, 0]), np.ones(8)


@every_solver
@pytest.mark.parametrize("curvature", [FLAT_LAST, 0 * ONES])
def test_a_linear_term_that_outweighs_the_penalty(solver, curvature):
    solution = failed(solver, Loss(mixed, args=(curvature, 2 * ONES, 0.0)), prox.l1(1.0), X0)
    assert solution.status == Status.UNBOUNDED
    assert solution.num_steps <= 200


@every_solver
def test_a_linear_term_that_does_not(solver):
    solution = solver(Loss(mixed, args=(FLAT_LAST, 2 * ONES, 0.0)), prox.l1(3.0), X0 + 5)
    assert not solution.x.any()


@every_solver
@pytest.mark.parametrize(("curvature", "slope"), [(-ONES, ONES), (FLAT_LAST - 0.5, 0 * ONES)])
def test_concave_and_saddle_shaped_losses(solver, curvature, slope):
    solution = failed(solver, Loss(mixed, args=(curvature, slope, 0.0)), prox.l1(0.1), X0)
    assert solution.status == Status.NOT_CONVEX


@every_solver
def test_a_wrong_gradient(solver):
    solution = failed(solver, Loss(mixed, args=(FLAT_LAST + 1, ONES, 0.5)), prox.l1(0.1), X0)
    assert solution.status == Status.NOT_CONVEX


def test_two_rules_for_one_function_are_not_confused():
    def with_slope(factor):
        square = jax.custom_jvp(lambda x: jnp.sum((x - 1) ** 2))
        square.defjvps(lambda dx, _, x: (2 * x - 2 * factor) @ dx)
        return lambda x: square(x)

    assert jaxscl.prox_gradient(with_slope(1), None, X0).converged
    assert failed(jaxscl.prox_gradient, with_slope(3), None, X0).status == Status.NOT_CONVEX


@every_solver
def test_an_impossible_tolerance_stalls_soon(solver):
    loss = user_logistic(X.astype("f4"), y.astype("f4"))
    solution = failed(solver, loss, prox.l1(0.02), X0.astype("f4"), tol=1e-12)
    assert solution.status == Status.STALLED
    assert solution.num_steps <= 300
    np.testing.assert_allclose(solution.x, l1_logistic_optimum(X, y, 0.02)[1], atol=1e-5)


@every_solver
def test_a_wrong_M_f(solver):
    right, large = (solver(user_logistic(X, y, c), prox.l1(0.02), X0) for c in (1.0, 1e6))
    with pytest.warns(ConvergenceWarning, match="declared `M_f`"):
        small = solver(user_logistic(X, y, 1e-3), prox.l1(0.02), X0)
    for solution in (large, small):
        assert solution.converged
        assert solution.value == pytest.approx(l1_logistic_optimum(X, y, 0.02)[0], rel=1e-8)
    assert small.stats.M_f_exceeded
    assert large.num_steps <= right.num_steps + 3


@every_solver
@pytest.mark.has_nan
def test_nan_that_cannot_be_seen(solver):
    data = np.where(X > 2, np.nan, X)
    solution = failed(solver, lambda w: logistic(w, data, y), prox.l1(0.02), X0)
    assert (solution.status, solution.num_steps) == (Status.NONFINITE, 0)


@pytest.mark.has_nan
def test_traced_data_out_of_range_is_invalid():
    def status(labels, weights):
        return jaxscl.minimize(
            losses.logistic(X, labels, sample_weight=weights), prox.l1(0.02)
        ).status

    statuses = jax.vmap(status)(
        np.stack([y, y + 1, y, y * np.nan]), np.stack([y**2, y**2, y, y**2])
    )
    assert statuses.tolist() == [Status.CONVERGED, Status.INVALID, Status.INVALID, Status.NONFINITE]


def test_what_cannot_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match=r"limited to 5,000.*memory=10"):
        jaxscl.prox_quasi_newton(jnp.sum, None, jnp.zeros(100_000), memory="full")
    with pytest.raises(ValueError, match=r"`memory`.*1,000"):
        jaxscl.prox_quasi_newton(jnp.sum, None, X0, memory=10**6)
    with pytest.raises(ValueError, match=r"`history=True`.*1,000,000.*`max_steps`"):
        jaxscl.minimize(jnp.sum, None, X0, history=True, max_steps=10**9)


@pytest.mark.slow
def test_fresh_closures_do_not_pile_up(monkeypatch):
    # Each closure here is a new program. Skipping the solve itself keeps 200 of them quick.
    monkeypatch.setattr(posing, "_solve", lambda *arguments: None)
    monkeypatch.setattr(solve, "_was_misread", lambda solution: False)
    monkeypatch.setattr(solve, "report", lambda *arguments, **options: None)
    for shift in range(200):
        jaxscl.minimize(lambda x, shift=shift: jnp.sum(x ** (shift + 0.5)), None, X0)
    assert compiled.cache_info().currsize <= 32
    compiled.cache_clear()


@every_solver
@pytest.mark.slow
def test_a_solve_and_its_gradient_pass_jax_checks(solver):
    def score(strength):
        loss = losses.logistic(X.astype("f4"), y, intercept=True, sample_weight=y + 2)
        return solver(loss, prox.l1(strength)).x.coef.sum()

    with jax.debug_nans(), jax.checking_leaks(), jax.numpy_dtype_promotion("strict"):
        slope = jax.grad(score)(np.float32(0.02))
    assert slope.dtype == jnp.float32
    assert slope != 0
