"""Each method, compiled with the optimisations that users get and the other tests leave out."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxscl
from jaxscl import losses, prox
from jaxscl.diagnostics import duality_gap, explain
from tests.problems import as_users_compile, cvxpy_minimum, random_classes

X, y = random_classes()
WIDE, LABELS = random_classes(60, 80)
L1, ROWS = prox.l1(0.05), prox.group_lasso(0.2, axis=1)
# The solver, the loss and the penalty, and words from the description of the method.
CASES = {
    "gradient": (jaxscl.prox_gradient, losses.logistic(X, y), L1, None),
    "L-BFGS": (jaxscl.prox_quasi_newton, losses.logistic(X, y), L1, None),
    "direct": (jaxscl.minimize, losses.squared(X, y), L1, "direct solve"),
    "Gram": (jaxscl.minimize, losses.logistic(X, y), L1, "on the columns"),
    "list": (jaxscl.minimize, losses.logistic(WIDE, LABELS), L1, "working set"),
    "coordinates": (
        jaxscl.minimize,
        losses.logistic(scipy.sparse.csr_array(WIDE), LABELS),
        L1,
        "working set",
    ),
    "rows": (jaxscl.minimize, losses.squared(WIDE, WIDE[:, :3]), ROWS, "working set"),
    "Kronecker": (jaxscl.minimize, losses.multinomial(X, np.arange(60) % 3), L1, "Kronecker"),
    "shared": (jaxscl.minimize, losses.squared(X, X[:, :3]), prox.nuclear(0.1), "one metric"),
}


def solved(solver, loss, penalty):
    solution = as_users_compile(jax.jit(solver).lower(loss, penalty))(loss, penalty)
    assert solution.converged
    return solution


@pytest.mark.parametrize("name", CASES)
def test_a_method_traces_without_64_bit_types(name):
    """As JAX is by default, while the other tests have them."""
    solver, loss, penalty, _ = CASES[name]
    with jax.enable_x64(False):
        loss = jax.device_put(jax.device_get(loss))
        assert jax.eval_shape(solver, loss, penalty).value.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_method_closes_the_duality_gap(name):
    solver, loss, penalty, words = CASES[name]
    assert words is None or words in explain(loss, penalty)
    assert duality_gap(loss, penalty, solved(solver, loss, penalty).x) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        pytest.param(jaxscl.minimize, {}, id="interior"),
        pytest.param(jaxscl.prox_gradient, {}, id="iterated"),
        pytest.param(jaxscl.prox_newton, {"step": "paper"}, id="the paper's Newton"),
        pytest.param(jaxscl.prox_gradient, {"step": "paper"}, id="the paper's gradient"),
        pytest.param(jaxscl.prox_quasi_newton, {"step": "paper"}, id="the paper's BFGS"),
    ],
)
def test_a_method_finds_the_optimum_under_constraints(solver, options):
    rising, w = prox.nonnegative().compose(np.diff(np.eye(8), axis=0)), cp.Variable(8)
    best = cvxpy_minimum(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / 60, [cp.diff(w) >= 0])
    solution = solved(functools.partial(solver, **options), losses.logistic(X, y), rising)
    assert solution.value == pytest.approx(best, rel=1e-8)
