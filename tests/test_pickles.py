"""Pickles of each format version open whole. Their releases made them: never make them again."""

import io
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import Lasso

import jaxscl

# The data that they were fitted to.
X = np.sin(np.arange(48.0).reshape(24, 2) ** 2)
y = X @ [2.0, -1.0] + 0.5 + np.cos(np.arange(24.0) * 5)
LASSO = Lasso(0.1, tol=1e-12).fit(X, y)

pytestmark = [
    pytest.mark.has_nan,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def load(name, version=1):
    path = Path(__file__).parent / "pickles" / f"{name}.v{version}.pickle"
    return pickle.loads(path.read_bytes())


def test_solution():
    solution = load("solution")
    assert solution.raise_if_failed().converged
    assert solution.status == jaxscl.Status.CONVERGED
    assert solution.num_steps == 7
    assert_allclose(solution.residual, 8.53741e-9, rtol=1e-5)
    best = np.mean((LASSO.predict(X) - y) ** 2) / 2 + 0.1 * np.abs(LASSO.coef_).sum()
    assert_allclose(solution.value, best)
    assert repr(solution).startswith("Solution(status=CONVERGED, value=0.486214")
    for copy in (solution, jax.jit(lambda s: s)(solution), pickle.loads(pickle.dumps(solution))):
        parts = load("linear_params"), load("stats"), load("history")
        chex.assert_trees_all_equal((copy.x, copy.stats, copy.history), parts)


def test_linear_params():
    params = load("linear_params")
    assert isinstance(params, jaxscl.LinearParams)
    assert_allclose(X @ params.coef + params.intercept, LASSO.predict(X), atol=1e-6)


def test_stats():
    stats = load("stats")
    assert (stats.num_prox, stats.num_grad, stats.num_hvp, stats.M_f_exceeded) == (12, 9, 9, False)


def test_history():
    history = load("history")
    for name in ("value", "residual", "step_size", "guaranteed_decrease", "num_prox"):
        assert_array_equal(np.isnan(getattr(history, name)), np.arange(30) >= 7)
    assert_allclose(history.value[0], y.var() / 2)


def test_cross_validation():
    result = load("cross_validation")
    scores = np.array([[1.24061966, 0.4234091, 0.39148381], [1.4575643, 0.24418669, 0.24811697]])
    assert_array_equal(result.strengths, [1, 0.1, 0.01])
    assert_array_equal(result.status, np.zeros((2, 3)))
    assert_allclose(result.scores, scores, atol=1e-7)
    assert_allclose(result.mean_score, scores.mean(0), atol=1e-7)
    assert_allclose(result.standard_error, np.ptp(scores, axis=0) / 2, atol=1e-7)
    assert (result.best_strength, result.one_se_strength) == (0.01, 0.1)


def test_glm():
    model = load("glm")
    assert (model.family, model.alpha, model.n_iter_, model.n_features_in_) == (
        "squared",
        0.1,
        5,
        2,
    )
    assert_allclose(model.predict(X), LASSO.predict(X), atol=1e-6)
    assert_allclose(model.score(X, y), LASSO.score(X, y), atol=1e-6)
    assert clone(model).get_params() == model.get_params()


def test_classifiers():
    margins = 2.28244998 * X[:, 0] - 1.32172912
    for model in (load("logistic"), load("logistic_cv")):
        assert_allclose(model.decision_function(X), margins, atol=1e-7)
        assert_allclose(model.predict_proba(X), expit(np.c_[-margins, margins]), atol=1e-7)
        assert_array_equal(model.predict(X), np.where(margins > 0, "yes", "no"))
        assert clone(model).get_params() == model.get_params()


def test_what_the_cross_validated_classifier_chose():
    model = load("logistic_cv")
    assert (model.alpha_, model.cv, model.alphas_.tolist()) == (0.05, 2, [0.2, 0.05])
    assert_allclose(model.scores_, [[0.42780692, 0.17390911], [0.5300999, 0.30412823]], atol=1e-7)


def test_sums_of_penalties_and_of_losses():
    penalty, loss = load("sums")  # l1(0.5) + ridge(1), and 2 (sum + max) + 1
    assert_allclose(penalty.prox(np.array([2.5, 0.25])), [1, 0])
    assert loss(np.array([1.0, 2.0])) == 11


def test_linear_models():
    plain, composed = load("linear_models")  # squared losses with X = I and y = 1
    assert plain(jaxscl.LinearParams(np.ones(3), 2.0)) == 2
    assert composed(np.zeros(3)) == 0.5


def test_results_of_version_2():
    solution, failed, result = load("results", 2)
    assert (solution.status, solution.num_steps, *solution.stats) == (0, 2, 11, 4, 6, False)
    assert_allclose(X @ solution.x.coef + solution.x.intercept, LASSO.predict(X), atol=1e-6)
    assert_array_equal(np.isnan(np.array(solution.history)), np.tile(np.arange(30) >= 2, (5, 1)))
    with pytest.raises(RuntimeError, match=r"MAX_STEPS.*use `minimize`"):  # so it kept its cause
        failed.raise_if_failed()
    assert_allclose(result.mean_score, np.average(result.scores, axis=0, weights=[19, 29]))
    assert_allclose(result.mean_score, [1.02955894, 0.48969941, 0.51563499], atol=1e-7)


def test_estimators_of_version_2():
    glm, *classifiers = load("estimators", 2)
    assert_allclose(glm.predict(X), LASSO.predict(X), atol=1e-6)
    margins = X @ [2.35258828, -0.66874116] - 1.80607925
    for model in classifiers:
        assert_allclose(model.decision_function(X), margins, atol=1e-7)
        assert_array_equal(model.predict(X), np.where(margins > 0, "yes", "no"))
        assert clone(model).get_params() == model.get_params()
    assert classifiers[1].alpha_ == 0.05


def test_losses_of_version_2():
    """Each is stored with a point, and with the value and M_f that its release gave."""
    stored = load("losses", 2)
    assert len(stored) == 18
    for name, (loss, x, value, M_f) in stored.items():
        found = jax.jit(lambda loss, x: (loss(x), loss.M_f))(loss, x)
        assert_allclose(found, (value, M_f), rtol=1e-10, err_msg=name)
    loss = stored["sparse, with weights and an offset"][0]
    assert_allclose(jax.grad(loss)(jaxscl.minimize(loss).x), 0, atol=1e-6)


def test_penalties_of_version_2():
    """Each is stored with a point, and with the prox that its release gave."""
    stored = load("penalties", 2)
    assert len(stored) == 29
    for name, (penalty, v, expected) in stored.items():
        found = jax.jit(lambda penalty, v: penalty.prox(v))(penalty, v)
        assert_allclose(found, expected, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("version", [3, 4])
def test_everything_of_a_later_version(version):
    """Each object is stored with what its release gave for it."""
    stored = load("everything", version)
    solution, failed, result, status = stored["results"]
    assert_allclose(X @ solution.x.coef + solution.x.intercept, LASSO.predict(X), atol=1e-6)
    assert (result.best_strength, status) == (0.1, jaxscl.Status.STALLED)
    assert np.isfinite(result.standard_error).all() and np.isfinite(failed.history.value[0])
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        failed.raise_if_failed()
    for model, predictions in stored["estimators"]:
        assert_allclose(model.predict(X), predictions, rtol=1e-12)
        assert clone(model).get_params() == model.get_params()
    for name, (loss, x, value) in stored["losses"].items():
        assert_allclose(jax.jit(lambda loss, x: loss(x))(loss, x), value, rtol=1e-10, err_msg=name)
    for name, (penalty, v, expected) in stored["penalties"].items():
        assert_allclose(
            jax.jit(lambda g, v: g.prox(v))(penalty, v), expected, 0, 1e-6, err_msg=name
        )


def test_an_estimator_keeps_the_levels_of_its_frame():
    model = load("frame", 4)
    frame = pd.DataFrame({"size": X[:, 0], "side": np.where(X[:, 1] > 0, "left", "right")})
    coded = np.c_[np.ones(24), X[:, 0], X[:, 1] <= 0]
    assert model.coef_names_.tolist() == ["size", "side[right]"]
    assert_allclose(model.predict(frame), coded @ np.linalg.lstsq(coded, y - X[:, 1])[0])


def test_a_new_pickle_names_no_file():
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    everything = [load(name, 2) for name in ("losses", "penalties")], load("everything", 3)
    Spy(io.BytesIO(pickle.dumps(everything))).load()
    assert {m for m in modules if "jaxscl" in m} == {"jaxscl", "jaxscl.sklearn", "jaxscl.stored"}
