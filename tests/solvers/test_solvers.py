"""The solvers reach the optimum that CVXPY finds."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_wine

import jaxscl
from jaxscl import losses, prox
from tests.problems import (
    cancer,
    cvxpy_minimum,
    every_solver,
    finite_differences,
    l1_logistic_optimum,
    logistic,
    random_classes,
    three_solvers,
    unread_logistic,
    user_logistic,
)


@every_solver
@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize("build", [user_logistic, unread_logistic])
@pytest.mark.parametrize("strength", [0.05, 0.002])
@pytest.mark.main_job
@pytest.mark.crossed("scaled", "strength")
def test_user_written_logistic_on_real_data(solver, scaled, build, strength):
    X, y = cancer(scaled)
    best, w = l1_logistic_optimum(X, y, strength)
    solution = solver(build(X, y), prox.l1(strength), jnp.zeros(30))
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-8)
    assert solution.value == pytest.approx(
        logistic(solution.x, X, y) + strength * abs(solution.x).sum()
    )
    np.testing.assert_array_equal(solution.x == 0, np.abs(w) * X.std(0) < 1e-6)


@every_solver
def test_sparse_multinomial_with_an_intercept(solver):
    X, y = load_wine(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0) + 1
    W, b = cp.Variable((13, 3)), cp.Variable((1, 3))
    z = X @ W + np.ones((len(y), 1)) @ b
    fit = (cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], z))) / len(y)
    best = cvxpy_minimum(fit + 0.02 * cp.sum(cp.abs(W)))
    solution = solver(losses.multinomial(X, y, intercept=True), prox.l1(0.02))
    assert solution.value == pytest.approx(best, rel=1e-8)
    assert isinstance(solution.x, jaxscl.LinearParams)
    np.testing.assert_array_equal(solution.x.coef == 0, np.abs(W.value) < 1e-6)


@every_solver
@pytest.mark.parametrize("start", ["zero", "wild", "outside"])
@pytest.mark.slow
def test_geometric_programme(solver, start):
    rng = np.random.default_rng(0)
    A, b, c = rng.normal(size=(40, 20)), rng.normal(size=40), 5 * rng.normal(size=20)
    x = cp.Variable(20)
    objective = cp.sum(cp.exp(A @ x + b)) + c @ x + 2 * cp.norm1(x)
    best = cvxpy_minimum(objective, [x >= -0.2, x <= 5])
    loss = losses.sum_exp(A, b, c)
    x0 = {"zero": 0.0, "wild": 5.0, "outside": 1e3}[start] * (A[0] > 0)
    assert start == "zero" or loss(x0) > 1e12
    solution = solver(loss, prox.l1(2.0) + prox.box(-0.2, 5.0), x0)
    assert solution.value == pytest.approx(best, rel=1e-8)
    assert solution.x.min() == -0.2
    assert (solution.x == 0).any()


@pytest.mark.slow
def test_derivatives_of_a_geometric_programme():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(30, 4)), rng.normal(size=30), 5 * rng.normal(size=4)
    directions = [rng.normal(size=array.shape) for array in data]

    @jax.jit
    def outcome(t):
        loss = losses.sum_exp(*(a + t[0] * d for a, d in zip(data, directions, strict=True)))
        solution = jaxscl.minimize(loss, prox.l1(1.0), tol=1e-12)
        return jnp.append(solution.x, solution.value)

    expected = finite_differences(outcome, np.zeros(1))
    np.testing.assert_allclose(jax.jacrev(outcome)(np.zeros(1)), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    "solver",
    [
        functools.partial(jaxscl.prox_gradient, metric="scalar"),
        functools.partial(jaxscl.prox_quasi_newton, memory="full"),
        functools.partial(jaxscl.prox_quasi_newton, memory=3, step="paper"),
    ],
)
def test_solver_options(solver):
    X, y = cancer(scaled=True)
    solution = solver(user_logistic(X, y), prox.l1(0.05), jnp.zeros(30))
    assert solution.value == pytest.approx(l1_logistic_optimum(X, y, 0.05)[0], rel=1e-8)


@every_solver
@pytest.mark.main_job
@pytest.mark.cpu_only
def test_members_of_a_sweep_equal_their_own_solves(solver):
    loss, x0 = user_logistic(*random_classes()), jnp.zeros(8)
    strengths = jnp.array([1.0, 0.1, 0.001])
    sweep = jax.vmap(lambda s: solver(loss, prox.l1(s), x0))(strengths)
    assert len(set(sweep.num_steps.tolist())) == 3
    for i, strength in enumerate(strengths.tolist()):
        alone = solver(loss, prox.l1(strength), x0)
        np.testing.assert_allclose(sweep.x[i], alone.x, atol=1e-10)
        assert sweep.num_steps[i] == alone.num_steps
        assert sweep.stats.num_hvp[i] == alone.stats.num_hvp


@three_solvers
def test_bare_functions(solver):
    X, y = cancer(scaled=False)

    def soft_threshold(v, step):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - 0.05 * step, 0)

    X = X / X.std(0)
    solution = solver(lambda w: logistic(w, X, y), soft_threshold, jnp.zeros(30))
    assert solution.value is None
    reached = logistic(solution.x, X, y) + 0.05 * jnp.abs(solution.x).sum()
    assert reached == pytest.approx(l1_logistic_optimum(X, y, 0.05)[0], rel=1e-8)


@every_solver
def test_float32_pytree_keeps_its_structure_and_type(solver):
    X, y = random_classes()
    best, _ = l1_logistic_optimum(X, y, np.array([0.05] * 6 + [0, 0]))
    X32, y32 = X.astype("f4"), y.astype("f4")

    def loss(x):
        return logistic(jnp.hstack([x["w"].ravel(), *x["free"]]), X32, y32)

    x0 = {"w": jnp.zeros((2, 3), "f4"), "free": (jnp.float32(0), jnp.zeros(1, "f4"))}
    with jax.numpy_dtype_promotion("strict"):
        solution = solver(loss, {"w": prox.l1(0.05), "free": None}, x0)
    assert jax.tree.map(jax.typeof, solution.x) == jax.tree.map(jax.typeof, x0)
    assert solution.value.dtype == solution.residual.dtype == jnp.float32
    assert solution.value == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_minimize_on_wide_and_on_tall_data():
    for shape in ((30, 100), (700, 520)):
        X, y = random_classes(*shape)
        solution = jaxscl.minimize(unread_logistic(X, y), prox.l1(0.05), jnp.zeros(shape[1]))
        grad, x = jax.grad(logistic)(solution.x, X, y), solution.x
        np.testing.assert_allclose(grad[x != 0], -0.05 * np.sign(x[x != 0]), rtol=1e-5)
        assert np.abs(grad[x == 0]).max() <= 0.05
