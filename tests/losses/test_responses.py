"""Several responses at once."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.linear_model import MultiTaskLasso

import jaxscl
from jaxscl import losses, prox
from tests.problems import cvxpy_minimum

_rng = np.random.default_rng(0)
WIDE = _rng.normal(size=(30, 80)) * (_rng.random((30, 80)) < 0.5)
X, WEIGHTS, OFFSET = WIDE[:, :4], _rng.integers(0, 3, 30) * 1.0, _rng.normal(size=30) / 3
Y = WIDE[:, :3] @ _rng.normal(size=(3, 3)) + _rng.normal(size=(30, 3)) + np.array([0, 5, -50])
COUNTS = 1.0 + _rng.poisson(3, (30, 3))


def tasks(strength):
    return prox.group_lasso(strength, axis=1)


@pytest.mark.parametrize("data", [X, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_the_multi_task_lasso_is_scikit_learns(data, layout):
    loss = losses.squared(layout(data), Y, intercept=True)
    solution, wanted = (
        jaxscl.minimize(loss, tasks(0.2)),
        MultiTaskLasso(0.2, tol=1e-12).fit(data, Y),
    )
    np.testing.assert_allclose(solution.x.coef, wanted.coef_.T, atol=1e-5)
    np.testing.assert_allclose(solution.x.intercept, wanted.intercept_, atol=1e-5)
    np.testing.assert_array_equal(solution.x.coef == 0, wanted.coef_.T == 0)
    assert data is X or "a working set" in jaxscl.diagnostics.explain(loss, tasks(0.2))


def test_a_population_of_neurons_is_that_of_statsmodels():
    loss = losses.poisson(X, COUNTS, intercept=True, sample_weight=WEIGHTS, offset=OFFSET)
    found = jaxscl.minimize(pickle.loads(pickle.dumps(loss)), tol=1e-10).x
    options = {"offset": OFFSET, "freq_weights": WEIGHTS}
    fits = (
        sm.GLM(y, np.c_[X, np.ones(30)], sm.families.Poisson(), **options).fit() for y in COUNTS.T
    )
    np.testing.assert_allclose(np.vstack(found).T, [fit.params for fit in fits], atol=1e-7)
    assert repr(loss) == "Poisson(30 × 4, responses=3, intercept=True)"


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_groups_of_weighted_counts_on_a_list(dtype):
    factors = np.r_[0, np.inf, np.ones(78)]
    loss = losses.poisson(WIDE.astype(dtype), COUNTS, intercept=True, sample_weight=WEIGHTS)
    solution = jaxscl.minimize(loss, prox.group_lasso(0.3, axis=1, weights=factors))
    W, b = cp.Variable((80, 3)), cp.Variable((1, 3))
    z = WIDE @ W + np.ones((30, 1)) @ b
    fit = cp.sum(WEIGHTS @ (cp.exp(z) - cp.multiply(COUNTS, z))) / WEIGHTS.sum()
    best = cvxpy_minimum(fit + 0.3 * cp.sum(cp.norm(W[2:], axis=1)), [W[1] == 0])
    np.testing.assert_allclose(solution.value, best, rtol=1e-7 if dtype == "f8" else 1e-5)
    np.testing.assert_array_equal(solution.x.coef == 0, abs(W.value) < 1e-6)


@pytest.mark.has_nan
def test_a_response_with_huge_counts_sets_no_scale_for_the_others():
    loss = losses.poisson(X, COUNTS * np.array([1, 1e6, 1]), intercept=True)
    solution = jaxscl.minimize(loss, history=True, max_steps=50)
    alone = sm.GLM(COUNTS[:, 0], np.c_[X, np.ones(30)], sm.families.Poisson()).fit().params
    np.testing.assert_allclose(np.vstack(solution.x)[:, 0], alone, atol=1e-6)
    values = solution.history.value
    assert np.isfinite(values).sum() == solution.num_steps
    assert np.nanmin(values) == pytest.approx(float(solution.value), rel=1e-6)
    assert solution.value == pytest.approx(float(loss(solution.x)), rel=1e-12)


def own(X, y, **options):
    return losses.linear_model(lambda z, y: jnp.cosh(z - y), X, y, **options)


FAMILIES = "squared gamma negative_binomial tweedie log_cosh pseudo_huber"


@pytest.mark.parametrize("build", [own, *(getattr(losses, name) for name in FAMILIES.split())])
@pytest.mark.slow
def test_with_l1_each_response_is_fitted_alone(build):
    offsets = np.outer(OFFSET, [1, 0, -1])

    def fit(y, offset):
        loss = build(X, y, intercept=True, sample_weight=WEIGHTS, offset=offset)
        solution = jaxscl.minimize(loss, prox.l1(0.02))
        return jnp.append(solution.x.coef, solution.x.intercept), solution.value

    found, value = fit(COUNTS, offsets)
    wanted, values = zip(*map(fit, COUNTS.T, offsets.T), strict=True)
    np.testing.assert_allclose(found, np.ravel(wanted, "F"), atol=1e-5)
    np.testing.assert_allclose(value, sum(values), rtol=1e-8)


@pytest.mark.slow
def test_tuning_derivatives_and_the_gap_take_several_responses():
    loss, train = losses.squared(X, Y, intercept=True), np.arange(30) < 20
    largest = np.linalg.norm(X.T @ (Y - Y.mean(0)), axis=1).max() / 30
    np.testing.assert_allclose(jaxscl.lambda_max(loss, tasks), largest)
    errors = MultiTaskLasso(0.2, tol=1e-12).fit(X[train], Y[train]).predict(X[~train]) - Y[~train]
    result = jaxscl.cross_validate(loss, tasks, [0.2], folds=[(train, ~train)])
    np.testing.assert_allclose(result.scores, np.sum(errors**2) / 20, rtol=1e-6)
    solution = jaxscl.minimize(loss, tasks(0.2))
    assert 0 <= jaxscl.diagnostics.duality_gap(loss, tasks(0.2), solution.x) < 1e-5
    slopes = jax.grad(lambda Y: jaxscl.minimize(losses.squared(X, Y)).x[0, 1])(Y)
    np.testing.assert_allclose(slopes, np.outer(np.linalg.pinv(X)[0], [0, 1, 0]), atol=1e-8)


@pytest.mark.slow
def test_each_response_has_its_own_origin_in_float32():
    with jax.enable_x64(False):
        found = jaxscl.minimize(losses.squared(X, Y + np.array([1e8, 0, -1e6]), intercept=True)).x
    np.testing.assert_allclose(
        found.coef, np.linalg.lstsq(np.c_[X, np.ones(30)], Y)[0][:4], atol=1e-3
    )


def test_a_family_with_one_response_names_the_shape():
    for build in losses.logistic, losses.quantile:
        with pytest.raises(
            ValueError, match=r"`y` has shape \(30, 3\), but it needs shape \(30,\)"
        ):
            build(X, Y > 0)
    assert losses.squared(X, Y[:, :1])._zeros().shape == (4,)
