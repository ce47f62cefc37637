"""The Gram matrix of tall sparse data: it is right, and it spares passes over the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxscl
from jaxscl import ConvergenceWarning, losses, prox
from jaxscl.data.sparse import from_scipy
from jaxscl.diagnostics import explain
from jaxscl.linalg.cg import with_inverse
from jaxscl.solvers.working_set.listed import listed

RNG, ROWS = np.random.default_rng(0), 50_000
TOWN = RNG.integers(60, size=ROWS)
REGION = np.where(RNG.random(ROWS) < 0.99, TOWN // 6, RNG.integers(10, size=ROWS))  # nearly nested
YEAR = 2000 + RNG.integers(20, size=ROWS)
DENSE = np.c_[np.eye(60)[TOWN, 1:], np.eye(10)[REGION, 1:], YEAR]
X = scipy.sparse.csr_array(DENSE)
COUNTS = RNG.poisson(np.exp(RNG.normal(0, 0.3, 60)[TOWN] + 0.02 * (YEAR - 2000)))


def slopes(x):
    """Of the Poisson loss, for the centred columns and the intercept."""
    errors = (np.exp(DENSE @ x.coef + x.intercept) - COUNTS) / ROWS
    return (DENSE - DENSE.mean(axis=0)).T @ errors, errors.sum()


def test_the_matrix_of_a_list_is_that_of_its_columns():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(90, 12)) * (rng.random((90, 12)) < 0.3) * np.geomspace(1e-30, 1e30, 12)
    data[1], data[:, 4], data[:, 7] = 0, 0, 100 + rng.normal(size=90)
    weights, features = rng.integers(0, 3, 90).astype(float), np.array([7, 0, 11, 4, 2, 5], "u4")

    @jax.jit
    def gram(design):
        return listed(design.centred(None)[0], features, jnp.uint32(5)).gram(weights, weights.sum())

    columns = np.c_[(data - data.mean(axis=0))[:, features[:5]], np.zeros(90), np.ones(90)]
    exact = columns.T @ (weights[:, None] * columns)
    found = gram(from_scipy(scipy.sparse.csr_array(data), np.dtype(float)))
    assert np.all(np.abs(found - exact) <= 1e-5 * np.sqrt(np.outer(*[np.diag(exact)] * 2)))


@pytest.mark.parametrize(
    ("shape", "row", "dtype", "penalty", "expected"),
    [
        ((5000, 100), 5, "f8", prox.ridge(1.0), True),
        ((5000, 100), 5, "f4", prox.ridge(1.0), False),
        ((5000, 100), 60, "f8", prox.ridge(1.0), False),
        ((5000, 400), 5, "f8", prox.ridge(1.0), False),
        ((5000, 100), 5, "f8", prox.l1(1.0), False),
        ((50_000, 100), 5, "f8", prox.l1(1.0), True),
    ],
)
def test_which_problems_get_it(shape, row, dtype, penalty, expected):
    data = scipy.sparse.csr_array(np.random.default_rng(0).random(shape) < row / shape[1])
    loss = losses.squared(data.astype(dtype), np.ones(shape[0], dtype))
    assert ("Gram" in explain(loss, penalty)) == expected


@pytest.mark.parametrize("kind", ["exact", "stale", "indefinite", "blank"])
@pytest.mark.has_nan
def test_no_rough_matrix_weakens_a_search_by_much(kind):
    hessian = np.array([[1, 0.999, 5], [0.999, 1, 5], [5, 5, 1]])
    rough = {"exact": hessian, "stale": 1e12 * hessian, "indefinite": hessian - np.eye(3) / 2}
    is_free, r = jnp.array([True, True, False]), jnp.array([1.0, -1, 0])
    inverse = with_inverse(lambda r: r, jnp.asarray(rough.get(kind, 0 * hessian)), is_free, True)
    expected = {"exact": 1000.1, "stale": 0.1}.get(kind, 1)
    np.testing.assert_allclose(inverse(r), expected * r, rtol=1e-6)


def test_a_fit_with_no_penalty_is_found_or_runs_off():
    solution = jaxscl.minimize(losses.poisson(X, COUNTS, intercept=True), max_steps=20)
    np.testing.assert_allclose(np.append(*slopes(solution.x)), 0, atol=1e-7)
    with pytest.warns(ConvergenceWarning, match=r"UNBOUNDED.*run off: x\.coef\[6\]\.$"):
        jaxscl.minimize(losses.poisson(X, COUNTS * (TOWN != 7), intercept=True))


@pytest.mark.slow
def test_a_lasso_sweep_meets_its_optimality_condition():
    loss, strengths = losses.poisson(X, COUNTS, intercept=True), jnp.array([3e-3, 1e-5])
    sweep = jax.vmap(lambda s: jaxscl.minimize(loss, prox.l1(s), max_steps=25))(strengths)
    assert sweep.converged.all()
    for member, strength in enumerate(strengths):
        coef, (by_coef, by_intercept) = sweep[member].x.coef, slopes(sweep[member].x)
        nearest = np.where(
            coef == 0, np.clip(by_coef, -strength, strength), -strength * np.sign(coef)
        )
        np.testing.assert_allclose(np.append(by_coef - nearest, by_intercept), 0, atol=1e-7)


@pytest.mark.slow
def test_your_own_loss_with_a_ridge_and_its_derivative():
    data, y = DENSE[:2000, :-1], np.log1p(COUNTS[:2000])
    matrix = BCOO.fromdense(data)

    def total(strength):
        def loss(w):
            return jnp.mean((matrix @ w - y) ** 2) / 2

        return jaxscl.minimize(loss, prox.ridge(strength), jnp.zeros(68)).x.sum()

    inverse = np.linalg.inv(data.T @ data / 2000 + 1e-3 * np.eye(68))
    w = inverse @ data.T @ y / 2000
    expected = w.sum(), -(inverse @ w).sum()
    np.testing.assert_allclose(jax.value_and_grad(total)(1e-3), expected, rtol=1e-4)
