"""Solves, sweeps, derivatives and folds of a loss whose structure was read."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from sklearn.model_selection import KFold

import jaxscl
from jaxscl import losses, prox
from jaxscl.linalg.trees import ravel
from tests import spellings
from tests.problems import cvxpy_minimum, finite_differences, logistic, random_classes

X, y = random_classes(60, 40)
ZEROS, STRENGTHS = np.zeros(40), np.array([0.1, 0.03])
SPELLINGS = (
    spellings.PLAIN | spellings.WITH_INTERCEPT | spellings.WITH_A_TERM_IN_X | spellings.COUPLED
) | spellings.MAPPED


def assert_optimal(fun, x, strength, within=1e-6):
    """The optimality condition of L1, with the gradient of the function as it was written."""
    x, grad = np.asarray(ravel(x)), np.asarray(ravel(jax.grad(fun)(x)))
    slopes = np.where(x == 0, np.maximum(np.abs(grad) - strength, 0), grad + strength * np.sign(x))
    assert np.abs(slopes).max() < within
    assert x.any()


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (jaxscl.minimize, "mask"),
        (jaxscl.minimize, "sparse and dense"),
        (jaxscl.minimize, "reference class"),
        (jaxscl.minimize, "map and intercept"),
        (jaxscl.minimize, "cumsum"),
        (jaxscl.minimize, "fft"),
        (jaxscl.prox_gradient, "opposed"),
        (jaxscl.prox_gradient, "convolution"),
        (jaxscl.prox_newton, "for each class"),
        (jaxscl.prox_quasi_newton, "spare coordinate"),
    ],
)
@pytest.mark.crossed("name")
def test_each_kind_of_reading_is_solved(solver, name):
    fun, like = SPELLINGS[name]
    assert_optimal(fun, solver(fun, prox.l1(0.02), like, tol=1e-9).x, 0.02)


@pytest.mark.slow
def test_a_sum_of_built_in_losses_is_solved():
    loss = spellings.built_in_sums()[1]
    assert_optimal(loss, jaxscl.minimize(loss, prox.l1(0.02), tol=1e-9).x, 0.02)


@pytest.mark.slow
def test_a_group_penalty_follows_its_coordinates_through_a_transpose():
    A, Y = spellings.X, spellings.Y
    W = cp.Variable((3, 4))
    best = cvxpy_minimum(cp.sum_squares(A @ W.T - Y) + 2 * cp.sum(cp.norm(W, axis=0)))
    solution = jaxscl.minimize(
        lambda W: jnp.sum((A @ W.T - Y) ** 2), prox.group_lasso(2.0, axis=0), np.zeros((3, 4))
    )
    assert solution.value == pytest.approx(best, rel=1e-8)


def test_a_free_intercept_is_centred_and_the_answer_is_in_the_users_terms():
    shifted, strength = X + 1e4, np.append(0, np.full(40, 0.03))
    own = jaxscl.minimize(
        lambda v: jax.nn.softplus(-y * (shifted @ v[1:] + v[0])).mean(),
        prox.l1(strength),
        np.zeros(41),
    )
    w, b = cp.Variable(40), cp.Variable()
    best = cvxpy_minimum(cp.sum(cp.logistic(-cp.multiply(y, X @ w + b))) / 60 + 0.03 * cp.norm1(w))
    value = np.logaddexp(0, -y * (shifted @ own.x[1:] + own.x[0])).mean() + strength @ abs(own.x)
    assert value == pytest.approx(best, rel=1e-8)
    assert own.num_steps < 15


def weighted(w, A, labels, weights, ridge):
    return weights @ jax.nn.softplus(-labels * (A @ w)) + ridge * w @ w


@pytest.mark.parametrize("layout", [jnp.asarray, sparse.BCOO.fromdense])
@pytest.mark.slow
def test_a_sweep_may_vary_all_but_the_matrix_which_may_be_traced(layout):
    rng = np.random.default_rng(0)
    members = np.stack([y, -y]), rng.dirichlet(np.ones(60), 2), np.array([0.0, 0.1]), STRENGTHS

    def solve(A, labels, weights, ridge, strength):
        loss = jaxscl.Loss(weighted, args=(A, labels, weights, ridge))
        return jaxscl.minimize(loss, prox.l1(strength), ZEROS, tol=1e-9).x

    found = jax.jit(jax.vmap(solve, (None, 0, 0, 0, 0)))(layout(X), *members)
    for x, *data, strength in zip(found, *members, strict=True):
        assert_optimal(lambda w, data=data: weighted(w, X, *data), x, strength)


@pytest.mark.parametrize("solver", [jaxscl.minimize, jaxscl.prox_gradient])
def test_no_member_of_a_sweep_gets_a_copy_of_the_matrix(solver):
    def solve(A, labels, weights, mask, strength):
        def loss(v):
            return weights @ jax.nn.softplus(-labels * (A @ (mask * v[1:]) + v[0]))

        return solver(loss, prox.l1(jnp.append(0, jnp.full(40, strength))), np.zeros(41)).x

    members = [np.ones((7, *shape)) for shape in ((60,), (60,), (40,), ())]
    text = jax.jit(jax.vmap(solve, (None, 0, 0, 0, 0))).lower(X, *members).as_text()
    assert "<40x60xf64>" in text
    assert not any(f"<7x{shape}x" in text for shape in ("40x60", "60x40", "41x60", "60x41"))


def test_a_scan_may_change_the_matrix():
    def step(start, A):
        x = jaxscl.prox_gradient(lambda w: logistic(w, A, y), prox.l1(0.1), start, tol=1e-9).x
        return x, x

    matrices = np.stack([X, X[:, ::-1]])
    for A, x in zip(matrices, jax.lax.scan(step, ZEROS, matrices)[1], strict=True):
        assert_optimal(lambda w, A=A: logistic(w, A, y), x, 0.1)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.crossed("mode")
@pytest.mark.slow
def test_derivatives_reach_the_matrix_the_offset_and_a_mask(mode):
    A, t = spellings.X, spellings.t

    def solution(c):
        def loss(v):
            z = (A + c[0] * A**2) @ (v[1:] * (1 + c[1] * spellings.mask)) + v[0] + c[2] * t
            return spellings.fit(z) + c[3] * v[1:] @ v[1:]

        return jaxscl.minimize(
            loss, prox.l1(np.array([0, 1, 1, 1, 1]) / 50), np.zeros(5), tol=1e-12
        ).x

    at = np.array([0.1, 0.2, 0.3, 0.05])
    wanted = finite_differences(jax.jit(solution), at)
    assert np.abs(wanted).max(axis=0).min() > 1e-3
    np.testing.assert_allclose(jax.jit(mode(solution))(at), wanted, atol=1e-6)


@pytest.mark.has_nan
def test_a_loss_with_a_domain_starts_where_the_user_said():
    A, counts = np.abs(spellings.X), spellings.labels + 1.0

    def loss(w):
        return jnp.sum(A @ w - counts * jnp.log(A @ w))

    w = cp.Variable(4, nonneg=True)
    best = cvxpy_minimum(cp.sum(A @ w) - counts @ cp.log(A @ w))
    found = jaxscl.minimize(loss, prox.nonnegative(), np.full(4, 30.0))
    assert found.value == pytest.approx(best, rel=1e-8)


@pytest.mark.slow
def test_a_path_and_its_largest_strength_match_the_built_in_loss():
    def own(w):
        return logistic(w, X, y)

    largest = jaxscl.lambda_max(own, x0=ZEROS)
    assert largest == pytest.approx(np.abs(X.T @ y).max() / 120, rel=1e-6)
    for x, strength in zip(jaxscl.path(own, prox.l1, STRENGTHS, ZEROS).x, STRENGTHS, strict=True):
        assert_optimal(own, x, strength)


LABELS = np.arange(60) % 3


@pytest.mark.parametrize(
    ("own", "built_in", "start"),
    [
        (lambda w: logistic(w, X, y), losses.logistic(X, y), ZEROS),
        (
            lambda W: -jax.nn.log_softmax(X @ W)[np.arange(60), LABELS].mean(),
            losses.multinomial(X, LABELS),
            np.zeros((40, 3)),
        ),
    ],
)
@pytest.mark.crossed("own", "built_in", "start")
@pytest.mark.slow
def test_rows_are_held_out_of_a_users_loss(own, built_in, start):
    folds = KFold(3)
    found = jaxscl.cross_validate(own, prox.l1, STRENGTHS, folds=folds, x0=start)
    wanted = jaxscl.cross_validate(built_in, prox.l1, STRENGTHS, folds=folds)
    np.testing.assert_allclose(found.scores, wanted.scores, rtol=1e-5)


def test_rows_that_are_coupled_cannot_be_held_out():
    fun, like = spellings.COUPLED["cumsum"]
    with pytest.raises(TypeError, match="sum over the rows"):
        jaxscl.cross_validate(fun, prox.l1, STRENGTHS, x0=like)
