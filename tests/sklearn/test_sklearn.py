"""The estimators behave as scikit-learn's do."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import ElasticNet, Lasso, LassoCV, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxscl.sklearn import compression
from jaxscl.sklearn.classifiers import SparseLogisticRegression, SparseLogisticRegressionCV
from jaxscl.sklearn.regressors import SparseGLM, SparseGLMCV
from tests.problems import cancer, random_classes

X, y = random_classes()
every_estimator = pytest.mark.parametrize(
    "kind", [SparseLogisticRegression, SparseLogisticRegressionCV, SparseGLM, SparseGLMCV]
)


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


@every_estimator
@pytest.mark.slow
def test_check_estimator(kind):
    check_estimator(kind())


@every_estimator
@pytest.mark.slow
def test_in_a_pipeline_under_grid_search(kind):
    grid = {f"{kind.__name__.lower()}__fit_intercept": [True]}
    search = GridSearchCV(make_pipeline(StandardScaler(), kind()), grid, cv=2, error_score="raise")
    search.fit(X, (y > 0).astype(int))
    predictions = pickle.loads(pickle.dumps(search)).predict(X)
    assert np.mean((predictions > 0.5) == (y > 0)) > 0.75


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_objectives_match_scikit_learn_on_raw_data():
    X, y = cancer(scaled=False)
    theirs = LogisticRegression(C=1 / (0.05 * len(y)), solver="newton-cholesky", tol=1e-12)
    ours = SparseLogisticRegression(0.05, l1_ratio=0.0)
    a, b = (
        log_loss(y, m.fit(X, y).predict_proba(X)) + 0.025 * (m.coef_**2).sum()
        for m in (theirs, ours)
    )
    assert b == pytest.approx(a, rel=1e-9)
    assert (ours.coef_.shape, ours.intercept_.shape) == (
        theirs.coef_.shape,
        theirs.intercept_.shape,
    )

    theirs = ElasticNet(0.01, l1_ratio=1.0, tol=1e-12, max_iter=10**6, precompute=True)
    ours = SparseGLM("squared", alpha=0.01)
    a, b = (
        np.mean((m.fit(X, y).predict(X) - y) ** 2) / 2 + 0.01 * np.abs(m.coef_).sum()
        for m in (theirs, ours)
    )
    assert b == pytest.approx(a, rel=1e-9)


def test_failures_and_bad_input():
    with pytest.warns(ConvergenceWarning, match="UNBOUNDED"):
        SparseLogisticRegression(0.0).fit(X, X[:, 0] > 0)
    with pytest.raises(ValueError, match="`cv` asks for 61 folds"):
        SparseLogisticRegressionCV(cv=61).fit(X, y)
    with pytest.raises(ValueError, match=r"`cv` must be .* indices into the 60 rows"):
        SparseLogisticRegressionCV(cv=[([0, 1], [60])]).fit(X, y)
    with pytest.raises(TypeError, match="`groups`, but `cv` is no splitter"):
        SparseLogisticRegressionCV().fit(X, y, groups=np.arange(60))
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    with pytest.raises(ValueError, match="feature names"):
        SparseLogisticRegression().fit(frame, y).predict(frame.rename(columns={"a": "z"}))


@every_estimator
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_masked_entries_are_not_fitted(kind, name):
    data = {"X": X, "y": y + 2, "sample_weight": np.arange(60.0)}
    data[name] = np.ma.masked_equal(data[name], data[name].max())
    with pytest.raises(ValueError, match=f"`{name}` has masked entries"):
        kind().fit(**data)


def test_masked_entries_are_not_predicted_from():
    model = SparseLogisticRegression().fit(np.ma.masked_invalid(X), y)  # which hides nothing
    with pytest.raises(ValueError, match="`X` has masked entries"):
        model.predict(np.ma.masked_greater(X, 2))


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
@pytest.mark.slow
def test_the_default_grid_holds_the_best_alpha_in_any_units(l1_ratio):
    def best_score(X, alphas):
        model = SparseLogisticRegressionCV(alphas, l1_ratio=l1_ratio).fit(X, y)
        assert model.scores_.shape == (5, len(model.alphas_))
        assert (np.diff(model.alphas_) < 0).all()
        return np.nanmin(model.scores_.mean(0))

    loud_noise = 1e6 * np.random.default_rng(1).normal(size=(60, 1))
    wide = np.geomspace(3, 1e-3, 30)
    for unit in (1.0, 1e-6, 1e8):
        alphas = wide * unit ** (2 - l1_ratio)
        assert best_score(unit * X, 30) < 1.01 * best_score(unit * X, alphas)
    assert best_score(np.c_[X, loud_noise], 30) < 1.01 * best_score(np.c_[X, loud_noise], wide)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_the_grid_stops_growing_on_separable_data():
    model = SparseLogisticRegressionCV().fit(X + 3 * y[:, None], y)
    assert model.scores_.mean(0).min() < 0.01
    assert len(model.alphas_) <= 90


def test_groups_and_masks_give_the_same_folds():
    groups = np.arange(60) // 3
    splits = list(GroupKFold(5).split(X, y, groups))
    expected = SparseLogisticRegressionCV(cv=splits).fit(X, y).scores_
    masks = [[np.isin(np.arange(60), part) for part in split] for split in splits]
    for cv in (masks, [(train - 60, test - 60) for train, test in splits]):
        np.testing.assert_array_equal(SparseLogisticRegressionCV(cv=cv).fit(X, y).scores_, expected)
    model = SparseLogisticRegressionCV(cv=GroupKFold(5))
    np.testing.assert_array_equal(model.fit(X, y, groups=groups).scores_, expected)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(clone(model)).fit(X, y, groups=groups)
    np.testing.assert_array_equal(pipeline[0].scores_, expected)


@pytest.mark.parametrize("size", [1, 2])
def test_a_class_with_fewer_rows_than_folds(size):
    model = SparseLogisticRegressionCV(cv=5).fit(X, np.arange(60) < size)
    assert len(model.scores_) == 5
    assert np.isfinite(model.scores_).all()


@pytest.mark.slow
def test_a_fold_is_scored_on_the_classes_that_it_trains_on():
    rows, labels = np.arange(60), np.where(np.arange(60) == 0, 2, y > 0)
    splits = [(rows >= 20, rows < 20), (labels == 1, labels != 1)]
    model = SparseLogisticRegressionCV([0.05], cv=splits).fit(X, labels)
    binary = SparseLogisticRegression(0.05).fit(X[20:], labels[20:])
    expected = log_loss(labels[1:20], binary.predict_proba(X[1:20]))
    np.testing.assert_allclose(model.scores_[:, 0], [expected, np.nan], rtol=1e-5)
    assert model.predict_proba(X).shape == (60, 3)


@pytest.mark.parametrize("names", ["abc", "abcd"])
@pytest.mark.slow
def test_a_class_with_no_weight_keeps_its_column(names):
    labels = np.array(list(names))[X[:, : len(names)].argmax(axis=1)]
    is_kept = labels != "b"
    model = SparseLogisticRegression().fit(X, labels, is_kept)
    without = SparseLogisticRegression().fit(X[is_kept], labels[is_kept])
    assert model.classes_.tolist() == list(names)
    assert np.isfinite(model.decision_function(X)).all()
    expected = np.insert(without.predict_proba(X), 1, 0, axis=1)
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-6)
    np.testing.assert_array_equal(model.predict(X), without.predict(X))


def test_fits_in_threads_keep_their_warnings_apart():
    both_inside = threading.Barrier(2, timeout=60)

    class Waiting(SparseLogisticRegression):
        def _solve(self, *arguments):
            both_inside.wait()
            result = super()._solve(*arguments)
            assert warnings.filters is filters
            both_inside.wait()
            return result

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        filters = warnings.filters
        list(pool.map(lambda steps: Waiting(max_steps=steps).fit(X, y), [1, None]))
    assert [warning.category for warning in caught] == [ConvergenceWarning]


def test_select_from_model_keeps_every_coefficient_that_is_not_zero():
    selector = SelectFromModel(SparseLogisticRegression(alpha=0.02)).fit(X, y)
    sizes = np.abs(selector.estimator_.coef_[0])
    np.testing.assert_array_equal(selector.get_support(), sizes > 0)
    assert ((sizes > 0) & (sizes < sizes.mean())).any()
    assert SparseGLM(l1_ratio=0.5).penalty == "elasticnet"


@pytest.mark.parametrize(
    ("name", "value"),
    [("alphas", []), ("alphas", [[0.1]]), ("alphas", [-1, 1]), ("tol", -1), ("tol", "1e-4")],
)
def test_a_bad_search_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        SparseGLMCV("squared", **{name: value}).fit(X, y)


@pytest.mark.parametrize(
    ("size", "cv"),
    [(8, KFold(4)), (8, ShuffleSplit(3, test_size=15, random_state=0)), (40, KFold(4))],
    ids=["compressed", "compressed with overlaps", "wide"],
)
@pytest.mark.crossed("size", "cv")
def test_the_cross_validated_lasso_is_scikit_learns(size, cv, monkeypatch):
    monkeypatch.setattr(compression, "_LEAST_ENTRIES", 0)
    rng, alphas = np.random.default_rng(0), np.geomspace(1, 0.01, 30)
    data, weights = rng.normal(size=(60, size)) + 1e4, 1 + np.arange(60) % 2
    data[:, 5], data[:, 6] = 0.1, data[:, 7]  # a constant column, and a repeated one
    targets = data[:, :3] @ [2, -1, 0.5] + rng.normal(size=60)
    found = SparseGLMCV("squared", alphas=alphas, cv=cv).fit(data, targets, weights)
    wanted = LassoCV(alphas=alphas, cv=cv, tol=1e-12, max_iter=10**5).fit(data, targets, weights)
    np.testing.assert_allclose(2 * found.scores_, wanted.mse_path_.T, rtol=1e-4)
    refit = Lasso(found.alpha_, tol=1e-12, max_iter=10**5).fit(data, targets, weights)
    np.testing.assert_allclose(found.predict(data), refit.predict(data), atol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.slow
def test_a_compressed_search_agrees_with_the_plain_one(intercept, monkeypatch):
    rows, targets = np.arange(60), 5 + X @ np.linspace(-1, 1, 8) + np.sin(np.arange(60))
    weights = (rows >= 10) * (1 + rows % 3)  # so the first fold has nothing to test on
    model = SparseGLMCV("squared", alphas=[0.3, 0.03], cv=KFold(6), fit_intercept=intercept)
    wanted = clone(model).fit(X + 2, targets, weights)
    monkeypatch.setattr(compression, "_LEAST_ENTRIES", 0)
    steps, solve = [], SparseGLMCV._minimize

    def counted(*arguments):
        steps.append(int((solution := solve(*arguments)).num_steps))
        return solution

    monkeypatch.setattr(SparseGLMCV, "_minimize", counted)
    model.fit(X + 2, targets, weights)
    np.testing.assert_allclose(model.scores_, wanted.scores_, rtol=1e-5)
    np.testing.assert_allclose(model.predict(X), wanted.predict(X), atol=1e-6)
    assert np.isnan(model.scores_[0]).all() and steps == [0]


@pytest.mark.slow
def test_a_loose_tolerance_reaches_the_folds():
    targets = X @ np.linspace(-1, 1, 8) + np.sin(np.arange(60))
    tight, loose = (SparseGLMCV("squared", tol=t).fit(X, targets).scores_ for t in (1e-9, 0.1))
    assert 1e-4 < np.abs(loose[:, :30] / tight[:, :30] - 1).max() < 1


@pytest.mark.parametrize("noise", [1.0, 1e-4])
@pytest.mark.slow
def test_the_default_grid_reaches_down_to_the_noise(noise):
    rng = np.random.default_rng(0)
    signal = 1e3 * X @ np.linspace(-1, 1, 8)
    model = SparseGLMCV("squared").fit(X, signal + 1e3 * noise * rng.normal(size=60))
    assert np.std(model.predict(X) - signal) < 1e3 * 0.6 * noise


@pytest.mark.slow
def test_the_cross_validated_poisson_model_is_optimal_by_statsmodels_likelihood():
    counts = np.random.default_rng(0).poisson(np.exp(3 + X[:, 0] / 2))
    model = SparseGLMCV().fit(X, counts)
    peer = sm.GLM(counts, np.c_[X, np.ones(60)], sm.families.Poisson())
    *pulls, of_intercept = peer.score(np.append(model.coef_, model.intercept_)) / 60 / model.alpha_
    np.testing.assert_allclose(
        np.array(pulls)[model.coef_ != 0], np.sign(model.coef_[model.coef_ != 0])
    )
    assert np.abs(pulls).max() < 1 + 1e-7 and abs(of_intercept) < 1e-7
    assert model.alphas_.min() < model.alpha_ < model.alphas_.max()
