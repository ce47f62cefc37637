"""Quantile regression and the hinge, against scikit-learn and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.svm import SVC

import jaxscl
from jaxscl import losses, minimize, prox
from tests.problems import cvxpy_minimum, finite_differences, random_classes

X, LABELS = random_classes()
RNG = np.random.default_rng(1)
Y, WEIGHTS = X[:, 0] - X[:, 1] + RNG.standard_t(2, 60), RNG.integers(0, 4, 60)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_quantile_regression_on_raw_columns(layout, dtype):
    data, offset = (X * np.geomspace(0.1, 100, 8) + 50).astype(dtype), np.cos(np.arange(60))
    options = {"intercept": True, "sample_weight": WEIGHTS, "offset": offset}
    loss = losses.quantile(layout(data), Y + 1000, q=0.8, **options)
    solution = minimize(loss, prox.l1(0.1))
    best = QuantileRegressor(quantile=0.8, alpha=0.1).fit(data, Y + 1000 - offset, WEIGHTS)
    np.testing.assert_allclose(solution.x.coef, best.coef_, rtol=1e-3 if dtype == "f4" else 1e-8)
    assert 0 < np.count_nonzero(solution.x.coef) < 8
    fit = mean_pinball_loss(Y + 1000 - offset, best.predict(data), sample_weight=WEIGHTS, alpha=0.8)
    assert loss(solution.x) == pytest.approx(fit, rel=1e-4)
    assert solution.value == pytest.approx(fit + 0.1 * np.abs(best.coef_).sum(), rel=1e-4)


def test_the_hinge_with_a_ridge_is_a_support_vector_machine():
    solution = jaxscl.prox_newton(losses.hinge(X, LABELS > 0, intercept=True), prox.ridge(1 / 120))
    best = SVC(C=2, kernel="linear", tol=1e-10).fit(X, LABELS)
    np.testing.assert_allclose(
        np.append(*solution.x), np.append(best.coef_, best.intercept_), atol=1e-5
    )


@pytest.mark.slow
def test_derivatives_in_the_level_the_targets_and_the_data():
    def solve(theta):
        loss = losses.quantile(X + theta[1] * X**2, Y * theta[2], q=theta[0], intercept=True)
        solution = minimize(loss, prox.elastic_net(theta[3], 0.2))
        return jnp.hstack([*solution.x, solution.value])

    both = jax.jit(jax.jacrev(lambda theta: (solve(theta),) * 2, has_aux=True))
    theta = np.array([0.31, 0.1, 1.0, 0.3])
    expected = finite_differences(lambda theta: both(theta)[1], theta, 1e-6)
    np.testing.assert_allclose(both(theta)[0], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", ["hinge", "quantile"])
@pytest.mark.crossed("kind")
@pytest.mark.slow
def test_lambda_max_where_many_rows_lie_on_their_kink(kind):
    targets = LABELS if kind == "hinge" else np.round(Y)
    loss = getattr(losses, kind)(X, targets, intercept=True)
    # The least pull of any subgradient at the null fit.
    null, u = np.sign(LABELS.sum()) if kind == "hinge" else np.median(targets), cp.Variable(60)
    low, high = (-1.0 * (targets > 0), 1.0 * (targets < 0)) if kind == "hinge" else (-0.5, 0.5)
    limits = [u >= np.where(null > targets, high, low), u <= np.where(null < targets, low, high)]
    expected = cvxpy_minimum(cp.norm_inf(u @ X) / 60, [*limits, cp.sum(u) == 0])
    found = jaxscl.lambda_max(loss, lambda s: prox.elastic_net(2 * s, 0.5))
    assert found == pytest.approx(expected, rel=1e-6)
    path = jaxscl.path(loss, prox.l1, found * np.array([1, 0.99]))
    assert np.any(path.x.coef != 0, axis=1).tolist() == [False, True]


@pytest.mark.slow
def test_lambda_max_has_a_derivative():
    def largest(theta):
        return jaxscl.lambda_max(
            losses.quantile(X + theta[1] * X**2, Y, q=theta[0], intercept=True)
        )

    both, theta = jax.jit(jax.value_and_grad(largest)), np.array([0.31, 0.1])
    np.testing.assert_allclose(
        both(theta)[1], finite_differences(lambda t: both(t)[0], theta), 1e-4
    )


@pytest.mark.slow
def test_folds_are_scored_by_the_pinball_loss():
    train, strengths = np.arange(60) % 4 > 0, [0.1, 0.01]
    loss = losses.quantile(X, Y, q=0.3, intercept=True)
    result = jaxscl.cross_validate(loss, prox.l1, strengths, folds=[(train, ~train)])
    fits = (QuantileRegressor(quantile=0.3, alpha=s).fit(X[train], Y[train]) for s in strengths)
    scores = [mean_pinball_loss(Y[~train], fit.predict(X[~train]), alpha=0.3) for fit in fits]
    np.testing.assert_allclose(result.scores[0], scores, rtol=1e-8)


HINGE = losses.hinge(X, LABELS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxscl.prox_gradient(HINGE), "need `minimize` or `prox_newton`"),
        (lambda: jaxscl.prox_quasi_newton(HINGE), "need `minimize` or `prox_newton`"),
        (lambda: minimize(HINGE, step="paper"), 'step="auto"'),
        (lambda: minimize(HINGE, prox.group_lasso(1.0)), "a `prox` made of"),
        (lambda: HINGE + losses.squared(X, Y), "cannot be added"),
        (lambda: jaxscl.diagnostics.duality_gap(HINGE, None, X[0]), "a smooth sum"),
        (lambda: losses.quantile(X, Y, q=1), "`q` must be above 0"),
        (lambda: losses.quantile(X, Y, q=[0.1, 0.9]), "`q` has shape"),
        (lambda: losses.hinge(X, Y), "`y` must be labels"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
