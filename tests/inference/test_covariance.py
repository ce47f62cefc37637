"""Standard errors are statsmodels', in float32 and beside a calendar year."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxscl
from jaxscl import LinearParams, losses
from tests.policies import (
    ALL_LEVELS,
    CLAIMS,
    CLUSTERS,
    FAMILIES,
    KINDS,
    OFFSET,
    WEIGHTS,
    N,
    X,
    peer,
)

WITH_ONES = np.c_[X, np.ones(N)]
AMOUNTS = FAMILIES["squared"][0]


def errors(*arguments, **options):
    return np.sqrt(np.diag(jaxscl.covariance(*arguments, **options)))


def params(flat):
    return LinearParams(jnp.asarray(flat[:-1]), jnp.asarray(flat[-1]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.crossed("kind")
def test_a_built_in_loss_in_float32(family, kind):
    wanted = peer(family, kind)
    with jax.enable_x64(False):
        loss = getattr(losses, family)(X, FAMILIES[family][0], intercept=True, offset=OFFSET)
        found = jaxscl.covariance(loss / 2 + 1, params(wanted.params), **KINDS[kind][0])
    units = np.outer(wanted.bse, wanted.bse)
    assert found.dtype == np.float32
    assert_allclose(found / units, wanted.cov_params() / units, atol=1e-3)


def poisson_terms(w):
    z = WITH_ONES @ w + OFFSET
    return jnp.exp(z) - CLAIMS * z


def without_a_matrix(w):
    z = sum(w[i] * column for i, column in enumerate(WITH_ONES.T)) + OFFSET
    return -jnp.mean(jax.scipy.stats.poisson.logpmf(CLAIMS, jnp.exp(z)))


def residuals(w):
    return WITH_ONES @ w + OFFSET - AMOUNTS


SPELLINGS = {
    "mean": ("poisson", lambda w: poisson_terms(w).mean()),
    "two sums": ("poisson", lambda w: jnp.exp(z := WITH_ONES @ w + OFFSET).sum() - CLAIMS @ z),
    "no matrix": ("poisson", without_a_matrix),
    "built in": ("poisson", lambda w: losses.poisson(WITH_ONES, CLAIMS, offset=OFFSET)(w)),
    "squares": ("squared", lambda w: 3 * jnp.mean(residuals(w) ** 2)),
    "dot": ("squared", lambda w: (r := residuals(w)) @ r / 2),
    "norm": ("squared", lambda w: jnp.linalg.norm(residuals(w)) ** 2),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.crossed("kind")
def test_your_own_loss_in_float32(spelling, kind):
    family, loss = SPELLINGS[spelling]
    wanted = peer(family, kind)
    with jax.enable_x64(False):
        found = errors(loss, jnp.asarray(wanted.params), **KINDS[kind][0])
    assert_allclose(found, wanted.bse, rtol=3e-3)


@pytest.mark.has_nan
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ["gamma", "poisson"])
@pytest.mark.crossed("family", "kind")
def test_under_vmap_whole_weights_are_repeats_and_a_lost_level_is_nan(family, kind):
    (y, distribution), rows = FAMILIES[family], np.repeat(np.arange(N), WEIGHTS)
    options = {
        **KINDS[kind][1],
        "cov_kwds": {"groups": CLUSTERS[rows]} if kind == "clusters" else None,
    }
    wanted = sm.GLM(y[rows], WITH_ONES[rows], distribution).fit(tol=1e-13, **options)

    def of(weights):
        loss = getattr(losses, family)(X, y, intercept=True, sample_weight=weights)
        return jaxscl.covariance(loss, params(wanted.params), **KINDS[kind][0])

    found = jax.vmap(of)(np.stack([WEIGHTS, WEIGHTS * (1 - X[:, 1])]))
    assert_allclose(np.sqrt(np.diag(found[0])), wanted.bse, rtol=1e-6)
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize("kind", ["model", "robust"])
@pytest.mark.crossed("kind")
def test_with_other_weights_each_row_is_one_observation(kind):
    weights = np.exp(OFFSET) / N
    wanted = sm.WLS(AMOUNTS, WITH_ONES, weights).fit(**KINDS[kind][1])
    loss = losses.squared(scipy.sparse.csr_array(X), AMOUNTS, intercept=True, sample_weight=weights)
    assert_allclose(errors(loss, params(wanted.params), kind=kind), wanted.bse, rtol=1e-6)


@pytest.mark.slow
def test_responses_row_losses_and_cox():
    fits = [sm.OLS(y, WITH_ONES).fit() for y in (AMOUNTS, CLAIMS)]
    loss = losses.squared(X, np.c_[AMOUNTS, CLAIMS], intercept=True)
    found = errors(loss, params(np.column_stack([fit.params for fit in fits])))
    assert_allclose(found.reshape(-1, 2).T, [fit.bse for fit in fits], rtol=1e-6)

    loss = losses.linear_model(lambda z, y: (z - y) ** 2, X, AMOUNTS, intercept=True)
    assert_allclose(errors(loss, params(fits[0].params)), fits[0].bse, rtol=1e-6)
    loss = losses.pseudo_huber(X, AMOUNTS, intercept=True, delta=1e5)
    assert_allclose(errors(loss, params(fits[0].params)), fits[0].bse, rtol=1e-6)

    time, event = FAMILIES["gamma"][0], CLAIMS > 0
    wanted = sm.PHReg(time, X - X.mean(0), event).fit()
    assert_allclose(errors(losses.cox(X, time, event), wanted.params), wanted.bse, rtol=1e-6)


@pytest.mark.has_nan
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("is_own", [False, True])
def test_collinear_columns_are_named(is_own, dtype):
    cases = {
        r"x\[1\], x\[2\], x\[3\], x\[6\]": np.c_[ALL_LEVELS[:, :5], X[:, 5], np.ones(N)],
        r"x\[3\], x\[5\]": np.c_[X[:, :5], X[:, 3] * 0.37, np.ones(N)],
        r"x\[5\]": np.c_[X[:, :5], np.zeros(N), np.ones(N)],
    }
    for names, A in cases.items():
        with jax.enable_x64(dtype == np.float64), pytest.raises(ValueError, match=f": {names}\\. "):
            own = jaxscl.Loss(lambda w, A: jnp.mean(jnp.exp(A @ w) - CLAIMS * (A @ w)), args=(A,))
            jaxscl.covariance(own if is_own else losses.poisson(A, CLAIMS), jnp.zeros(7))


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda w: jnp.exp(WITH_ONES @ w).sum() - CLAIMS @ WITH_ONES @ w, "a linear term"),
        (lambda w: jnp.log(jnp.sum(residuals(w) ** 2)), "no sum over more rows"),
        (lambda w: poisson_terms(w).sum() + jnp.exp(WITH_ONES[:50] @ w).sum(), "into no sum"),
        (lambda w: jnp.log(jnp.cumsum(jnp.exp(WITH_ONES @ w))).sum(), "`cumsum`.* mixes its rows"),
        (lambda w: jnp.sum((residuals(w) - residuals(w).mean()) ** 2), "mixes its rows"),
        (losses.quantile(WITH_ONES, AMOUNTS), "Bootstrap"),
    ],
)
def test_a_loss_that_is_no_sum_over_rows_is_refused(loss, cause):
    with pytest.raises(TypeError, match=cause):
        jaxscl.covariance(loss, np.zeros(7), kind="robust")


@pytest.mark.has_nan
def test_bad_arguments_are_named():
    loss, x = losses.poisson(WITH_ONES, CLAIMS), np.zeros(7)
    for options, cause in [
        ({"kind": "HC0"}, "`kind` must"),
        ({"clusters": CLUSTERS[1:]}, "`clusters` has shape"),
        ({"clusters": [None] + ["a"] * (N - 1)}, "`clusters` must be labels"),
        ({"clusters": 0 * CLUSTERS}, "at least two"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jaxscl.covariance(loss, x, **options)
    with pytest.raises(ValueError, match="another factor"):
        jaxscl.covariance(lambda w: 0.3 * poisson_terms(w).sum(), x)
