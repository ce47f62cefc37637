"""Cross-validation gives what a plain loop gives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from sklearn.linear_model import Lasso
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

import jaxscl
from jaxscl import Status, cross_validate, losses, prox
from jaxscl.tuning.folds import fold_counts
from jaxscl.tuning.rows import rows_of
from tests.problems import random_classes, user_logistic

X, y = random_classes()
WEIGHTS, STRENGTHS = np.linspace(0.5, 2, 60), np.array([0.003, 0.3, 0.03, 0.06])
LOSS = losses.logistic(X, y, intercept=True, sample_weight=WEIGHTS)


def weighted_summary(scores, weights):
    """The mean and its standard error, by glmnet's formulas."""
    mean = np.average(scores, 0, weights)
    return mean, np.sqrt(np.average((np.array(scores) - mean) ** 2, 0, weights) / (len(scores) - 1))


def test_scores_and_choices_match_a_plain_loop():
    def on(rows):
        return losses.logistic(X[rows], y[rows], intercept=True, sample_weight=WEIGHTS[rows])

    splits = list(KFold(3).split(X))
    scores = np.array(
        [[on(b)(jaxscl.minimize(on(a), prox.l1(s)).x) for s in STRENGTHS] for a, b in splits]
    )
    mean, error = weighted_summary(scores, [WEIGHTS[test].sum() for _, test in splits])
    best = mean.argmin()
    for folds in (splits, KFold(3)):
        result = cross_validate(LOSS, prox.l1, STRENGTHS, folds=folds)
        np.testing.assert_allclose(result.scores, scores, rtol=1e-6)
        assert result.best_strength == STRENGTHS[best]
        np.testing.assert_allclose(result.mean_score, mean, rtol=1e-6)
        np.testing.assert_allclose(result.standard_error, error, rtol=1e-4)
        assert result.one_se_strength == STRENGTHS[mean <= mean[best] + error[best]].max()


@pytest.mark.has_nan
@pytest.mark.parametrize("empty", [(slice(20, 60), slice(10)), (slice(10), slice(20, 60))])
def test_a_fold_with_no_weight_counts_for_nothing(empty):
    rows, weights = np.arange(60), WEIGHTS * (np.arange(60) >= 10)
    splits = [(rows[empty[0]], rows[empty[1]]), (rows < 45, rows >= 45), (rows >= 25, rows < 25)]
    loss = losses.logistic(X, y, intercept=True, sample_weight=weights)
    result = cross_validate(loss, prox.l1, STRENGTHS, folds=splits)
    mean, error = weighted_summary(result.scores[1:], [weights[45:].sum(), weights[:25].sum()])
    assert np.isnan(result.scores[0]).all()
    np.testing.assert_allclose((result.mean_score, result.standard_error), (mean, error))
    assert result.best_strength == STRENGTHS[mean.argmin()]
    with pytest.raises(ValueError, match="No split of `folds` has `sample_weight`"):
        cross_validate(loss, prox.l1, STRENGTHS, folds=splits[:1])


def test_the_result_is_a_tuple_of_five_that_keeps_its_weights():
    result = cross_validate(LOSS, prox.l1, STRENGTHS, folds=KFold(3))
    expected = weighted_summary(result.scores, WEIGHTS.reshape(3, 20).sum(axis=1))
    batch = jax.vmap(lambda _: result)(np.zeros(2))
    for same in (
        result._replace(best_strength=0.0),
        jax.jit(lambda r: r)(result),
        jax.device_get(result),
        pickle.loads(pickle.dumps(result)),
        jax.tree.map(lambda leaf: leaf[1], batch),
    ):
        assert len(same) == len(same._fields) == 5
        np.testing.assert_allclose((same.mean_score, same.standard_error), expected)
    np.testing.assert_allclose(batch.mean_score, [expected[0]] * 2)

    # Five values, which is all that an older pickle holds, say nothing of the weights.
    for plain in (type(result)(*result), result._replace(scores=result.scores[:2])):
        scores = np.asarray(plain.scores)
        np.testing.assert_allclose(plain.mean_score, scores.mean(0))
        np.testing.assert_allclose(plain.standard_error, scipy.stats.sem(scores))


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.slow
def test_float32_scores_do_not_depend_on_the_origin(layout):
    rows, targets = np.round(X * 8) / 8, np.round((X[:, 0] + y) * 8) / 8  # so the shifts are exact
    lasso = [
        [
            np.mean((Lasso(s, tol=1e-10).fit(rows[a], targets[a]).predict(rows) - targets)[b] ** 2)
            for s in STRENGTHS
        ]
        for a, b in KFold(3).split(X)
    ]
    for of_rows, of_targets in [(1e6, 0), (0, 1e6), (1e6, 1e9)]:
        with jax.enable_x64(False):
            loss = losses.squared(layout(rows + of_rows), targets + of_targets, intercept=True)
            result = cross_validate(loss, prox.l1, STRENGTHS, folds=KFold(3))
        np.testing.assert_allclose(result.scores, np.array(lasso) / 2, rtol=5e-4)


@pytest.mark.slow
@pytest.mark.cpu_only
def test_rows_may_be_sharded_over_an_explicit_axis():
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    rows, labels, weights = jax.device_put((X, y, WEIGHTS), jax.NamedSharding(mesh, jax.P("rows")))
    loss = losses.logistic(rows, labels, intercept=True, sample_weight=weights)
    found, expected = (cross_validate(a, prox.l1, STRENGTHS, folds=KFold(3)) for a in (loss, LOSS))
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-6)


@pytest.mark.slow
def test_a_penalised_intercept_keeps_its_origin():
    def penalty(strength):
        return jaxscl.LinearParams(prox.ridge(strength), prox.ridge(strength))

    A, targets, train = np.c_[X + 5, np.ones(60)], y + 1000, np.arange(60) < 40
    gram, moments = A[train].T @ A[train] / 40, A[train].T @ targets[train] / 40
    errors = (A @ np.linalg.solve(gram + np.eye(9), moments) - targets)[~train]
    loss = losses.squared(X + 5, targets, intercept=True)
    result = cross_validate(loss, penalty, [1.0], folds=[(train, ~train)])
    np.testing.assert_allclose(result.scores, np.mean(errors**2) / 2, rtol=1e-5)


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
        (user_logistic(X, y), 3, "`x0` is missing"),
        (LOSS, 1, "`folds` must be at least 2"),
        (LOSS, [([0, 1], [60])], "indices into the 60 rows"),
        (LOSS, [], "at least one split"),
    ],
)
def test_bad_input_is_named(loss, folds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(loss, prox.l1, STRENGTHS, folds=folds)


COUNTS = np.random.default_rng(0).poisson(np.exp(4 + X[:, 0] / 2))
SHARES = np.random.default_rng(0).binomial(9, scipy.special.expit(X[:, 0])) / 9
# Each family's loss, and scikit-learn's or SciPy's half deviance of a row at the predictor z.
DEVIANCES = {
    "poisson": (losses.poisson(X, COUNTS), lambda z: scipy.special.kl_div(COUNTS, np.exp(z))),
    "gamma": (losses.gamma(X, COUNTS), lambda z: COUNTS / np.exp(z) + z - np.log(COUNTS) - 1),
    "negative_binomial": (
        losses.negative_binomial(X, COUNTS),
        lambda z: np.subtract(
            *(scipy.stats.nbinom.logpmf(COUNTS, 1, 1 / (1 + m)) for m in (COUNTS, np.exp(z)))
        ),
    ),
    "binomial": (
        losses.logistic(X, SHARES),
        lambda z: scipy.special.rel_entr([SHARES, 1 - SHARES], scipy.special.expit([z, -z])).sum(0),
    ),
    "own": (
        losses.linear_model(lambda z, y: jnp.exp(z) - y * z, X, COUNTS),
        lambda z: scipy.special.kl_div(COUNTS, np.exp(z)),
    ),
}


@pytest.mark.parametrize("family", DEVIANCES)
def test_the_loss_above_its_least_is_half_the_deviance(family):
    (loss, deviances), w = DEVIANCES[family], np.linspace(-1, 1, 8)
    found = jax.jit(lambda loss: loss(w) - loss.least_loss())(loss)
    np.testing.assert_allclose(found, deviances(X @ w).mean(), rtol=1e-9)


@pytest.mark.slow
def test_the_standard_error_is_that_of_the_deviance():
    result = cross_validate(losses.poisson(X, COUNTS, intercept=True), prox.l1, STRENGTHS, folds=3)
    saturated = (COUNTS - scipy.special.xlogy(COUNTS, COUNTS)).reshape(-1, 3).mean(0)
    wanted = scipy.stats.sem(result.scores - saturated[:, None])
    for same in (result, pickle.loads(pickle.dumps(result)), jax.jit(lambda r: r)(result)):
        np.testing.assert_allclose(same.standard_error, wanted, rtol=1e-6)
    assert (scipy.stats.sem(result.scores) > 10 * wanted).all()


def fit_of(w):
    return jax.nn.softplus(X @ w[:8] + w[8]).sum()


@pytest.mark.parametrize(
    ("term", "is_refused"),
    [
        (lambda w: y @ X @ w[:8], True),
        (lambda w: jnp.sum((y[:, None] * X) * w[None, :8]), True),
        (lambda w: y.sum() * w[8], True),
        (lambda w: jnp.sum((y - w[8]) ** 2), True),
        (lambda w: 0.1 * w.sum(), False),
        (lambda w: 0.1 * w @ w + 1.0, False),
        (lambda w: X.std(0) @ (w[:8] - X[0]) ** 2, False),
        (lambda w: jnp.sum(jnp.exp(w) - w), False),
    ],
)
def test_a_term_that_may_hide_rows_is_named(term, is_refused):
    loss = jaxscl.Loss(lambda w: fit_of(w) + term(w))
    if is_refused:
        with pytest.raises(TypeError, match=r"held out: `\w+` at .*test_cross_validation.py"):
            rows_of(loss, np.zeros(9))
    else:
        assert rows_of(loss, np.zeros(9)).count == 60


def test_an_ignored_label_spoils_no_score():
    labels = np.where(np.arange(60) == 7, -100, np.arange(60) % 3)

    def loss(W):
        picked = jnp.take_along_axis(jax.nn.log_softmax(X @ W), labels[:, None], axis=1)
        return -jnp.where(labels < 0, 0, picked[:, 0]).sum()

    W, weights = X[:3].T, WEIGHTS / WEIGHTS.mean()
    wanted = -scipy.special.log_softmax(X @ W, axis=1)[np.arange(60), labels % 3] * (labels >= 0)
    found = jax.jit(rows_of(jaxscl.Loss(loss), W).to_train(weights))(W)
    np.testing.assert_allclose(found, weights @ wanted)


PAIRS, IS_CASE = np.arange(60) // 2, np.arange(60) % 2 == np.repeat(np.arange(30) % 3 == 0, 2)


@pytest.mark.parametrize(
    "sets", [{"strata": PAIRS}, {"entry": PAIRS}, {"strata": PAIRS // 3, "entry": PAIRS % 3}]
)
def test_cox_folds_keep_matched_sets_whole(sets):
    loss = losses.cox(X, sets.get("entry", 0 * PAIRS) + 1, IS_CASE, **sets)
    held_out = fold_counts(rows_of(loss, np.zeros(8)), 5, float)[:, 1]
    np.testing.assert_array_equal(held_out[:, ::2], held_out[:, 1::2])
    np.testing.assert_array_equal(held_out.sum(0), 1)
    np.testing.assert_array_equal(held_out @ IS_CASE, 6)


def test_cox_folds_spread_the_events():
    events = np.arange(60) % 10 == 0
    held_out = fold_counts(rows_of(losses.cox(X, WEIGHTS, events), np.zeros(8)), 3, float)[:, 1]
    np.testing.assert_array_equal([held_out @ events, held_out.sum(1)], [[2] * 3, [20] * 3])


def test_cox_rows_that_say_nothing_alone_are_scored_beside_the_training_rows():
    events, w = np.arange(60) % 3 > 0, np.linspace(-1, 1, 8)

    def likelihood(rows):
        at_risk = rows & (WEIGHTS[:, None] <= WEIGHTS)
        terms = [
            np.log(at_risk[i] @ np.exp(X @ w)) - X[i] @ w for i in np.flatnonzero(rows & events)
        ]
        return np.sum(terms)

    score = jax.jit(rows_of(losses.cox(X, WEIGHTS, events), w).scorer(w))
    for test in (np.arange(60) == 4, np.isin(np.arange(60), [3, 5]), np.arange(60) < 9):
        is_silent = test.sum() < 3
        wanted = likelihood(test | ~test) - likelihood(~test) if is_silent else likelihood(test)
        found, least = score(1.0 * ~test, 1.0 * test, w[None])
        np.testing.assert_allclose([found[0], least], [wanted / test.sum(), 0], atol=1e-12)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_least_partial_likelihood_with_ties(ties):
    times = np.arange(60) // 4
    loss = losses.cox(-times[:, None], times, np.ones(60), ties=ties)
    np.testing.assert_allclose(loss.least_loss(), loss(np.array([40.0])))


@pytest.mark.slow
def test_a_score_from_scikit_learn():
    def score(z, y):
        return -roc_auc_score(y, z)

    splits, weights = list(KFold(3).split(X)), WEIGHTS * (np.arange(60) % 7 > 0)
    loss = losses.logistic(X, y, intercept=True, sample_weight=weights)
    result = cross_validate(loss, prox.l1, STRENGTHS, folds=splits, score=score)
    for (train, test), found in zip(splits, result.scores, strict=True):
        test, train = test[weights[test] > 0], weights * np.isin(np.arange(60), train)
        part = losses.logistic(X, y, intercept=True, sample_weight=train)
        fits = (jaxscl.minimize(part, prox.l1(strength)).x for strength in STRENGTHS)
        np.testing.assert_allclose(found, [score(X[test] @ w + b, y[test]) for w, b in fits])
    assert result.best_strength == STRENGTHS[result.mean_score.argmin()]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.crossed("transform")
def test_a_score_sees_the_offset_and_the_targets_as_they_were_given(transform):
    targets, offset, train = COUNTS + 1e3, 7 * WEIGHTS, np.arange(60) % 4 > 0
    loss = losses.squared(X + 3, targets, intercept=True, sample_weight=WEIGHTS, offset=offset)

    def scores(strengths):
        options = {"folds": [(train, ~train)], "score": lambda z, y: abs(z / y - 1)}
        return cross_validate(loss, prox.l1, strengths, **options).scores

    fit = Lasso(0.5, tol=1e-12).fit(X[train], (targets - offset)[train], WEIGHTS[train])
    errors = abs((fit.predict(X) + offset) / targets - 1)
    wanted = np.average(errors[~train], weights=WEIGHTS[~train])
    np.testing.assert_allclose(transform(scores)(np.array([0.5])), wanted, rtol=1e-6)


@pytest.mark.slow
def test_what_a_score_is_given_for_classes_and_for_survival():
    seen, labels, options = [], np.arange(60) % 3, {"folds": [(np.arange(40), np.arange(40, 60))]}
    for loss in losses.multinomial(X, labels), losses.cox(X, WEIGHTS, labels > 0):
        cross_validate(loss, prox.l1, [0.01], score=lambda *a: seen.append(a) or 0.0, **options)
    (by_class, given), (risks, spells) = seen
    assert (by_class.shape, given.dtype.kind, risks.shape) == ((20, 3), "i", (20,))
    np.testing.assert_array_equal(np.c_[given, spells], np.c_[labels, WEIGHTS, labels > 0][40:])


@pytest.mark.parametrize(
    ("loss", "score", "message"),
    [
        (LOSS, "auc", "`score` must be a function"),
        (LOSS, lambda z, y: z[:, None], "one for each of the 20 held-out rows"),
        (user_logistic(X, y), lambda z, y: 0.0, "knows its targets"),
    ],
)
def test_a_bad_score_is_named(loss, score, message):
    start = None if loss is LOSS else np.zeros(8)
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(loss, prox.l1, STRENGTHS, start, folds=KFold(3), score=score)
