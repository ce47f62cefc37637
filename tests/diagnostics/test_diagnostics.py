"""Diagnostics are right, and sharp where they can be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from jaxscl import Loss, losses, prox
from jaxscl.diagnostics import (
    duality_gap,
    estimate_M_f,
    existence_certificate,
    restricted_condition_number,
)
from tests.loss_cases import FAMILY_CASES
from tests.problems import random_classes, user_logistic

X, y = random_classes()


def test_estimate_M_f_is_a_sharp_lower_bound():
    estimate = jax.jit(jax.vmap(estimate_M_f, (None, 0, None)))
    points, key = np.stack([0 * X[0], X[0]]), jax.random.key(0)
    independent = losses.sum_exp(X[:8], 0.0)  # some direction moves one term alone, or nearly
    found = estimate(independent, points / 10, key)
    assert (found <= independent.M_f).all()
    assert (found >= 0.4 * independent.M_f).all()
    found = estimate(user_logistic(X, y), points, key)
    assert (found > 0.1).all()
    assert (found <= user_logistic(X, y).M_f).all()
    assert not estimate(losses.quadratic(X.T @ X), points, key).any()


def assert_gap_bounds_and_closes(loss, penalty):
    best = jaxscl.minimize(loss, penalty, tol=1e-12)
    for factor in (0.0, 0.9, 1.0):
        x = jax.tree.map(lambda a, factor=factor: factor * a, best.x)
        gap = duality_gap(loss, penalty, x)
        assert loss(x) + penalty(x) - best.value - 1e-12 <= gap < (1e-8 if factor == 1 else 10)


@pytest.mark.parametrize(
    "name", ["logistic", "multinomial with a reference class", "poisson", "linear_model"]
)
@pytest.mark.crossed("name")
@pytest.mark.slow
def test_duality_gap_with_intercept_weights_and_offset(name):
    case, rng = FAMILY_CASES[name], np.random.default_rng(0)
    options = {
        "sample_weight": rng.integers(0, 3, 60),
        "offset": rng.normal(size=(60, *case.outputs)),
    }
    loss = case.build(X + 1, case.targets(rng, 60), intercept=True, **options)
    assert_gap_bounds_and_closes(loss, prox.l1(0.03))


@pytest.mark.parametrize(
    "penalty",
    [
        prox.group_lasso(0.05, np.arange(8) // 2, weights=[0, 1, 2, np.inf]),
        prox.elastic_net(0.1, 0.5),
    ],
)
@pytest.mark.crossed("penalty")
@pytest.mark.slow
def test_duality_gap_with_other_penalties(penalty):
    assert_gap_bounds_and_closes(losses.logistic(X, y), penalty)


@pytest.mark.parametrize("case", FAMILY_CASES.values(), ids=FAMILY_CASES)
def test_conjugates_meet_the_fenchel_equality(case):
    rng = np.random.default_rng(0)
    loss, z = case.build(X, case.targets(rng, 60)), 2 * rng.normal(size=(*case.outputs, 60))
    slopes = jax.grad(lambda z: loss.family.losses(z, loss.y).sum())(z)
    expected = (slopes * z).reshape(-1, 60).sum(0) - loss.family.losses(z, loss.y)
    np.testing.assert_allclose(loss.family.conjugate(slopes, loss.y), expected, atol=1e-12)


def test_the_lemmas_constant_cannot_be_raised():
    # exp(x) − cx has a minimiser just when c > 0, and at c = 0 the lemma's two sides are equal.
    def certify(c):
        return existence_certificate(Loss(lambda x: jnp.exp(x) - c * x, 1.0), None, 0.0)

    certified = jax.jit(jax.vmap(certify))(jnp.array([-1, -1e-3, 0, 1e-3, 1]))
    assert certified.tolist() == [False, False, False, True, True]


def test_existence_certificate_tells_separable_classes_from_penalised_ones():
    loss = losses.logistic(X, X[:, 0] > 0)
    x = jaxscl.minimize(loss, prox.l1(0.02)).x
    assert existence_certificate(loss, prox.l1(0.02), x)
    assert not any(existence_certificate(loss, prox.l1(0.0), c * x) for c in (1, 100))


def test_restricted_condition_number():
    loss, x = user_logistic(X, y), X[0] * (np.arange(8) % 2)
    hessian = np.asarray(jax.hessian(loss)(x))
    found = jax.jit(jax.vmap(restricted_condition_number, (None, 0)))(loss, np.stack([x, 0 * x]))
    np.testing.assert_allclose(found, [np.linalg.cond(hessian[1::2, 1::2]), 1])
    iterates = x + np.vstack([np.linalg.eigh(hessian)[1].T, 0 * x])
    assert restricted_condition_number(loss, x, iterates) == pytest.approx(np.linalg.cond(hessian))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: duality_gap(user_logistic(X, y), None, X[0]), "`loss` must be a linear model"),
        (lambda: existence_certificate(jnp.sum, None, X[0]), "`loss` has no M_f"),
        (lambda: existence_certificate(Loss(jnp.sum, 0), None, np.ones(10**5)), "limited to 5,000"),
        (lambda: restricted_condition_number(jnp.sum, np.ones(10**5)), "5,000.*`iterates`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
