"""Every penalty with every solver: the optimum, and its derivatives."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from tests.penalty_cases import PENALTY_CASES
from tests.problems import cvxpy_minimum, finite_differences, three_solvers

RNG = np.random.default_rng(3)
A = RNG.normal(size=(40, 12)) / 2
COUNTS = RNG.poisson(np.exp(A @ RNG.normal(size=12))).astype(float)


def solve(solver, case, theta):
    """The solution and its value. `theta` is one number of the loss, then the penalty's."""

    def loss(x):
        z = A @ x.ravel()
        return jnp.sum(jnp.exp(z) - theta[0] * COUNTS * z) / 30

    loss = jaxscl.Loss(loss, np.linalg.norm(A, axis=1).max())
    solution = solver(loss, case.build(theta[1:]), jnp.zeros(case.shape), tol=1e-12)
    return jnp.append(solution.x, solution.value)


@functools.cache
def optimum(name):
    case, x = PENALTY_CASES[name], cp.Variable(PENALTY_CASES[name].shape)
    z = A @ cp.vec(x, order="C")
    penalty, constraints = case.cvxpy(x)
    value = cvxpy_minimum((cp.sum(cp.exp(z)) - COUNTS @ z) / 30 + penalty, constraints)
    return x.value.ravel(), value


@three_solvers
@pytest.mark.parametrize("name", PENALTY_CASES)
@pytest.mark.crossed("name")
def test_solution_and_both_jacobians(solver, name):
    @jax.jit  # one program for all three, since compiling takes most of the time
    def everything(theta):
        result, linear = jax.linearize(functools.partial(solve, solver, PENALTY_CASES[name]), theta)
        backwards = jax.vmap(jax.linear_transpose(linear, theta))(jnp.eye(13))[0]
        return result, jax.vmap(linear, out_axes=1)(jnp.eye(len(theta))), backwards

    theta = np.append(1.0, PENALTY_CASES[name].parameters)
    (result, forwards, backwards), (x, value) = everything(theta), optimum(name)
    assert result[-1] == pytest.approx(value, rel=1e-8, abs=1e-9)
    np.testing.assert_allclose(result[:-1], x, atol=2e-5)  # as near as CVXPY itself gets
    expected = finite_differences(lambda theta: everything(theta)[0], theta)
    np.testing.assert_allclose(forwards, expected, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(backwards, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["group_lasso", "nuclear", "simplex + ridge", "l2_ball"])
@pytest.mark.crossed("name")
@pytest.mark.slow
def test_second_derivatives(name):
    def total(theta):
        return jnp.cos(jnp.arange(13.0)) @ solve(jaxscl.prox_gradient, PENALTY_CASES[name], theta)

    theta = np.append(1.0, PENALTY_CASES[name].parameters)
    both = jax.jit(jax.jacfwd(lambda theta: (jax.grad(total)(theta),) * 2, has_aux=True))
    expected = finite_differences(lambda theta: both(theta)[1], theta)
    np.testing.assert_allclose(both(theta)[0], expected, rtol=1e-4, atol=1e-6)
