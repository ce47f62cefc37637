"""The inner solve for sparse columns: the same answers as for dense ones, in few steps."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxscl
from jaxscl import losses, prox
from jaxscl.linalg.scalars import listed
from tests.problems import cvxpy_minimum

RNG = np.random.default_rng(0)
X = RNG.exponential(size=(150, 300)) * (RNG.uniform(size=(150, 300)) < 0.05)
X[:, 0], X[:, 1] = 100 + RNG.normal(size=150), 0  # a large mean, and an empty column
Y = np.sign(X[:, 2:] @ RNG.normal(size=298) + RNG.normal(size=150))
WEIGHTS, OFFSET = RNG.integers(0, 3, 150), RNG.normal(size=150) / 3
BEFORE_THE_FALLBACK = 20  # steps; after 25 conjugate gradients would hide a fault


def optimum(strength, ridge=0.0, bounds=(-50, 50)):
    w, b = cp.Variable(300), cp.Variable()
    z = (X - X.mean(0)) @ w + b + OFFSET
    fit = WEIGHTS @ cp.logistic(-cp.multiply(Y, z)) / WEIGHTS.sum() + ridge * cp.sum_squares(w) / 2
    return cvxpy_minimum(fit + strength * cp.norm1(w), [w >= bounds[0], w <= bounds[1]])


@pytest.mark.parametrize(("dtype", "gap"), [("f8", 1e-8), ("f4", 1e-4)])
def test_weights_offsets_an_intercept_and_a_box(dtype, gap):
    data = scipy.sparse.csr_array(X.astype(dtype))
    loss = losses.logistic(data, Y, intercept=True, sample_weight=WEIGHTS, offset=OFFSET)
    for strength, ridge, bounds in [(0.003, 0.0, (-50.0, 50.0)), (0.001, 0.01, (-0.2, 0.5))]:
        penalty = prox.l1(strength) + prox.ridge(ridge) + prox.box(*bounds)
        solution = jaxscl.minimize(loss, penalty, max_steps=BEFORE_THE_FALLBACK)
        assert solution.value == pytest.approx(optimum(strength, ridge, bounds), rel=gap)
        assert np.isfinite(penalty(solution.x)) and solution.x.coef[1] == 0


@pytest.mark.slow
def test_a_sweep_over_your_own_loss_with_a_ridge():
    matrix = BCOO.fromdense(X)

    def loss(x):
        z = matrix @ x[1:] + x[0] + OFFSET
        return WEIGHTS @ jax.nn.softplus(-Y * z) / WEIGHTS.sum() + 0.005 * x[1:] @ x[1:]

    def solve(strength):
        penalty = prox.l1(strength * (np.arange(301) > 0))
        return jaxscl.minimize(loss, penalty, jnp.zeros(301), max_steps=BEFORE_THE_FALLBACK)

    sweep = jax.vmap(solve)(jnp.array([0.02, 0.002]))
    assert sweep.converged.all()
    np.testing.assert_allclose(sweep.value, [optimum(s, 0.01) for s in (0.02, 0.002)], rtol=1e-8)


def test_a_list_of_places():
    places, count = listed(jnp.array([False, True, True, False, True]))
    assert places[:count].tolist() == [1, 2, 4]


def test_a_path_starts_ahead_of_its_last_solution():
    """Between its kinks a lasso path is a line, so the extrapolated start needs no step."""
    loss = losses.squared(X[:, :1] / 100, Y + 2)
    path = jaxscl.path(loss, prox.l1, np.geomspace(1, 0.1, 6))
    assert path.num_steps[1] > 0 and not path.num_steps[2:].any()
