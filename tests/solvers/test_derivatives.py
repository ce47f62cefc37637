"""Implicit derivatives match finite differences and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxscl
from jaxscl import Loss, losses, minimize, prox, prox_newton
from tests.problems import (
    cancer,
    every_solver,
    finite_differences,
    logistic,
    random_classes,
    user_logistic,
)

X, y = random_classes()
X0 = jnp.zeros(8)


def assert_matches_finite_differences(function, at):
    expected = finite_differences(jax.jit(function), at)
    assert np.abs(expected).max() > 1e-3
    for transform in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(transform(function))(at), expected, rtol=1e-4, atol=1e-6)


@every_solver
def test_strength_on_raw_data_matches_the_closed_form(solver):
    X, y = cancer(scaled=False)
    loss = user_logistic(X, y)
    x, slope = jax.jvp(lambda s: solver(loss, prox.l1(s), jnp.zeros(30)).x, (0.05,), (1.0,))
    support, p = np.asarray(x != 0), expit(X @ x)
    hessian = X[:, support].T * (p * (1 - p)) @ X[:, support] / len(y)
    np.testing.assert_allclose(slope[support], -np.linalg.solve(hessian, np.sign(x[support])), 1e-6)
    assert (slope[~support] == 0).all()


@pytest.mark.slow
def test_closed_over_values_args_and_a_custom_prox():
    def solve(theta):
        def soft_threshold(v, step):
            return jnp.sign(v) * jnp.maximum(jnp.abs(v) - theta[2] * step, 0)

        loss = Loss(lambda w, ridge: logistic(w, X + theta[0], y) + ridge * w @ w, 9.0, (theta[1],))
        return prox_newton(loss, soft_threshold, X0 + theta[3], tol=1e-12).x

    theta = jnp.array([0.1, 0.02, 0.05, 0.3])
    assert_matches_finite_differences(solve, theta)
    batch = jnp.stack([theta, 2 * theta])
    inside = jax.jit(jax.vmap(jax.grad(lambda t: solve(t).sum())))(batch)
    outside = jax.grad(lambda ts: jax.vmap(jax.jit(solve))(ts).sum())(batch)
    np.testing.assert_allclose(inside, outside, rtol=1e-8)
    np.testing.assert_allclose(
        inside[1], finite_differences(jax.jit(solve), batch[1]).sum(0), 1e-4, 1e-6
    )
    assert (inside[:, 3] == 0).all()


@pytest.mark.slow
def test_data_weights_offset_and_family_parameters():
    counts = np.random.default_rng(0).poisson(2.0, 60)

    def solve(theta):
        data = (X + theta[0] * X**2).at[0].set(0)
        options = {
            "sample_weight": 1 + theta[1] * y,
            "offset": theta[2] * y,
            "dispersion": theta[3],
        }
        loss = losses.negative_binomial(data, counts + theta[4], intercept=True, **options)
        solution = minimize(loss, prox.l1(0.02), tol=1e-12)
        return jnp.hstack([*solution.x, solution.value])

    assert_matches_finite_differences(solve, jnp.array([0.1, 0.2, 0.3, 0.4, 0.5]))


@pytest.mark.slow
def test_all_four_second_derivatives_agree():
    def solve(theta):
        solution = prox_newton(user_logistic(X + theta[0], y), prox.l1(theta[1]), X0, tol=1e-12)
        return jnp.append(solution.x, solution.value)

    theta = jnp.array([0.1, 0.05])
    expected = finite_differences(jax.jit(jax.jacfwd(solve)), theta)
    for outer, inner in itertools.product([jax.jacfwd, jax.jacrev], repeat=2):
        np.testing.assert_allclose(jax.jit(outer(inner(solve)))(theta), expected, 1e-4, 1e-6)


@pytest.mark.slow
def test_a_float32_gradient_scales_with_the_outer_loss():
    loss = user_logistic(X.astype("f4"), y.astype("f4"))

    @jax.jit
    @jax.grad
    def slope(strength, factor):
        return factor * minimize(loss, prox.l1(strength), X0.astype("f4")).x.sum()

    one, tiny, zero = (slope(np.float32(0.05), np.float32(c)) for c in (1, 1e-13, 0))
    expected = finite_differences(
        lambda s: minimize(user_logistic(X, y), prox.l1(s[0]), X0).x.sum(), [0.05]
    )
    assert one.dtype == jnp.float32
    assert one == pytest.approx(expected[0], rel=1e-3)
    assert tiny == pytest.approx(1e-13 * float(one), rel=1e-5, abs=0)
    assert zero == 0


@pytest.mark.has_nan
@pytest.mark.slow
def test_a_failed_member_gives_nan_and_spoils_no_other():
    def solve(scale, data):
        solution = prox_newton(lambda w: scale * logistic(w, data, y), prox.l1(0.05), X0)
        return solution.x.sum(), solution.converged

    def masked_total(scale, batch):
        totals, converged = jax.vmap(solve, (None, 0))(scale, batch)
        return jnp.where(converged, totals, 0).sum()

    batch = np.stack([X, X * np.nan])
    alone = jax.grad(solve, has_aux=True)(1.0, X)[0]
    for transform in (jax.grad, jax.jacfwd):
        slopes = jax.vmap(transform(solve, has_aux=True), (None, 0))(1.0, batch)[0]
        np.testing.assert_allclose(slopes, [alone, np.nan])
    assert jax.grad(masked_total)(1.0, batch) == pytest.approx(alone)


@pytest.mark.has_nan
def test_an_unfinished_solve_has_no_derivative():
    loss = user_logistic(X, y)
    assert np.isnan(
        jax.grad(lambda s: jaxscl.prox_gradient(loss, prox.l1(s), X0, max_steps=2).value)(0.05)
    )


@pytest.mark.has_nan
@pytest.mark.slow
def test_equal_columns_share_a_derivative_where_there_is_one():
    twins = np.column_stack([X[:, :7], X[:, 0]])
    solve = jax.jit(
        lambda weights: prox_newton(user_logistic(twins, y), prox.l1(weights), X0, tol=1e-12).x
    )
    weights = jnp.full(8, 0.05)
    expected = finite_differences(lambda s: solve(weights + s), [0.0])[:, 0]
    np.testing.assert_allclose(jax.jvp(solve, (weights,), (jnp.ones(8),))[1], expected, 1e-4, 1e-6)
    assert np.isnan(jax.jvp(solve, (weights,), (jnp.eye(8)[0],))[1]).any()  # the solution jumps


@pytest.mark.slow
def test_dictionary_parameters_take_any_kind_of_strength():
    def solve(strength):
        x0 = {"a": X0[:3], "b": X0[3:]}
        solution = prox_newton(
            lambda x: logistic(jnp.hstack([x["a"], x["b"]]), X, y), prox.l1(strength), x0
        )
        return solution.value

    expected = minimize(user_logistic(X, y), prox.l1(0.05), X0)
    for strength in (0.05, jnp.array(0.05), {"a": 0.05, "b": jnp.full(5, 0.05)}):
        assert solve(strength) == pytest.approx(float(expected.value), rel=1e-10)
    slopes = jax.grad(solve)({"a": 0.05, "b": jnp.full(5, 0.05)})
    np.testing.assert_allclose(slopes["a"], np.abs(expected.x[:3]).sum(), 1e-5)
    np.testing.assert_allclose(slopes["b"], np.abs(expected.x[3:]), atol=1e-5)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def workspace(max_steps):
        slope = jax.grad(
            lambda s: jaxscl.prox_gradient(
                user_logistic(X, y), prox.l1(s), X0, max_steps=max_steps
            ).x[0]
        )
        return jax.jit(slope).lower(0.05).compile().memory_analysis().temp_size_in_bytes

    assert workspace(100) == workspace(100_000)


@pytest.mark.parametrize(("constraint", "wanted"), [(prox.l1_ball, -2), (prox.simplex, -1)])
@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.crossed("size")
def test_the_value_of_a_first_unit_of_budget(constraint, wanted, size):
    c = np.r_[1, -2, np.full(size - 2, 0.5)]

    def value(budget):
        return jaxscl.prox_gradient(
            lambda x: jnp.sum((x - c) ** 2) / 2, constraint(budget), 0 * c
        ).value

    assert jax.grad(value)(0.0) == pytest.approx(wanted)


def test_a_squared_modulus_has_a_derivative_where_it_is_zero():
    mask, c = np.array([1.0, 0, 1]), np.array([3 + 4j, 1, 2j])

    def size(strength):
        found = jaxscl.prox_gradient(
            lambda x: jnp.sum(abs(mask * (x - c)) ** 2) / 2, prox.ridge(strength), 0 * c
        )
        return found.x[0].imag

    assert jax.grad(size)(1.0) == pytest.approx(-1)  # of 4 / (1 + strength)
