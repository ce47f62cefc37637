"""The regression estimators keep scikit-learn's conventions, on data as people hold them."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.stats import nbinom
from sklearn.linear_model import Lasso
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import KFold

from jaxscl import losses
from jaxscl.sklearn.deviance import explained
from jaxscl.sklearn.regressors import SparseGLM, SparseGLMCV

_rng = np.random.default_rng(0)
X, WEIGHTS = _rng.normal(size=(120, 4)), _rng.random(120)
COUNTS, Z = _rng.poisson(np.exp(0.8 * X[:, 0])) * 1.0, 0.7 * X[:, 0]


def test_the_score_is_the_share_of_the_deviance_explained():
    model = SparseGLM("poisson").fit(X, COUNTS)
    wanted = d2_tweedie_score(COUNTS, model.predict(X), sample_weight=WEIGHTS, power=1)
    assert model.score(X, COUNTS, WEIGHTS) == pytest.approx(wanted)
    for family, y, power in (("gamma", COUNTS + 1, 2), ("tweedie", COUNTS, 1.5)):
        wanted = d2_tweedie_score(y, np.exp(Z), power=power)
        assert explained(family, Z, y, None) == pytest.approx(wanted)
    fit, null, best = (
        nbinom.logpmf(COUNTS, 2, 2 / (2 + mean)).sum()
        for mean in (np.exp(Z), COUNTS.mean(), COUNTS)
    )
    found = explained("negative_binomial", Z, COUNTS, None, dispersion=0.5)
    assert found == pytest.approx((fit - null) / (best - null))


@pytest.mark.parametrize("family", ["log_cosh", "pseudo_huber"])
def test_a_robust_score_is_against_the_best_constant(family):
    loss = getattr(losses, family)(np.c_[Z, np.ones(120)], COUNTS, delta=0.5)
    null = min(loss(np.array([0, level])) for level in np.linspace(0.5, 1.5, 101))
    wanted = float(1 - loss(np.array([1.0, 0])) / null)
    assert explained(family, Z, COUNTS, None, delta=0.5) == pytest.approx(wanted, abs=1e-4)


def test_an_alpha_for_each_feature():
    alpha = np.linspace(0.01, 0.1, 4)
    wanted = Lasso(1.0, tol=1e-12).fit(X / alpha, COUNTS).coef_ / alpha
    np.testing.assert_allclose(
        SparseGLM("squared", alpha=alpha).fit(X, COUNTS).coef_, wanted, atol=1e-6
    )
    with pytest.raises(ValueError, match=r"`alpha` has shape \(3,\).*\(4,\)"):
        SparseGLM("squared", alpha=alpha[:3]).fit(X, COUNTS)


def test_a_split_that_trains_on_zeros_alone_is_left_out():
    y, rows = COUNTS * (np.arange(120) >= 20), np.arange(120)
    splits = [(rows[:20], rows[20:60]), (rows[:60], rows[60:])]
    both, last = (SparseGLMCV(alphas=[3, 0.1], cv=cv).fit(X, y) for cv in (splits, splits[1:]))
    assert np.isnan(both.scores_[0]).all() and both.alpha_ == last.alpha_ == 0.1
    with pytest.raises(ValueError, match="No split of `cv` trains on a target above zero"):
        SparseGLMCV(alphas=[3, 0.1], cv=splits[:1]).fit(X, y)


@pytest.mark.slow
def test_with_no_intercept_the_grid_reaches_past_a_year():
    data, y = np.c_[X, 2020 + COUNTS], 50 + X[:, 1] + 0.1 * WEIGHTS
    model = SparseGLMCV("squared", fit_intercept=False).fit(data, y)
    assert model.coef_[1] == pytest.approx(1, abs=0.05)


def test_a_splitter_gets_the_weights_that_it_asks_for():
    class Asking(KFold):
        __metadata_request__split = {"sample_weight": True}  # noqa: RUF012

        def split(self, X, y=None, groups=None, sample_weight=None):
            raise LookupError(sample_weight.sum())

    with sklearn.config_context(enable_metadata_routing=True), pytest.raises(LookupError) as seen:
        SparseGLMCV(cv=Asking()).fit(X, COUNTS, sample_weight=WEIGHTS)
    assert seen.value.args == (WEIGHTS.sum(),)


def test_times_are_refused_by_name():
    days = pd.DataFrame({"day": pd.date_range("2021-01-01", periods=120)}).shift()
    for data, y in ((days, COUNTS), (days.to_numpy(), COUNTS), (X, days["day"].diff())):
        with pytest.raises(TypeError, match="dates or durations"):
            SparseGLM("squared").fit(data, y)
