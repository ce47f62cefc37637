"""Curvature that spans many orders of magnitude."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from sklearn.covariance import graphical_lasso

import jaxscl
from jaxscl import Loss, losses, prox
from tests.problems import random_classes

X, y = random_classes()
PRICES = 6e5 + 5e4 * (X[:, :3] @ [2.0, -1.0, 0.5] + np.random.default_rng(1).normal(size=60))


def least_absolute_deviations(X):
    """Both robust losses lie within 1 of |r|, and so their optima lie within 1 of this."""
    w, b = cp.Variable(8), cp.Variable()
    objective = cp.norm1(X @ w + b - PRICES / 1e4) / 60 + 0.01 * cp.norm1(w)
    return 1e4 * cp.Problem(cp.Minimize(objective)).solve("CLARABEL")


@pytest.mark.parametrize("family", [losses.log_cosh, losses.pseudo_huber])
@pytest.mark.crossed("family")
@pytest.mark.slow
def test_robust_losses_on_house_prices(family):
    for data in (X, (X + 5) * np.geomspace(1, 1e3, 8)):
        solution = jaxscl.minimize(family(data, PRICES, intercept=True), prox.l1(0.01))
        assert solution.value == pytest.approx(least_absolute_deviations(data), abs=1)


@pytest.mark.slow
def test_a_robust_loss_of_the_users_own_on_house_prices():
    def loss(w):
        return jnp.hypot(1, X @ w[:-1] + w[-1] - PRICES).mean()

    solution = jaxscl.minimize(loss, prox.l1([0.01] * 8 + [0]), jnp.zeros(9))
    assert solution.value == pytest.approx(least_absolute_deviations(X), abs=1)


@pytest.mark.has_nan
@pytest.mark.parametrize("solver", [jaxscl.prox_gradient, jaxscl.minimize])
@pytest.mark.parametrize("y_log", [xlogy, lambda y, mean: y * jnp.log(mean)])
def test_deconvolution_with_zero_counts(solver, y_log):
    distance = np.subtract.outer(np.arange(80), np.arange(80))
    blur = np.exp(-(distance**2) / 8) * (abs(distance) <= 4)
    counts = np.random.default_rng(0).poisson(blur[:, [15, 40, 46]] @ [60, 30, 40]) * 1.0
    x, seen = cp.Variable(80, nonneg=True), counts > 0
    best = cp.Problem(cp.Minimize(cp.sum(blur @ x) - counts[seen] @ cp.log(blur[seen] @ x)))

    def loss(x):
        return jnp.sum(blur @ x - y_log(counts, blur @ x))

    solution = solver(loss, prox.nonnegative(), jnp.ones(80))
    assert solution.value == pytest.approx(best.solve("CLARABEL"), rel=1e-7)


@pytest.mark.has_nan
@pytest.mark.parametrize("solver", [jaxscl.prox_gradient, jaxscl.minimize])
@pytest.mark.slow
def test_graphical_lasso(solver):
    covariance = np.cov(np.cumsum(X, axis=1).T)

    def loss(precision):
        factor = jnp.linalg.cholesky((precision + precision.T) / 2)
        return jnp.sum(covariance * precision) - 2 * jnp.log(jnp.diag(factor)).sum()

    solution = solver(loss, prox.l1(0.1 * (1 - np.eye(8))), jnp.eye(8))
    expected = graphical_lasso(covariance, 0.1, tol=1e-10, enet_tol=1e-12, max_iter=1000)[1]
    np.testing.assert_allclose(solution.x, expected, atol=1e-4)


@pytest.mark.has_nan
@pytest.mark.slow
def test_the_dual_of_transport_with_little_entropy():
    sources, sinks = np.random.default_rng(0).random((2, 20, 2))
    cost = np.sum((sources[:, None] - sinks[None]) ** 2, axis=-1)

    def plan(prices):
        return jnp.exp((prices[0][:, None] + prices[1][None] - cost) / 1e-4)

    def dual(prices):
        return 1e-4 * plan(prices).sum() - prices.sum() / 20

    solution = jaxscl.prox_newton(Loss(dual), None, jnp.zeros((2, 20)))
    for axis in (0, 1):
        np.testing.assert_allclose(jax.jit(plan)(solution.x).sum(axis), 1 / 20, rtol=1e-4)
