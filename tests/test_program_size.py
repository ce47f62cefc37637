"""A first call waits for every operation of its program, so none may be added unnoticed."""

import jax
import jax.numpy as jnp
import pytest
import scipy.sparse

import jaxscl
from jaxscl import losses, prox
from tests.problems import random_classes, unread_logistic, user_logistic

X, y = random_classes(200, 64)

# The operations and loops of the lowered program, with a little to spare for other versions of
# JAX. Before you raise one, run `benchmarks.first_call`.
BOUNDS = {
    ("prox_gradient", "unread"): (4750, 3),
    ("prox_newton", "unread"): (4750, 4),
    ("prox_quasi_newton", "unread"): (4950, 4),
    ("minimize", "unread"): (5270, 5),
    ("prox_gradient", "sweep"): (5300, 5),
    ("minimize", "sweep"): (6550, 10),
    ("minimize", "dense"): (5120, 8),
    ("minimize", "sparse"): (6310, 20),
}


def lowered(solver, job, **options):
    if job in ("sweep", "unread"):
        build = user_logistic if job == "sweep" else unread_logistic
        solve = jax.vmap(lambda s: solver(build(X, y), prox.l1(s), jnp.zeros(64), **options))
        return jax.jit(solve).lower(jnp.ones(8)).as_text()
    loss = losses.logistic(X if job == "dense" else scipy.sparse.csr_array(X), y, intercept=True)
    return jax.jit(solver).lower(loss, prox.l1(0.1)).as_text()


@pytest.mark.parametrize(("solver", "job"), BOUNDS)
def test_a_program_stays_small(solver, job):
    text, (operations, loops) = lowered(getattr(jaxscl, solver), job), BOUNDS[solver, job]
    assert 0 < text.count("stablehlo.") <= operations
    assert 0 < text.count("stablehlo.while") <= loops


def test_a_history_costs_nothing_unless_it_is_asked_for():
    with_history = lowered(jaxscl.prox_gradient, "sweep", history=True, max_steps=777)
    assert "777xf64" in with_history
    assert "777xf64" not in lowered(jaxscl.prox_gradient, "sweep", max_steps=777)
