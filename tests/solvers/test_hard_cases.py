"""Numerical inputs that have broken other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import softmax

import jaxscl
from jaxscl import LinearParams, lambda_max, losses, prox
from tests.problems import cancer, every_solver, l1_logistic_optimum, random_classes, user_logistic

X, y = random_classes()


def assert_l1_optimal(grad, x, strength, rtol):
    np.testing.assert_allclose(grad[x != 0], -strength * np.sign(x[x != 0]), rtol=rtol)
    assert np.abs(grad).max() <= strength * (1 + rtol)


@every_solver
@pytest.mark.slow
def test_wide_poisson_with_large_weights(solver):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5000)) / 2
    counts = rng.poisson(np.exp(X[:, :3] @ [5, 3, -2]))
    strength = 0.01 * np.abs(X.T @ (counts - 1)).max() / 200
    solution = solver(losses.poisson(X, counts), prox.l1(strength), history=True)
    values = solution.history.value[: solution.num_steps]
    assert (np.diff(values) <= 1e-12 * np.abs(values).max()).all()
    assert_l1_optimal(X.T @ (np.exp(X @ solution.x) - counts) / 200, solution.x, strength, 1e-4)


@every_solver
def test_poisson_with_a_raw_column(solver):
    rng = np.random.default_rng(0)
    raw = np.column_stack([rng.uniform(0, 3000, 60), X[:, 1:]])
    counts, scaled = rng.poisson(np.exp(raw[:, 0] / 1000)), raw / [3000, *[1] * 7]
    x = solver(losses.poisson(raw, counts, intercept=True)).x
    expected = sm.GLM(counts, sm.add_constant(scaled), sm.families.Poisson()).fit().predict()
    np.testing.assert_allclose(np.exp(raw @ x.coef + x.intercept), expected, rtol=1e-6)


@every_solver
@pytest.mark.slow
def test_float32_poisson_with_nearly_equal_columns(solver):
    twins = np.column_stack([X[:, :7], X[:, 0] + 1e-3 * X[:, 7]]).astype("f4")
    counts = np.random.default_rng(0).poisson(np.exp(5.5 + X[:, 0] / 2))
    solution = jax.jit(solver)(losses.poisson(twins, counts, intercept=True))
    z = (
        sm.GLM(counts, sm.add_constant(twins.astype(float)), sm.families.Poisson())
        .fit()
        .predict(which="linear")
    )
    assert solution.value.dtype == jnp.float32
    assert solution.value == pytest.approx(np.mean(np.exp(z) - counts * z), rel=1e-4)


@every_solver
def test_columns_far_from_zero(solver):
    solution = solver(losses.logistic(X + 100, y), prox.l1(0.01))
    assert solution.value == pytest.approx(l1_logistic_optimum(X + 100, y, 0.01)[0], rel=1e-8)
    near, far = (
        solver(losses.logistic(X + c, y, intercept=True), prox.l1(0.01)).x for c in (0, 100)
    )
    np.testing.assert_allclose(far.coef, near.coef, atol=1e-6)
    assert far.intercept == pytest.approx(float(near.intercept - 100 * near.coef.sum()), abs=1e-4)


@every_solver
def test_rare_positives(solver):
    X = random_classes(rows=2000)[0]
    score = X[:, 0] + np.random.default_rng(1).logistic(size=2000)
    balanced, rare = (
        solver(losses.logistic(X, score > np.quantile(score, q), intercept=True), prox.l1(1e-4))
        for q in (0.5, 0.99)
    )
    assert rare.num_steps <= 2 * balanced.num_steps + 5


@every_solver
def test_collinear_one_hot_blocks(solver):
    rng = np.random.default_rng(0)
    loss = losses.logistic(np.eye(4)[rng.integers(0, 4, (60, 2))].reshape(60, 8), y, intercept=True)
    x = solver(loss, prox.elastic_net(0.005, 0.99)).x
    assert_l1_optimal(jax.grad(loss)(x).coef + 0.00005 * x.coef, x.coef, 0.00495, 1e-4)


@every_solver
@pytest.mark.slow
def test_wide_multinomial_with_a_weak_penalty(solver):
    X, labels = random_classes(100, 1000)[0], np.arange(100) % 10
    solution = jax.jit(solver)(losses.multinomial(X, labels), prox.l1(1e-3))
    grad = X.T @ (softmax(X @ solution.x, axis=1) - np.eye(10)[labels]) / 100
    assert solution.converged
    assert_l1_optimal(grad, solution.x, 1e-3, 1e-4)


@every_solver
@pytest.mark.parametrize("shape", [(60, 8), (1, 1)])
@pytest.mark.crossed("shape")
@pytest.mark.slow
def test_zero_columns_rows_and_groups(solver, shape):
    data = X[: shape[0], : shape[1]] * 10
    data[1:2], data[:, 6:] = 0, 0

    def score(data, strength):
        penalty = prox.group_lasso(strength, np.arange(shape[1]) // 2)
        solution = solver(user_logistic(data, y[: shape[0]]), penalty, jnp.zeros(shape[1]))
        return solution.value + solution.x.sum()

    value, slopes = jax.jit(jax.value_and_grad(score, (0, 1)))(data, 0.05)
    assert all(np.isfinite(a).all() and np.any(a) for a in (value, *slopes))


@every_solver
def test_weights_of_zero_and_infinity(solver):
    solution = solver(user_logistic(X, y), prox.l1([np.inf, 0, *[0.05] * 6]), jnp.ones(8))
    assert solution.x[0] == 0
    best = l1_logistic_optimum(X[:, 1:], y, np.array([0, *[0.05] * 6]))[0]
    assert solution.value == pytest.approx(best, rel=1e-8)


@every_solver
@pytest.mark.slow
def test_either_side_of_lambda_max(solver):
    balanced = np.sign(X[:, 0] - np.median(X[:, 0]))  # so that the whole solution is the origin
    loss = losses.logistic(X, balanced, intercept=True)
    above, below = (solver(loss, prox.l1(float(lambda_max(loss)) * c)) for c in (1.0001, 0.9999))
    assert not above.x.coef.any()
    assert below.x.coef.any()


@every_solver
def test_a_start_at_the_solution_returns_at_once(solver):
    loss = user_logistic(*cancer(scaled=False))
    again = solver(loss, prox.l1(0.05), solver(loss, prox.l1(0.05), jnp.zeros(30)).x)
    assert again.num_steps == 0


@every_solver
def test_a_start_that_only_looks_like_the_solution(solver):
    loss = user_logistic(X, y)
    x = solver(loss, prox.l1(0.05), jnp.zeros(8)).x
    again = solver(loss, prox.l1(0.05), jnp.where(x == 0, 1e-12, x))
    assert (x == 0).any()
    np.testing.assert_array_equal(again.x == 0, x == 0)


@every_solver
def test_a_far_start_on_a_flat_loss(solver):
    best = l1_logistic_optimum(X, y, 0.05)[0]
    for size in (1e2, 1e4, 1e6):
        solution = solver(user_logistic(X, y), prox.l1(0.05), size * X[0])
        assert solution.value == pytest.approx(best, rel=1e-8)


@every_solver
def test_a_minimum_of_zero_at_the_origin(solver):
    solution = solver(
        losses.squared(X, np.zeros(60), intercept=True), None, LinearParams(X[0], 1.0)
    )
    assert solution.value < 1e-20


@every_solver
def test_a_signal_that_dwarfs_the_noise(solver):
    targets = 1e4 * X[:, 0] + y
    design = sm.add_constant(X)
    best = np.linalg.lstsq(design, targets)[1][0] / 120
    assert solver(losses.squared(X, targets, intercept=True)).value == pytest.approx(best, rel=1e-8)


@every_solver
@pytest.mark.parametrize(("factor", "constant"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e6)])
@pytest.mark.slow
def test_float32_at_any_scale_of_F(solver, factor, constant):
    loss = factor * user_logistic(X.astype("f4"), y.astype("f4")) + constant
    x = solver(loss, prox.l1(0.02 * factor), jnp.zeros(8, "f4")).x
    assert x.dtype == jnp.float32
    np.testing.assert_allclose(x, l1_logistic_optimum(X, y, 0.02)[1], atol=1e-3)


@pytest.mark.parametrize(("factor", "constant"), [(1e12, 0), (1e-12, 0), (1, 1e6)])
@pytest.mark.crossed("factor", "constant")
@pytest.mark.slow
def test_float32_derivatives_at_any_scale_of_F(factor, constant):
    def slope(dtype, factor, constant):
        loss = factor * user_logistic(X.astype(dtype), y.astype(dtype)) + constant
        solve = lambda s: jaxscl.minimize(loss, prox.l1(s * factor), jnp.zeros(8, dtype)).x  # noqa: E731
        return jax.jacrev(solve)(np.asarray(0.02, dtype))

    np.testing.assert_allclose(slope("f4", factor, constant), slope("f8", 1, 0), rtol=2e-3)
