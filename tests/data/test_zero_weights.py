"""A row with no weight changes no result, whatever it holds, but has a derivative in its weight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxscl
from jaxscl import losses, prox

_rng = np.random.default_rng(0)
X = _rng.normal(size=(40, 3))
y = X @ [2, -1, 0] + _rng.normal(size=40)
USED = np.arange(40) % 5 > 2


def masked(data, targets):
    def loss(v):
        return jnp.sum(jnp.where(USED, data @ v[:3] + v[3] - targets, 0) ** 2)

    return jaxscl.minimize(loss, None, np.zeros(4, np.float32))


def built_in(data, targets, weights=USED):
    return jaxscl.minimize(losses.squared(data, targets, intercept=True, sample_weight=weights))


FITS = {
    "dense": built_in,
    "sparse": lambda data, targets: built_in(scipy.sparse.csr_array(data), targets),
    "traced": lambda data, targets: jax.jit(built_in)(data, targets, USED),
    "own": masked,
}


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.slow
def test_a_placeholder_costs_no_digits(fit):
    cases = [(0, 99999999), (3, -999)] + [(1e4, 1)] * (fit in ("dense", "sparse"))
    cases += [(3, 1e15)] * (fit != "sparse")
    for origin, filler in cases:
        data = np.where(USED[:, None], X + origin, filler).astype(np.float32)
        targets = np.where(USED, y, filler).astype(np.float32)
        with jax.enable_x64(False):
            solution = FITS[fit](data, targets).raise_if_failed()
        wanted = np.linalg.lstsq(np.c_[data[USED] - origin, np.ones(16)], targets[USED])[0]
        coef = np.hstack(jax.tree.leaves(solution.x))[:3]
        np.testing.assert_allclose(coef, wanted[:3], atol=1e-3, err_msg=str(filler))


TIMES, EVENTS, COUNTS = _rng.random(40), np.arange(40) % 3 > 0, _rng.poisson(2, 40)
MODELS = {
    "squared": lambda s: losses.squared(X, y, intercept=True, sample_weight=s),
    "poisson": lambda s: losses.poisson(X, COUNTS, sample_weight=s),
    "multinomial": lambda s: losses.multinomial(X, COUNTS % 3, sample_weight=s),
    "cox": lambda s: losses.cox(X, TIMES, EVENTS, sample_weight=s),
    "own": lambda s: losses.linear_model(lambda z, y: jnp.cosh(z - y), X, y, sample_weight=s),
    "quantile": lambda s: losses.quantile(X, y, sample_weight=s),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.crossed("model")
@pytest.mark.slow
def test_the_derivative_in_a_weight_of_zero_is_the_one_sided_one(model):
    def fit(weights):
        solution = jaxscl.minimize(MODELS[model](weights), prox.ridge(0.5), tol=1e-12)
        return jax.tree.leaves(solution.x)[0].ravel()[0] + solution.value

    weights = np.where(np.arange(40) < 6, 0.0, 1.0)
    both = jax.jit(jax.value_and_grad(fit))
    value, slopes = both(weights)
    wanted = [(both(weights + step)[0] - value) / 1e-6 for step in 1e-6 * np.eye(40)[:8]]
    np.testing.assert_allclose(slopes[:8], wanted, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("build", [losses.poisson, lambda *a, **k: losses.cox(*a, EVENTS, **k)])
def test_a_row_that_would_overflow_is_left_out(build):
    wild = build(np.where(USED[:, None], X, 1e4), COUNTS, sample_weight=USED)
    tame = build(X, COUNTS, sample_weight=USED)
    found, wanted = (jax.jit(jax.value_and_grad(loss))(np.ones(3)) for loss in (wild, tame))
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted))


def test_weighted_least_squares_in_a_sum_is_still_a_quadratic():
    loss = 2 * losses.squared(X, y, sample_weight=USED)
    assert jaxscl.diagnostics.explain(loss, prox.l1(0.1)).startswith("Found: a quadratic")
