"""Small problems, and independent answers to them. Few shapes, since each costs a compilation."""

import functools
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import jaxscl

THREE_SOLVERS = [jaxscl.prox_gradient, jaxscl.prox_newton, jaxscl.prox_quasi_newton]
SOLVERS = [*THREE_SOLVERS, jaxscl.minimize]
three_solvers = pytest.mark.parametrize("solver", THREE_SOLVERS)
every_solver = pytest.mark.parametrize("solver", SOLVERS)


@functools.cache
def cancer(scaled):
    """569 × 30. Raw, its columns differ in size by more than 1e5."""
    X, y = load_breast_cancer(return_X_y=True)
    return (X - X.mean(0)) / X.std(0) if scaled else X, 2.0 * y - 1


def random_classes(rows=60, columns=8, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    return X, np.sign(X[:, :3] @ [1.0, -1.0, 0.5] + rng.normal(size=rows))


def logistic(w, X, y):
    return jax.nn.softplus(-y * (X @ w)).mean()


def user_logistic(X, y, factor=1.0):
    return jaxscl.Loss(logistic, factor * jnp.linalg.norm(X, axis=1).max(), (X, y))


def _behind_a_barrier(w, X, y):
    return logistic(jax.lax.optimization_barrier(w), X, y)


def unread_logistic(X, y):
    """The same loss, with no structure that can be read."""
    return jaxscl.Loss(_behind_a_barrier, jnp.linalg.norm(X, axis=1).max(), (X, y))


def quietly(solver, *arguments, **options):
    """A solve that is allowed to fail."""
    with warnings.catch_warnings(action="ignore", category=jaxscl.ConvergenceWarning):
        return solver(*arguments, **options)


def as_users_compile(lowered):
    """With the optimisations that the tests' own settings turn off."""
    options = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    return lowered.compile(options)


def cvxpy_minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    problem.solve(solver=cp.CLARABEL, **tight)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def l1_logistic_optimum(X, y, strength):
    """The least objective and its minimiser, from CVXPY on columns of one size."""
    sizes = np.linalg.norm(X, axis=0) / np.sqrt(len(y))
    w = cp.Variable(X.shape[1])
    fit = cp.sum(cp.logistic(-cp.multiply(y, (X / sizes) @ w))) / len(y)
    return cvxpy_minimum(fit + cp.norm1(cp.multiply(strength / sizes, w))), w.value / sizes


def third_derivative_ratio(loss, x, u):
    """|φ'''| / (‖u‖ φ'') for φ(t) = loss(x + tu), by autodiff."""

    def phi(t):
        return loss(jax.tree.map(lambda a, b: a + t * b, x, u))

    second = jax.grad(jax.grad(phi))
    length = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(u)))
    return jnp.abs(jax.grad(second)(0.0)) / (length * second(0.0))


def finite_differences(function, at, step=1e-5):
    """The Jacobian by central differences, with the inputs along the last axis."""
    at = np.asarray(at)
    shifts = step * np.eye(at.size)
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in shifts], axis=-1)
