"""A failure's message takes its remedy from what the solve saw."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxscl
from jaxscl import ConvergenceWarning, losses, prox
from tests.problems import every_solver, random_classes, user_logistic

X, y = random_classes()


def said(solver, *arguments, **options):
    with pytest.warns(ConvergenceWarning) as caught:
        solver(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


@every_solver
def test_only_a_first_order_method_advises_another(solver):
    message = said(solver, user_logistic(X, y), prox.l1(0.02), jnp.zeros(8), max_steps=1)
    assert "`max_steps`" in message
    assert ("`minimize`" in message) == (solver in (jaxscl.prox_gradient, jaxscl.prox_quasi_newton))


@every_solver
def test_a_kink_is_not_blamed_on_rounding(solver):
    def loss(x):
        return jnp.sum((x - X[:, 0]) ** 2) / 2 + jnp.abs(jnp.diff(x)).sum() / 2

    message = said(solver, loss, None, X[:, 0])
    assert "kink" in message
    assert "rounding" not in message


@every_solver
def test_rounding_is_not_blamed_on_a_kink(solver):
    loss = user_logistic(X.astype("f4"), y.astype("f4"))
    assert "rounding" in said(solver, loss, prox.l1(0.02), jnp.zeros(8, "f4"), tol=1e-12)


def test_log_det_of_any_matrix_is_blamed_on_symmetry():
    def loss(precision):
        return jnp.sum(np.cov(X.T) * precision) - jnp.linalg.slogdet(precision)[1]

    # From a symmetric start, only rounding errors would lead a solver off the symmetric matrices.
    start = np.eye(8) + np.triu(np.full((8, 8), 0.01))
    assert "symmetric" in said(jaxscl.minimize, loss, prox.l1(0.05), start)


def test_an_intercept_that_runs_off_is_not_blamed_on_the_strength():
    message = said(jaxscl.minimize, losses.logistic(X, np.ones(60), intercept=True), prox.l1(0.1))
    assert "intercept" in message
    assert "Strengthen" not in message


def test_a_sweep_keeps_the_cause_for_later():
    def fit(strength):
        return jaxscl.prox_gradient(lambda x: -2 * x.sum(), prox.l1(strength), jnp.zeros(8))

    with pytest.raises(RuntimeError, match=r"1 of 2 solves .* Strengthen the penalty"):
        jax.vmap(fit)(jnp.array([1.0, 3.0])).raise_if_failed()


def test_a_projection_passed_as_a_prox_is_blamed():
    def loss(x):
        return jnp.sum(jnp.arange(1, 5) * (x - 1) ** 2) + x.sum() ** 2

    with pytest.warns(jaxscl.ConvergenceWarning, match=r"`prox\(v, step\)`.*from_projection"):
        jaxscl.prox_gradient(loss, optax.projections.projection_simplex, jnp.zeros(4), max_steps=0)


def test_a_decorated_loss_may_take_data():
    @jaxscl.self_concordant_like(M_f=2.0)
    def loss(x, c):
        return jnp.sum((x - c) ** 2)

    with_data = jaxscl.Loss(loss, args=(3.0,))
    assert (with_data.M_f, with_data(1.0), loss(1.0, 3.0), loss(1.0, c=3.0)) == (2, 4, 4, 4)
    with pytest.raises(TypeError, match=r"Loss\(loss, args="):
        jaxscl.minimize(loss, None, jnp.zeros(2))
