"""The estimators behave as scikit-learn's do."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxscl.sklearn import SparseGLM, SparseLogisticRegression, SparseLogisticRegressionCV
from tests.problems import cancer, random_classes

X, y = random_classes()
every_estimator = pytest.mark.parametrize(
    "kind", [SparseLogisticRegression, SparseLogisticRegressionCV, SparseGLM]
)


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


@every_estimator
def test_check_estimator(kind):
    check_estimator(kind())


@every_estimator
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
    with pytest.raises(ValueError, match="class b has only 2 rows"):
        SparseLogisticRegressionCV(cv=3).fit(X, ["a"] * 58 + ["b"] * 2)
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    with pytest.raises(ValueError, match="feature names"):
        SparseLogisticRegression().fit(frame, y).predict(frame.rename(columns={"a": "z"}))
