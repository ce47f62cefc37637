"""Cross-validation gives what a plain loop gives."""

import numpy as np
import pytest
from sklearn.model_selection import KFold

import jaxscl
from jaxscl import Status, cross_validate, losses, prox
from tests.problems import random_classes, user_logistic

X, y = random_classes()
WEIGHTS, STRENGTHS = np.linspace(0.5, 2, 60), np.array([0.003, 0.3, 0.03, 0.06])
LOSS = losses.logistic(X, y, intercept=True, sample_weight=WEIGHTS)


def test_scores_and_choices_match_a_plain_loop():
    def on(rows):
        return losses.logistic(X[rows], y[rows], intercept=True, sample_weight=WEIGHTS[rows])

    splits = list(KFold(3).split(X))
    scores = np.array(
        [[on(b)(jaxscl.minimize(on(a), prox.l1(s)).x) for s in STRENGTHS] for a, b in splits]
    )
    best = scores.mean(0).argmin()
    limit = scores[:, best].mean() + scores[:, best].std(ddof=1) / np.sqrt(3)
    for folds in (splits, KFold(3)):
        result = cross_validate(LOSS, prox.l1, STRENGTHS, folds=folds)
        np.testing.assert_allclose(result.scores, scores, rtol=1e-6)
        assert result.best_strength == STRENGTHS[best]
        assert result.one_se_strength == STRENGTHS[scores.mean(0) <= limit].max()


def test_a_count_of_folds_is_stratified():
    rare = losses.logistic(
        X, np.isin(np.arange(60), [0, 3, 6]), intercept=True, sample_weight=WEIGHTS
    )
    assert not cross_validate(rare, prox.l1, STRENGTHS, folds=3).status.any()
    with pytest.raises(ValueError, match=r"4 `folds`.*class 1.0 has only 3 rows"):
        cross_validate(rare, prox.l1, STRENGTHS, folds=4)


@pytest.mark.has_nan
def test_a_failed_solve_never_wins():
    separable = losses.logistic(X, X[:, 0] > 0, intercept=True, sample_weight=WEIGHTS)
    with pytest.warns(jaxscl.ConvergenceWarning, match="3 of 12 solves ended with UNBOUNDED"):
        result = cross_validate(separable, prox.l1, [0.0, 0.3, 0.1, 0.2], folds=3)
    assert (result.status[:, 0] == Status.UNBOUNDED).all()
    assert np.isnan(result.scores[:, 0]).all()
    assert result.best_strength == 0.1


@pytest.mark.parametrize(
    ("loss", "folds", "message"),
    [
        (user_logistic(X, y), 3, "`loss` must be a linear model"),
        (LOSS, 1, "`folds` must be at least 2"),
        (LOSS, [([0, 1], [60])], "indices into the 60 rows"),
        (LOSS, [], "at least one split"),
    ],
)
def test_bad_input_is_named(loss, folds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(loss, prox.l1, STRENGTHS, folds=folds)
