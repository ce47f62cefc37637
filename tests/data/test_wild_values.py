"""Extreme units, stand-ins and strengths give the right answer, or an error that names them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

import jaxscl
from jaxscl import losses, prox
from tests.problems import cancer, cvxpy_minimum, l1_logistic_optimum, user_logistic

pytestmark = pytest.mark.has_nan

_rng = np.random.default_rng(0)
X = _rng.normal(size=(40, 3))
y = X @ [1, 2, 3.0] + 0.1 * _rng.normal(size=40)


def unread(data):
    return lambda w: jnp.mean((sum(w[j] * data[:, j] for j in range(3)) - y) ** 2)


@pytest.mark.parametrize("build", [unread, lambda X: losses.quantile(X, y)])
def test_a_faint_column_is_fitted_or_refused(build):
    for unit in (1e-13, 1e-16, 1.6e-19, 1e-24):
        units = np.array([1, unit, 1])
        try:
            with jax.enable_x64(False):
                found = jaxscl.minimize(build((X * units).astype("f4")), None, jnp.zeros(3))
        except ValueError as error:
            assert unit < 1e-14 and "Rescale it" in str(error)
        else:
            np.testing.assert_allclose(found.x * units, [1, 2, 3], atol=0.1)


def test_a_huge_bound_is_no_obstacle():
    G, h, c = np.array([[1.0, 2], [3, 1], [-1, 0], [0, -1]]), np.array([4.0, 6, 0, 0]), -np.ones(2)
    for big in (1e6, 1e10, 1e15, 1e18, 1e20, 1e30):
        for rules in (prox.box(-np.inf, h), prox.box(-big, h)):
            with jax.enable_x64(False):
                penalty = rules.compose(G) + prox.box(-big, big)
                found = jaxscl.minimize(losses.quadratic(np.zeros((2, 2)), c), penalty)
            np.testing.assert_allclose(found.x, linprog(c, G, h).x, atol=1e-4, err_msg=str(big))


def test_a_wild_target_excuses_no_error_from_any_start():
    wild = np.where(np.arange(40) == 0, 99_999_999, y)
    wanted = jaxscl.minimize(losses.quantile(X, wild.clip(max=50), intercept=True)).x.coef
    with jax.enable_x64(False):
        for start in (0.0, wild.mean(), -1e6):
            x0 = jaxscl.LinearParams(jnp.zeros(3), jnp.float32(start))
            found = jaxscl.minimize(losses.quantile(X, wild, intercept=True), None, x0)
            np.testing.assert_allclose(found.x.coef, wanted, atol=1e-4)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_sweep_over_weights_leaves_out_rows_that_no_member_uses(layout):
    weights = np.random.default_rng(1).poisson(1.5, (2, 40)) * (np.arange(40) > 4)
    data, targets = (np.where(np.arange(40) > 4, a.T, 1e20).T.astype("f4") for a in (X, y))

    def fit(weights):
        return jaxscl.minimize(losses.squared(layout(data), targets, sample_weight=weights))

    for roots, x in zip(np.sqrt(weights), jax.vmap(fit)(weights).raise_if_failed().x, strict=True):
        np.testing.assert_allclose(x, np.linalg.lstsq(roots[:, None] * X, roots * y)[0], atol=1e-4)


def test_a_row_with_no_weight_needs_no_valid_target():
    used, labels = np.arange(40) > 4, np.arange(40) % 3
    for build in (losses.poisson, losses.multinomial):
        x = np.ones_like(build(X, labels)._zeros()) * np.arange(3)
        for filler in (np.nan, -999, 1e20):
            loss = build(X, np.where(used, labels, filler), sample_weight=used)
            assert loss(x) == pytest.approx(build(X[used], labels[used])(x))


@pytest.mark.parametrize("solver", [jaxscl.minimize, jaxscl.prox_gradient])
def test_a_covariance_with_unlike_units_and_its_derivative(solver):
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (5, 5)), 1)
    units = np.outer(*[np.geomspace(1, 1e4, 5)] * 2)

    def fit(t):
        target = t * (upper + upper.T) + np.eye(5)
        found = solver(lambda x: jnp.sum((x / units - target) ** 2), prox.psd(), units * np.eye(5))
        return found.x / units

    def clipped(t):
        values, vectors = np.linalg.eigh(t * (upper + upper.T) + np.eye(5))
        return vectors * values.clip(min=0) @ vectors.T

    x, slope = jax.jvp(fit, (1.0,), (1.0,))
    np.testing.assert_allclose(x, clipped(1), atol=1e-6)
    np.testing.assert_allclose(slope, (clipped(1 + 1e-6) - clipped(1 - 1e-6)) / 2e-6, atol=1e-5)


def test_an_image_that_total_variation_makes_constant_is_exactly_so():
    image = np.random.default_rng(0).random((24, 24), "f4")
    for strength in (10.0, 1e6):
        penalty = prox.total_variation(strength, isotropic=True)
        found = jaxscl.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, penalty, 0 * image)
        assert np.ptp(found.x) == 0
        assert found.value == pytest.approx(image.var() * image.size / 2, rel=1e-5)


def test_a_prox_that_the_iteration_cannot_find_is_refused():
    v = np.sin(np.linspace(0, 6, 300)) + 0.3 * np.random.default_rng(0).normal(size=300)
    convex = prox.nonnegative().compose(lambda x: jnp.diff(x, 2))
    with pytest.raises(ValueError, match=r"too slow.*jaxscl\.minimize"):
        convex.prox(v.astype("f4"))
    assert jnp.isnan(jax.jit(convex.prox)(v.astype("f4"))).all()


def test_the_first_order_sweep_converges_on_raw_units():
    (data, signs), strengths = cancer(False), np.geomspace(3e-3, 1e-4, 4)
    with jax.enable_x64(False):
        loss = user_logistic(data, signs)
        sweep = jax.vmap(lambda s: jaxscl.prox_gradient(loss, prox.l1(s), jnp.zeros(30)))(strengths)
    for s, x in zip(strengths, np.asarray(sweep.raise_if_failed().x, float), strict=True):
        value = np.logaddexp(0, -signs * (data @ x)).mean() + s * np.abs(x).sum()
        assert value < l1_logistic_optimum(data, signs, s)[0] * (1 + 1e-4)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_wide_quantile_regression_is_factored_by_its_rows(dtype):
    data, w = np.random.default_rng(0).normal(size=(40, 6000)), cp.Variable(6000)
    found = jaxscl.minimize(losses.quantile(data.astype(dtype), y), prox.l1(0.05))
    wanted = cvxpy_minimum(cp.norm1(data @ w - y) / 80 + 0.05 * cp.norm1(w))
    assert found.value == pytest.approx(wanted, rel=1e-8 if dtype == "f8" else 1e-4)
    assert np.count_nonzero(found.x) <= 40
