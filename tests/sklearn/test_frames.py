"""From a frame with categories to a table of coefficients."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNetCV, LogisticRegression
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from jaxscl.sklearn import (
    SparseGLM,
    SparseGLMCV,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
    compression,
    frames,
)
from tests.policies import (
    ALL_LEVELS,
    CLAIMS,
    FAMILIES,
    FRAME,
    KINDS,
    NAMES,
    OFFSET,
    WEIGHTS,
    N,
    X,
    peer,
)

AMOUNTS = FAMILIES["squared"][0]
POLARS = pl.DataFrame({name: list(column) for name, column in FRAME.items()}).with_columns(
    pl.col("region").cast(pl.Categorical),
    pl.col("band").cast(pl.String).cast(pl.Enum(["30", "4", "100", "5"])),
)


def unpenalised(family="poisson", **options):
    if family == "logistic":
        return SparseLogisticRegression(0.0, **options)
    return SparseGLM(family, alpha=0.0, **options)


@pytest.fixture(scope="module")
def fitted():
    return unpenalised().fit(FRAME, CLAIMS, offset=OFFSET)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ["poisson", "gamma", "squared", "logistic"])
@pytest.mark.crossed("kind")
def test_the_summary_is_statsmodels(family, kind):
    y, wanted = FAMILIES[family][0], peer(family, kind)
    model = unpenalised(family).fit(FRAME, y, offset=OFFSET)
    table = model.summary(FRAME, y, offset=OFFSET, **KINDS[kind][0])
    assert list(table.index) == ["intercept", *NAMES] and list(model.coef_names_) == NAMES
    assert list(table) == ["coef", "std_err", "z", "p_value", "lower", "upper"]
    figures = np.c_[wanted.params, wanted.bse, wanted.tvalues, wanted.pvalues, wanted.conf_int()]
    assert_allclose(table, np.roll(figures, 1, axis=0), rtol=1e-5)
    means = (
        model.predict_proba(FRAME, OFFSET)[:, 1]
        if y.dtype == bool
        else model.predict(FRAME, OFFSET)
    )
    assert_allclose(means, wanted.fittedvalues, rtol=1e-6)


@pytest.mark.slow
def test_the_summary_of_several_classes():
    labels = np.array(["a", "b", "c"])[np.minimum(CLAIMS, 2)]
    table = unpenalised("logistic").fit(FRAME, labels).summary(FRAME, labels)
    wanted = sm.MNLogit(labels, sm.add_constant(X)).fit(disp=False)
    assert_allclose(table.coef, wanted.params.T.ravel(), rtol=1e-5)
    assert_allclose(table.std_err, wanted.bse.T.ravel(), rtol=1e-5)
    assert table.index[7] == ("c", "intercept")


@pytest.mark.has_nan
def test_a_summary_that_would_be_wrong_is_not_given(fitted):
    with pytest.raises(ValueError, match="not the optimum for these data"):
        fitted.summary(FRAME, CLAIMS)
    twice = FRAME.assign(cents=100 * FRAME["US$ value"])
    with pytest.raises(ValueError, match=r": US\$ value, cents\. "):
        unpenalised().fit(twice, CLAIMS, offset=OFFSET).summary(twice, CLAIMS, offset=OFFSET)


def test_a_level_with_no_claims_is_named():
    with pytest.warns(ConvergenceWarning, match=r"run off: region\[south\]\."):
        unpenalised().fit(FRAME, CLAIMS * (FRAME.region != "south"), offset=OFFSET)


def test_every_kind_of_frame_gives_one_fit(fitted):
    wanted = fitted.predict(FRAME)
    for frame in (
        POLARS,
        pa.Table.from_pandas(FRAME),
        FRAME.astype({"region": object, "year": "Int64"}).set_index(np.arange(N)[::-1]),
        FRAME.astype({"region": pd.CategoricalDtype(["west", "east", "south", "north"])}),
        FRAME.astype({"band": str, "year": pd.SparseDtype(int)}),
    ):
        assert_allclose(fitted.predict(frame), wanted, rtol=1e-12)
        model = unpenalised().fit(frame, CLAIMS, offset=OFFSET)
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(FRAME), wanted, rtol=1e-7)
    assert list(unpenalised().fit(POLARS, CLAIMS, offset=OFFSET).coef_names_) == NAMES
    assert_allclose(fitted.predict(FRAME.astype({"band": float})[:1]), wanted[:1])
    for frame in (FRAME, POLARS):
        assert_array_equal(fitted.predict(frame[list(frame.columns)[::-1]]), fitted.predict(frame))


@pytest.mark.parametrize(
    ("column", "values", "cause"),
    [
        ("region", ["west", "east"], "did not see: 'east'"),
        ("band", [4, 5], "did not see: '5'"),
        ("region", ["west", None], "missing"),
        ("year", [2020, None], "missing"),
        ("year", [2020.0, np.nan], "missing"),
        ("year", ["2020", "2021"], "held numbers at `fit`"),
        ("year", pd.to_datetime(["2020", "2021"]).date.tolist(), "dates"),
    ],
)
def test_a_bad_column_is_named(fitted, column, values, cause):
    for frame in (
        FRAME[:2].assign(**{column: values}),
        POLARS[:2].with_columns(pl.Series(column, values)),
    ):
        with pytest.raises((ValueError, TypeError), match=f"'{column}'.*{cause}"):
            fitted.predict(frame)


def test_other_input_that_is_refused(fitted):
    for frame, cause in [
        (FRAME.assign(year=pd.Series([1.5] * (N - 1) + ["n/a"])), "'year'.*mixes text and numbers"),
        (FRAME.assign(year=pd.period_range("2020", periods=N, freq="M")), "'year' holds dates"),
        (FRAME.to_numpy(), "text"),
    ]:
        with pytest.raises(TypeError, match=cause):
            unpenalised().fit(frame, CLAIMS)
    with pytest.raises(TypeError, match="must be a frame"):
        fitted.predict(X[:, :4])
    for offset in OFFSET[1:], OFFSET + np.inf:
        with pytest.raises(ValueError, match="`offset`"):
            fitted.predict(FRAME, offset)
    for factors in {"yaer": 0}, {"year": -1}, [1, 2]:
        with pytest.raises(ValueError, match="`penalty_factor`"):
            SparseGLM(penalty_factor=factors).fit(FRAME, CLAIMS)


def test_which_levels_get_a_column():
    def names(weights=None, frame=FRAME[["region", "band"]], alpha=1.0, **options):
        model = SparseGLM(**options)
        model._pose(frame, CLAIMS, weights, None, alpha)
        return " ".join(name[name.index("[") :] for name in model.coef_names_)

    assert names() == "[north] [south] [west] [30] [4] [100]"
    assert names(penalty_factor={"band": 0}) == "[north] [south] [west] [4] [100]"
    assert names(penalty_factor={"band[4]": 0}) == names()
    assert names(alpha=0.0, fit_intercept=False) == "[north] [south] [west] [4] [100]"
    assert names(FRAME.region != "north", alpha=0.0) == "[west] [4] [100]"
    bins = pd.DataFrame({0: pd.cut(FRAME.year, [2000, 2020, 2030])})
    assert names(frame=bins) == "[(2000, 2020]] [(2020, 2030]]"


def test_many_levels_stay_sparse():
    frame = FRAME.assign(agent=[f"agent {i // 2}" for i in range(N)])
    matrix = SparseGLM(standardize=True)._pose(frame, CLAIMS, None, None).sample.X
    assert scipy.sparse.issparse(matrix) and matrix.shape == (N, 208) and matrix.nnz == 5 * N


@pytest.mark.parametrize("most_dense", [6, 0], ids=["dense", "sparse"])
@pytest.mark.crossed("most_dense")
def test_standardize_and_penalty_factor_against_cvxpy(most_dense, monkeypatch):
    monkeypatch.setattr(frames, "_MOST_DENSE", most_dense)
    shares = WEIGHTS / WEIGHTS.sum()
    mean = shares @ ALL_LEVELS
    units, factors = np.sqrt(shares @ (ALL_LEVELS - mean) ** 2), np.array([0, 2, 2, 2, 1, 1, 1, 1])
    w, b = cp.Variable(8), cp.Variable()
    z = (ALL_LEVELS - mean) / units @ w + b + OFFSET
    penalty = 0.03 * factors @ (0.6 * cp.abs(w) + 0.2 * cp.square(w))
    problem = cp.Problem(cp.Minimize(shares @ (cp.exp(z) - cp.multiply(CLAIMS, z)) + penalty))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    for frame, given in (FRAME, {"year": 0, "region": 2}), (POLARS, [0, 2, 1, 1]):
        model = SparseGLM(alpha=0.03, l1_ratio=0.6, standardize=True, penalty_factor=given)
        model.fit(frame, CLAIMS, WEIGHTS, OFFSET)
        assert_allclose(model.coef_ * units, w.value, atol=1e-5)
        assert_allclose(model.predict(frame, OFFSET), np.exp(z.value), rtol=1e-4)
    assert list(model.summary(frame, CLAIMS)) == ["coef"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_class_weight_is_scikit_learns():
    y, scaled = CLAIMS > 1, StandardScaler().fit_transform(X)
    for class_weight in "balanced", {True: 3}:
        ours = SparseLogisticRegression(0.05, l1_ratio=0.0, class_weight=class_weight)
        total = WEIGHTS @ (np.ones(N) if class_weight == "balanced" else 1 + 2 * y)
        theirs = LogisticRegression(C=20 / total, class_weight=class_weight, tol=1e-12)
        assert_allclose(*(m.fit(scaled, y, WEIGHTS).coef_ for m in (ours, theirs)), atol=1e-6)


@pytest.mark.parametrize("least_entries", [0, 10**9], ids=["compressed", "whole"])
@pytest.mark.crossed("least_entries")
def test_a_list_of_ratios_is_scikit_learns(least_entries, monkeypatch):
    monkeypatch.setattr(compression, "_LEAST_ENTRIES", least_entries)
    options = {"alphas": [0.01, 0.3, 0.003, 0.05], "l1_ratio": [0.2, 1.0, 0.6], "cv": KFold(4)}
    ours = SparseGLMCV("squared", standardize=True, **options).fit(FRAME, AMOUNTS, offset=OFFSET)
    scaled = StandardScaler().fit_transform(ALL_LEVELS)
    theirs = ElasticNetCV(tol=1e-12, max_iter=10**6, **options).fit(scaled, AMOUNTS - OFFSET)
    assert (ours.alpha_, ours.l1_ratio_) == (theirs.alpha_, theirs.l1_ratio_)
    wanted = theirs.mse_path_[:, [2, 0, 3, 1]].reshape(12, 4).T
    assert_allclose(2 * ours.scores_, wanted, rtol=1e-5)
    assert_array_equal(ours.l1_ratios_, np.repeat(options["l1_ratio"], 4))
    assert_allclose(ours.predict(FRAME), theirs.predict(scaled), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [SparseGLMCV("negative_binomial"), SparseLogisticRegressionCV()])
def test_each_ratio_has_the_grid_that_it_would_have_alone(model):
    y, options = np.minimum(CLAIMS, 1), {"penalty_factor": {"year": 0}, "alphas": 10}
    both = clone(model).set_params(l1_ratio=[0.0, 1.0], **options).fit(FRAME, y, offset=OFFSET)
    for ratio in 0.0, 1.0:
        alone = clone(both).set_params(l1_ratio=ratio).fit(FRAME, y, offset=OFFSET)
        assert_allclose(both.alphas_[both.l1_ratios_ == ratio], alone.alphas_)
        assert_allclose(both.scores_[:, both.l1_ratios_ == ratio], alone.scores_, rtol=1e-5)
        if ratio == both.l1_ratio_:
            assert_allclose(both.coef_, alone.coef_, atol=1e-8)


def test_an_offset_is_split_and_routed(fitted):
    wanted = []
    for train, test in KFold(2).split(FRAME):
        model = clone(fitted).fit(FRAME.iloc[train], CLAIMS[train], offset=OFFSET[train])
        means = model.predict(FRAME.iloc[test]) * np.exp(OFFSET[test])
        wanted.append(d2_tweedie_score(CLAIMS[test], means, power=1))
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), unpenalised())
        found = cross_val_score(pipeline, FRAME, CLAIMS, cv=KFold(2), params={"offset": OFFSET})
        means = pipeline.fit(FRAME, CLAIMS, offset=OFFSET).predict(FRAME, offset=OFFSET)
    assert_allclose(found, wanted)
    assert_allclose(means, peer("poisson", "model").fittedvalues, rtol=1e-6)
    with pytest.warns(UserWarning, match="scored without one"):
        fitted.score(FRAME, CLAIMS)
