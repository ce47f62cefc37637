"""Paths match separate solves, and start where `lambda_max` says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import jaxscl
from jaxscl import Status, lambda_max, losses, path, prox
from tests.problems import (
    cancer,
    finite_differences,
    l1_logistic_optimum,
    logistic,
    random_classes,
    user_logistic,
)

X, y = random_classes()
WEIGHTS = np.random.default_rng(0).uniform(size=60)
LOSS = losses.logistic(X + 2, y, intercept=True, sample_weight=WEIGHTS)
NULL_GRADIENT = X.T @ (WEIGHTS * (np.average(y > 0, weights=WEIGHTS) - (y > 0))) / WEIGHTS.sum()


@pytest.mark.cpu_only
def test_every_point_matches_scikit_learn():
    X, y = cancer(scaled=True)
    X = X[:, 8:20]  # on these columns, saga is quick
    strengths = np.random.default_rng(0).permutation(np.geomspace(0.5, 0.003, 12))
    solutions = path(losses.logistic(X, y), prox.l1, strengths)
    for strength, x, value in zip(strengths, solutions.x, solutions.value, strict=True):
        model = LogisticRegression(
            C=1 / (len(y) * strength),
            l1_ratio=1,
            solver="saga",
            fit_intercept=False,
            tol=1e-8,
            max_iter=50_000,
            random_state=0,
        )
        w = model.fit(X, y).coef_[0]
        assert value == pytest.approx(
            float(logistic(w, X, y) + strength * np.abs(w).sum()), rel=1e-8
        )
        np.testing.assert_array_equal(x == 0, w == 0)
    cold = jaxscl.minimize(losses.logistic(X, y), prox.l1(0.003))
    assert solutions.num_steps[strengths.argmin()] < cold.num_steps


@pytest.mark.slow
def test_a_path_over_a_users_loss_is_differentiable():
    @jax.jit
    def solve(theta):
        loss = user_logistic(X + theta[0], y)
        options = {"solver": jaxscl.prox_quasi_newton, "memory": 4, "tol": 1e-12}
        return path(
            loss, lambda s: prox.elastic_net(s, theta[1]), theta[2:], jnp.zeros(8), **options
        ).x

    theta = jnp.array([0.1, 0.7, 0.02, 0.1])
    np.testing.assert_allclose(
        jax.jacrev(solve)(theta), finite_differences(solve, theta), 1e-4, 1e-6
    )


@pytest.mark.has_nan
def test_a_failed_point_does_not_spoil_the_next():
    solutions = jax.jit(lambda s: path(LOSS, prox.l1, s))(jnp.array([0.1, np.nan, -1, 0.01]))
    assert solutions.status.tolist() == [
        Status.CONVERGED,
        Status.NONFINITE,
        Status.INVALID,
        Status.CONVERGED,
    ]


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        (prox.l1, np.abs(NULL_GRADIENT).max()),
        (lambda s: prox.elastic_net(s, 0.25), 4 * np.abs(NULL_GRADIENT).max()),
        (
            lambda s: prox.group_lasso(s, np.arange(8) // 2, weights=[3, 1, 1, 2]),
            (np.linalg.norm(NULL_GRADIENT.reshape(4, 2), axis=1) / [3, 1, 1, 2]).max(),
        ),
        (
            lambda s: prox.group_lasso(s, np.arange(8) // 2, weights=[np.inf, np.inf, 2, np.inf]),
            np.linalg.norm(NULL_GRADIENT[4:6]) / 2,
        ),
        (prox.ridge, np.inf),
    ],
)
@pytest.mark.crossed("penalty", "expected")
def test_lambda_max_is_exact(penalty, expected):
    assert lambda_max(LOSS, penalty) == pytest.approx(expected, rel=1e-9)


@jax.jit
def largest_in_a_box(targets, weights, ridges, lower, upper):
    def penalty(s):
        return prox.l1(s * weights) + prox.ridge(s * ridges) + prox.box(lower, upper)

    return lambda_max(losses.squared(X[:, :3].astype(targets.dtype), targets), penalty)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.slow
def test_lambda_max_in_boxes(dtype, rtol):
    A, inf = X[:, :3], np.inf
    boxes = [(0, inf), (-inf, 0), (-inf, inf), (-0.1, 0.2), (0.5, 9), (-9, -0.25)]
    rng = np.random.default_rng(0)
    for _ in range(100):
        targets = A @ rng.normal(0, 2, 3) + rng.normal(size=60)
        lower, upper = np.array(boxes)[rng.integers(6, size=3)].T
        null = np.clip(0, lower, upper)
        weights = rng.permutation([0, 2, 1e-6]) if null.all() else rng.permutation([0, 2, 0.5])
        weights[(weights == 2) & (null == 0)] = rng.choice([2, inf])
        free, is_penalised = weights.argmin(), weights > 0
        null[free] += A[:, free] @ (targets - A @ null) / (A[:, free] @ A[:, free])
        null = np.clip(null, lower, upper)
        pull = A.T @ (targets - A @ null) / 60
        outward = np.maximum(
            pull * (upper > null) * (null >= 0), -pull * (lower < null) * (null <= 0)
        )
        ridges = is_penalised * rng.choice([0, 0.3])
        expected = (outward / np.where(is_penalised, weights + ridges * abs(null), inf)).max()
        inputs = (a.astype(dtype) for a in (targets, weights, ridges, lower, upper))
        found = largest_in_a_box(*inputs)
        assert found.dtype == dtype
        assert found == pytest.approx(max(expected, 0), rel=rtol, abs=0)

    # A coefficient under ridge alone never reaches zero, whatever the others do.
    inputs = A.sum(1), [0, 1, 1], [1, 1, 1], [0, 0, 0], [inf, inf, inf]
    assert largest_in_a_box(*(np.array(a, dtype) for a in inputs)) == inf


@pytest.mark.slow
def test_lambda_max_fits_free_coordinates_first_and_is_differentiable():
    @jax.jit
    def largest(theta):
        weights = jnp.arange(8.0) * theta[0]
        return lambda_max(
            user_logistic(X + theta[1], y), lambda s: prox.l1(s * weights), jnp.ones(8)
        )

    theta = jnp.array([1.0, 0.0])
    for factor, count in ((1 + 1e-6, 1), (1 - 1e-6, 2)):
        penalty = prox.l1(factor * largest(theta) * np.arange(8))
        assert (jaxscl.minimize(user_logistic(X, y), penalty, jnp.zeros(8)).x != 0).sum() == count
    np.testing.assert_allclose(jax.grad(largest)(theta), finite_differences(largest, theta), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((prox.l1(1.0), [1.0]), "`penalty` must map a strength"),
        ((prox.l1, []), "`strengths` must be a vector"),
        ((prox.l1, [1.0, -1.0]), "`strength` must be zero or more"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        path(LOSS, *arguments)


@pytest.mark.slow
def test_batches_of_strengths_start_from_the_batch_before():
    strengths = np.array([0.02, 0.1, 0.02, 0.05, 0.2])
    solutions = path(losses.logistic(X, y), prox.l1, strengths, batch_size=2)
    expected = [l1_logistic_optimum(X, y, strength)[0] for strength in strengths]
    np.testing.assert_allclose(solutions.value, expected, rtol=1e-8)
    assert solutions.num_steps[2] <= 1 < solutions.num_steps[0]
    with pytest.raises(ValueError, match="`batch_size` must be at least 1"):
        path(LOSS, prox.l1, strengths, batch_size=0)


@pytest.mark.slow
def test_lambda_max_takes_the_gradient_beside_a_kink_of_the_spelling():
    def loss(w):
        z = X @ w
        return jnp.mean(jnp.maximum(z, 0) - z * (y > 0) + jnp.log1p(jnp.exp(-jnp.abs(z))))

    for fun in loss, lambda w: jax.lax.cond(w[0] < 9, loss, jnp.sum, w):  # read, and as written
        found = lambda_max(fun, prox.l1, np.zeros(8))
        assert float(found) == pytest.approx(np.abs(X.T @ y).max() / 120)


@pytest.mark.has_nan
@pytest.mark.slow
def test_lambda_max_starts_inside_the_domain():
    covariance, off_diagonal = np.cov(X[:, :3].T), 1 - np.eye(3)

    def loss(precision):
        factor = jnp.linalg.cholesky((precision + precision.T) / 2)
        return jnp.sum(covariance * precision) - 2 * jnp.log(jnp.diag(factor)).sum()

    found = lambda_max(loss, lambda s: prox.l1(s * off_diagonal), np.eye(3) + 0.1)
    assert float(found) == pytest.approx(np.abs(covariance * off_diagonal).max())


@pytest.mark.slow
def test_lambda_max_does_not_depend_on_a_wild_start():
    found = lambda_max(LOSS, prox.l1, jaxscl.LinearParams(np.full(8, 1e9), np.array(-1e200)))
    assert float(found) == pytest.approx(np.abs(NULL_GRADIENT).max())


@pytest.mark.parametrize("is_built_in", [True, False])
@pytest.mark.slow
def test_lambda_max_does_not_depend_on_the_origin(is_built_in):
    data, labels = (np.round(8 * X) / 8 + 1e4).astype(np.float32), y.astype(np.float32)
    start = jaxscl.LinearParams(np.zeros(8, np.float32), np.float32(0))

    def own(x):
        return jax.nn.softplus(-labels * (data @ x.coef + x.intercept)).mean()

    with jax.enable_x64(False):
        loss = losses.logistic(data, labels, intercept=True) if is_built_in else own
        found = float(lambda_max(loss, prox.l1, start))
    wanted = np.abs((data - 1e4).T @ ((y > 0) - np.mean(y > 0))).max() / 60
    assert found == pytest.approx(wanted, rel=1e-4)
