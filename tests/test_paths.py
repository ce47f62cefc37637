"""Paths match separate solves, and start where `lambda_max` says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import jaxscl
from jaxscl import Status, lambda_max, losses, path, prox
from tests.problems import cancer, finite_differences, logistic, random_classes, user_logistic

X, y = random_classes()
WEIGHTS = np.random.default_rng(0).uniform(size=60)
LOSS = losses.logistic(X + 2, y, intercept=True, sample_weight=WEIGHTS)
NULL_GRADIENT = X.T @ (WEIGHTS * (np.average(y > 0, weights=WEIGHTS) - (y > 0))) / WEIGHTS.sum()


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
        (prox.ridge, np.inf),
    ],
)
def test_lambda_max_is_exact(penalty, expected):
    assert lambda_max(LOSS, penalty) == pytest.approx(expected, rel=1e-9)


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
