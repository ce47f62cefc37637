"""Derivatives of a solve that was cut short."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import pytest

import jaxscl
from jaxscl import Status, losses, prox
from tests.problems import logistic, random_classes

X, y = random_classes()
START, FACTORS = np.full(8, 0.3), np.linspace(0.05, 0.2, 8)
SOLVERS = [jaxscl.minimize, jaxscl.prox_gradient, jaxscl.prox_newton, jaxscl.prox_quasi_newton]


def with_ridge(w, factors):
    return logistic(w, X, y) + jnp.sum(factors * w**2) / 2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("place", ["loss", "prox"])
def test_the_derivative_is_jaxopts_at_the_same_point(solver, place):
    def cut_short(factors):
        inside, penalty = (factors, None) if place == "loss" else (0.0, prox.ridge(factors))
        loss = jaxscl.Loss(with_ridge, args=(inside,))
        solution = solver(loss, penalty, START, max_steps=1, derivative="at_iterate")
        return solution.x, solution

    found, solution = jax.jit(jax.jacrev(cut_short, has_aux=True))(FACTORS)
    assert solution.status == Status.MAX_STEPS and solution.residual > 1e-3
    peer = jaxopt.GradientDescent(with_ridge)
    rooted = jaxopt.implicit_diff.custom_root(
        peer.optimality_fun, solve=jaxopt.linear_solve.solve_lu
    )
    with jax.numpy_rank_promotion("allow"):
        wanted = jax.jit(jax.jacrev(lambda f: rooted(lambda *_: solution.x)(None, f)))(FACTORS)
    np.testing.assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.has_nan
def test_only_a_solve_that_was_cut_short_gains_a_derivative():
    def slopes(derivative):
        def fit(strength):
            options = {"max_steps": 1, "derivative": derivative}
            return jaxscl.prox_gradient(losses.logistic(X, y), prox.l1(strength), **options).x.sum()

        return jax.jit(jax.vmap(jax.grad(fit)))(np.array([0.05, -1.0]))

    assert np.isnan(slopes("at_solution")).all()
    np.testing.assert_array_equal(np.isnan(slopes("at_iterate")), [False, True])
    with pytest.raises(ValueError, match='`derivative` must be "at_solution" or "at_iterate"'):
        slopes("unrolled")


@pytest.mark.slow
def test_a_path_is_differentiated_on_the_support_of_its_iterates():
    def fit(strengths):
        path = jaxscl.path(
            losses.logistic(X, y), prox.l1, strengths, max_steps=2, derivative="at_iterate"
        )
        return path.x[1], path

    found, path = jax.jit(jax.jacfwd(fit, has_aux=True))(np.array([0.1, 0.08]))
    x = np.asarray(path.x[1])
    assert path.status[1] == Status.MAX_STEPS and 0 < np.count_nonzero(x) < 8
    hessian = jax.hessian(logistic)(x, X, y)[np.ix_(x != 0, x != 0)]
    np.testing.assert_allclose(found[x != 0, 1], -np.linalg.solve(hessian, np.sign(x[x != 0])))
    np.testing.assert_array_equal(found[x == 0], 0)


@pytest.mark.slow
def test_constraints_keep_holding_along_the_derivative():
    def fit(total):
        penalty = prox.l1(0.01) + prox.affine(np.ones((1, 8)), total[None])
        solution = jaxscl.minimize(
            losses.logistic(X, y), penalty, max_steps=2, derivative="at_iterate"
        )
        return solution.x.sum(), solution.status

    slope, status = jax.jit(jax.grad(fit, has_aux=True))(jnp.array(1.0))
    assert (float(slope), status) == (pytest.approx(1), Status.MAX_STEPS)


@pytest.mark.slow
def test_bilevel_training_with_two_steps_lowers_the_validation_loss():
    train, held_out = losses.logistic(X[:30], y[:30]), losses.logistic(X[30:], y[30:])
    optimiser = optax.adam(0.1)

    def validation(logs, start):
        penalty = prox.l1(jnp.exp(logs))
        x = jaxscl.prox_gradient(train, penalty, start, max_steps=2, derivative="at_iterate").x
        return held_out(x), x

    def outer_step(carry, _):
        logs, state, start = carry
        (value, x), grad = jax.value_and_grad(validation, has_aux=True)(logs, start)
        updates, state = optimiser.update(grad, state)
        return (logs + updates, state, x), value

    first = jnp.full(8, np.log(0.05))
    (last, _, _), values = jax.lax.scan(
        outer_step, (first, optimiser.init(first), jnp.zeros(8)), length=50
    )
    before, after = (held_out(jaxscl.minimize(train, prox.l1(np.exp(a))).x) for a in (first, last))
    assert values[-1] < 0.95 * values[0] and after < 0.95 * before
