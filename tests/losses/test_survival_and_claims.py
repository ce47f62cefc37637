"""Cox, Tweedie and binomial models against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.special import logsumexp
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import jaxscl
from jaxscl import Status, losses, prox
from tests.problems import every_solver, finite_differences, third_derivative_ratio

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 3))
Z, OFFSET, WEIGHTS = X @ [0.8, -0.5, 0.0], RNG.normal(size=90) / 3, RNG.integers(0, 4, 90)
TIME, EVENT = np.ceil(6 * RNG.exponential(np.exp(-Z))), RNG.uniform(size=90) < 0.7
ENTRY, STRATA = np.floor(TIME * RNG.uniform(size=90) ** 2), RNG.choice(list("ab"), 90)


def with_statsmodels(ties, rows=slice(None), entry=None, strata=None):
    # It counts a row from its entry on, and not after that.
    named = {"offset": OFFSET, "entry": None if entry is None else entry + 0.5, "strata": strata}
    named = {name: value[rows] for name, value in named.items() if value is not None}
    return sm.PHReg(TIME[rows], X[rows], EVENT[rows], ties=ties, **named)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("blocks", [{}, {"entry": ENTRY, "strata": STRATA}], ids=["plain", "late"])
@pytest.mark.crossed("ties", "blocks")
def test_cox_matches_statsmodels(ties, blocks):
    weights = WEIGHTS if ties == "breslow" else 1 * (WEIGHTS > 0)
    loss = losses.cox(
        X + 1e3, TIME, EVENT, ties=ties, offset=OFFSET, sample_weight=weights, **blocks
    )
    fit = with_statsmodels(ties, np.repeat(np.arange(90), weights), **blocks).fit()
    solution = jaxscl.minimize(loss, tol=1e-9)
    np.testing.assert_allclose(solution.x, fit.params, atol=1e-6)
    assert solution.value == pytest.approx(-fit.llf / weights.sum(), rel=1e-10)


@every_solver
@pytest.mark.slow
def test_cox_on_sparse_data_in_float32(solver):
    loss = losses.cox(scipy.sparse.csr_array(X.astype("f4")), TIME + 1e9, EVENT, offset=OFFSET)
    np.testing.assert_allclose(solver(loss).x, with_statsmodels("efron").fit().params, atol=1e-3)


def by_definition(z):
    total = 0
    for time in np.unique(TIME[EVENT]):
        tied, at_risk = (
            EVENT & (time == TIME) & (WEIGHTS > 0),
            (time > ENTRY) & (time <= TIME) & (WEIGHTS > 0),
        )
        for k in range(tied.sum()):
            factors = WEIGHTS * np.where(tied, 1 - k / tied.sum(), 1)
            total += WEIGHTS[tied].mean() * logsumexp(z[at_risk], b=factors[at_risk])
    return (total - (WEIGHTS * EVENT) @ z) / WEIGHTS.sum()


@pytest.mark.parametrize("device", ["cpu", "default"])
def test_predictors_that_differ_by_thousands(device, monkeypatch):
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, **kernels: kernels[device](*args)
    )
    loss = losses.cox(X, TIME, EVENT, entry=ENTRY, sample_weight=WEIGHTS)
    both = jax.jit(jax.value_and_grad(lambda x: loss(x)))
    for x in (np.array([0.3, 1, -1]), np.array([500.0, -300, 200])):
        assert both(x)[0] == pytest.approx(by_definition(X @ x), rel=1e-12)
        expected = finite_differences(lambda x: by_definition(X @ x), x, 1e-4)
        np.testing.assert_allclose(both(x)[1], expected, atol=1e-6)


@pytest.mark.slow
def test_cox_M_f_is_never_exceeded_and_nearly_attained():
    def largest_ratio(loss, size):
        points = 2 * RNG.normal(size=(2, 2000, size))
        return jax.jit(jax.vmap(lambda x, u: third_derivative_ratio(loss, x, u)))(*points).max()

    loss, pair = losses.cox(X, TIME, EVENT), losses.cox([[5.7], [4.3]], [1, 2], [1, 0])
    assert largest_ratio(loss, 3) <= loss.M_f
    assert 0.99 * pair.M_f <= largest_ratio(pair, 1) <= pair.M_f * (1 + 1e-6)


@pytest.mark.slow
def test_cox_cross_validation_scores_the_held_out_rows():
    train, test = np.arange(60), np.arange(60, 90)
    loss = losses.cox(X, TIME, EVENT, offset=OFFSET)
    result = jaxscl.cross_validate(loss, prox.l1, [0.0, 9.0], folds=[(train, test)])
    fitted, held_out = (
        with_statsmodels("efron", train).fit().params,
        with_statsmodels("efron", test),
    )
    expected = [-held_out.loglike(x) / 30 for x in (fitted, np.zeros(3))]
    np.testing.assert_allclose(result.scores[0], expected, rtol=1e-6)


@pytest.mark.slow
def test_cox_with_traced_data_has_a_derivative_and_a_status():
    @jax.jit
    def solve(scale, time, event):
        def total(scale):
            solution = jaxscl.minimize(losses.cox(X * scale, time, event), tol=1e-10)
            return solution.x[0], solution.status

        return jax.value_and_grad(total, has_aux=True)(scale)

    (x, _), slope = solve(1.0, TIME, EVENT)
    assert slope == pytest.approx(-float(x), rel=1e-7)
    with jax.debug_nans(False):
        assert (
            solve(1.0, TIME - 5, EVENT)[0][1]
            == solve(1.0, TIME, EVENT & False)[0][1]
            == Status.INVALID
        )


CLAIMS = RNG.gamma(2, 500 * np.exp(Z))


@pytest.mark.filterwarnings("ignore:The .* link")
@pytest.mark.parametrize("power", [1, 1 + 1e-12, 1.5, 2 - 1e-12, 2])
def test_tweedie_matches_statsmodels(power):
    y = CLAIMS * (EVENT | (power > 1.9))
    family = sm.families.Tweedie(sm.families.links.Log(), round(power, 6))
    fit = sm.GLM(y, sm.add_constant(X), family, OFFSET, freq_weights=WEIGHTS).fit(tol=1e-13)
    loss = losses.tweedie(X, y, power=power, intercept=True, sample_weight=WEIGHTS, offset=OFFSET)
    solution = jaxscl.minimize(loss, tol=1e-10)
    np.testing.assert_allclose(
        np.append(solution.x.intercept, solution.x.coef), fit.params, atol=1e-6
    )
    deviances = mean_tweedie_deviance(y, fit.mu, sample_weight=WEIGHTS, power=round(power, 6))
    assert solution.value == pytest.approx(deviances / 2, rel=1e-8)


@pytest.mark.slow
def test_tweedie_has_derivatives_in_its_power_and_targets():
    def solve(theta):
        loss = losses.tweedie(X, CLAIMS / 1e3 + theta[1], power=theta[0])
        return jaxscl.minimize(loss, tol=1e-12).x

    both = jax.jit(jax.jacfwd(lambda theta: (solve(theta),) * 2, has_aux=True))
    for theta in np.array([[1.001, 0.1], [1.6, 0.1]]):
        expected = finite_differences(lambda theta: both(theta)[1], theta)
        np.testing.assert_allclose(both(theta)[0], expected, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_the_tweedie_estimator():
    model = jaxscl.sklearn.SparseGLM("tweedie", alpha=0.1, l1_ratio=0, family_params={"power": 1.3})
    peer = TweedieRegressor(power=1.3, alpha=0.1, solver="newton-cholesky", tol=1e-10)
    predictions = (m.fit(X, CLAIMS * EVENT).predict(X) for m in (model, peer))
    np.testing.assert_allclose(*predictions, rtol=1e-6)


@pytest.mark.slow
def test_binomial_counts_are_proportions_with_weights():
    trials = WEIGHTS + 1
    successes = RNG.binomial(trials, 1 / (1 + np.exp(-Z)))
    table = np.column_stack([successes, trials - successes])
    expected = sm.GLM(table, sm.add_constant(X), sm.families.Binomial(), OFFSET).fit().params

    def solve(y):
        x = jaxscl.minimize(
            losses.logistic(X, y, intercept=True, sample_weight=trials, offset=OFFSET)
        ).x
        return jnp.append(x.intercept, x.coef)

    for call in (solve, jax.jit(solve)):
        np.testing.assert_allclose(call(successes / trials), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.cox(X, TIME - 5, EVENT), "`time` must be finite and zero or more"),
        (lambda: losses.cox(X, TIME[1:], EVENT), "`time` has shape"),
        (lambda: losses.cox(X, TIME, 0 * EVENT), "`event` holds no event"),
        (lambda: losses.cox(X, TIME, EVENT, sample_weight=~EVENT), "`event` holds no event"),
        (lambda: losses.cox(X, TIME, 2 * EVENT), "`event` must be 0 or 1"),
        (lambda: losses.cox(X, TIME, EVENT, entry=TIME), "`entry` must be below `time`"),
        (lambda: losses.cox(X, TIME, EVENT, ties="exact"), "`ties` must be"),
        (lambda: losses.cox(X, TIME, EVENT, strata=TIME * np.nan), "`strata` must be labels"),
        (lambda: losses.tweedie(X, CLAIMS, power=2.5), "`power` must be from 1 to 2"),
        (lambda: losses.tweedie(X, CLAIMS * EVENT, power=2), "`y` must be zero or more, and above"),
        (lambda: losses.logistic(X, Z), "proportions from 0 to 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
