"""Losses that curve downwards, MCP and SCAD."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxscl
from jaxscl import Loss, losses, prox
from tests.problems import every_solver, finite_differences


def correlated(seed, rows=60, columns=40):
    rng = np.random.default_rng(seed)
    X = 0.7 * rng.normal(size=(rows, columns)) + 0.7 * rng.normal(size=(rows, 1))
    return X, X[:, :4] @ [2.0, -1.0, 0.5, 0.3] + rng.normal(size=rows) / 2


X, Y = correlated(0)


def slope(name, size, strength, gamma):
    """The penalty's derivative at |x| = size, from its definition."""
    if name == "mcp":
        return np.maximum(strength - size / gamma, 0)
    return np.clip((gamma * strength - size) / (gamma - 1), 0, strength)


def violation(x, grad, pull):
    return np.where(x == 0, np.maximum(np.abs(grad) - pull, 0), np.abs(grad + pull * np.sign(x)))


@pytest.mark.parametrize("name", ["mcp", "scad"])
@pytest.mark.parametrize("lower", [None, 0.0, -1.3])
def test_the_prox_is_the_global_minimum_at_any_step(name, lower):
    grid, v = np.linspace(-8, 8, 16001), np.linspace(-7, 7, 57)
    slopes = slope(name, np.abs(grid[8000:-1] + 5e-4), 0.8, 3.0)
    values = np.append(0, np.cumsum(slopes) / 1000)[np.abs(np.arange(16001) - 8000)]
    penalty = getattr(prox, name)(0.8, 3.0)
    if lower is not None:
        penalty += prox.box(lower, 5.0) + prox.ridge(0.1)
        values = np.where(
            (grid >= lower - 1e-9) & (grid <= 5 + 1e-9), values + 0.05 * grid**2, np.inf
        )
    for step in (0.5, 2.5, 10.0):
        x = penalty.prox(v, step)
        least = ((grid[None] - v[:, None]) ** 2 / 2 + step * values[None]).min(axis=1).sum()
        assert np.sum((x - v) ** 2) / 2 + step * penalty(x) == pytest.approx(least, abs=1e-4)


@every_solver
@pytest.mark.parametrize("name", ["mcp", "scad"])
def test_a_stationary_point_on_unscaled_columns(solver, name):
    units, strengths = np.geomspace(0.03, 100, 40), 0.02 * (np.arange(40) > 0)
    loss = losses.squared(X * units, Y, intercept=True)
    solution = solver(loss, getattr(prox, name)(strengths, 3.0), history=True, max_steps=3000)
    x, grad = np.asarray(solution.x.coef), jax.grad(loss)(solution.x).coef
    assert (violation(x, grad, slope(name, np.abs(x), strengths, 3.0)) / units).max() < 1e-6
    assert np.diff(np.asarray(solution.history.value)[: solution.num_steps]).max() < 1e-13
    assert solution.value == pytest.approx(
        loss(solution.x) + getattr(prox, name)(strengths, 3.0)(solution.x)
    )


@pytest.mark.parametrize("kind", ["sparse", "own"])
@pytest.mark.crossed("kind")
@pytest.mark.slow
def test_a_nonnegative_path(kind):
    def own(x):
        return jnp.mean((X @ x - Y) ** 2) / 2

    def penalty(strength):
        return prox.mcp(strength) + prox.nonnegative()

    loss = own if kind == "own" else losses.squared(scipy.sparse.csr_array(X), Y)
    largest = jaxscl.lambda_max(loss, penalty, jnp.zeros(40))
    assert largest == pytest.approx((Y @ X).max() / 60)
    strengths = np.geomspace(1, 0.01, 10) * float(largest)
    for x, s in zip(
        np.asarray(jaxscl.path(loss, penalty, strengths, jnp.zeros(40)).x), strengths, strict=True
    ):
        total = X.T @ (X @ x - Y) / 60 + slope("mcp", x, s, 3.0)
        assert x.min() >= 0 and np.abs(np.where(x > 0, total, np.minimum(total, 0))).max() < 1e-6


def student(x, scale=0.3):
    return jnp.mean(jnp.log1p(((X[:, :6] @ x - Y) / scale) ** 2 / 3))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@every_solver
@pytest.mark.parametrize("fun", [student, rosenbrock])
@pytest.mark.crossed("fun")
def test_a_loss_that_curves_downwards(solver, fun):
    start = jnp.array([-1.2, 1, -1, 2, 0.5, 1])
    solution = solver(Loss(fun, convex=False), prox.l1(0.01), start, history=True)
    assert violation(solution.x, jax.grad(fun)(solution.x), 0.01).max() < 1e-5
    assert np.diff(np.asarray(solution.history.value)[: solution.num_steps]).max() < 1e-13


def test_without_the_keyword_the_message_names_it():
    with pytest.warns(jaxscl.ConvergenceWarning, match=r"NOT_CONVEX.*convex=False"):
        jaxscl.minimize(student, None, jnp.zeros(6))


@pytest.mark.slow
def test_the_keyword_survives_the_algebra_and_float32():
    loss = 2 * Loss(student, convex=False) + losses.squared(X[:, :6], Y) * 0.01
    best = scipy.optimize.minimize(loss, np.zeros(6), jac=jax.grad(loss)).fun
    assert jaxscl.minimize(loss, None, jnp.zeros(6, "f4")).value == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_derivatives_at_a_local_minimum():
    def solve(theta):
        loss = Loss(student, args=(theta[0],), convex=False)
        return jaxscl.minimize(loss, prox.mcp(theta[1], theta[2]), jnp.zeros(6), tol=1e-12).x

    theta = np.array([1.0, 0.06, 12.0])
    both = jax.jit(jax.jacrev(lambda theta: (solve(theta),) * 2, has_aux=True))
    expected = finite_differences(lambda theta: both(theta)[1], theta)
    assert np.abs(expected).max(axis=0).min() > 1e-4
    np.testing.assert_allclose(both(theta)[0], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("solver", [jaxscl.minimize, jaxscl.prox_gradient])
@pytest.mark.slow
def test_a_network_trains_under_vmap(solver):
    model = eqx.nn.MLP(4, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    start, rest = eqx.partition(model, eqx.is_array)

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(X[:, :4]) - np.sin(Y)) ** 2)

    strengths = jnp.array([0.03, 0.01, 0.003])
    sweep = jax.vmap(lambda s: solver(Loss(loss, convex=False), prox.l1(s), start))(strengths)
    assert sweep.converged.all() and sweep.value[-1] < 0.8 * np.var(np.sin(Y))
    for x, grad in zip(
        *map(jax.tree.leaves, (sweep.x, jax.vmap(jax.grad(loss))(sweep.x))), strict=True
    ):
        assert violation(np.asarray(x).T, np.asarray(grad).T, np.asarray(strengths)).max() < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.mcp(1.0, gamma=0), "`gamma` must be finite and above 0"),
        (lambda: prox.scad(1.0, gamma=1), "`gamma` must be finite and above 1"),
        (lambda: prox.scad(-1.0), "`strength`"),
        (lambda: (prox.mcp(1.0) + prox.scad(1.0)).prox(Y), "only one MCP or SCAD"),
        (lambda: jaxscl.minimize(losses.squared(X, Y), prox.mcp(1.0), step="paper"), "convex"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
