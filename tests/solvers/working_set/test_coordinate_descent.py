"""The inner solve for sparse columns: the same answers as for dense ones, in few steps."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxscl
from jaxscl import losses, prox
from jaxscl.backend import cpu
from jaxscl.backend.cpu.native import natively
from jaxscl.backend.loops import for_range, read
from jaxscl.solvers.working_set.columns import chosen_first
from tests.problems import as_users_compile, cvxpy_minimum

RNG = np.random.default_rng(0)
X = RNG.exponential(size=(150, 300)) * (RNG.uniform(size=(150, 300)) < 0.05)
X[:, 0], X[:, 1] = 100 + RNG.normal(size=150), 0  # a large mean, and an empty column
Y = np.sign(X[:, 2:] @ RNG.normal(size=298) + RNG.normal(size=150))
WEIGHTS, OFFSET = RNG.integers(0, 3, 150), RNG.normal(size=150) / 3
FEW_STEPS = 20


def optimum(strength, ridge=0.0, bounds=(-50, 50)):
    w, b = cp.Variable(300), cp.Variable()
    z = (X - X.mean(0)) @ w + b + OFFSET
    fit = WEIGHTS @ cp.logistic(-cp.multiply(Y, z)) / WEIGHTS.sum() + ridge * cp.sum_squares(w) / 2
    return cvxpy_minimum(fit + strength * cp.norm1(w), [w >= bounds[0], w <= bounds[1]])


@pytest.mark.parametrize(("dtype", "gap"), [("f8", 1e-8), ("f4", 1e-4)])
@pytest.mark.crossed("gap")
def test_weights_offsets_an_intercept_and_a_box(dtype, gap):
    data = scipy.sparse.csr_array(X.astype(dtype))
    loss = losses.logistic(data, Y, intercept=True, sample_weight=WEIGHTS, offset=OFFSET)
    for strength, ridge, bounds in [(0.003, 0.0, (-50.0, 50.0)), (0.001, 0.01, (-0.2, 0.5))]:
        penalty = prox.l1(strength) + prox.ridge(ridge) + prox.box(*bounds)
        solution = jaxscl.minimize(loss, penalty, max_steps=FEW_STEPS)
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
        return jaxscl.minimize(loss, penalty, jnp.zeros(301), max_steps=FEW_STEPS)

    sweep = jax.vmap(solve)(jnp.array([0.02, 0.002]))
    assert sweep.converged.all()
    np.testing.assert_allclose(sweep.value, [optimum(s, 0.01) for s in (0.02, 0.002)], rtol=1e-8)


@pytest.mark.parametrize("kind", ["twins", "large means"])
@pytest.mark.parametrize("num_empty", [0, 50])
@pytest.mark.slow
def test_nearly_dependent_columns(kind, num_empty):
    """Plain passes would need millions. Empty columns leave the data too wide for a Gram matrix."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 18))
    data = (
        noise + 1e4
        if kind == "large means"
        else noise[:, :9].repeat(2, 1) + 1e-5 * rng.normal(size=(200, 18))
    )
    y = noise @ rng.normal(size=18) + rng.normal(size=200)
    matrix = scipy.sparse.csr_array(np.pad(data, [(0, 0), (0, num_empty)]))
    solution = jaxscl.minimize(losses.squared(matrix, y), max_steps=100)
    residuals = data @ np.linalg.lstsq(data, y)[0] - y
    assert solution.value == pytest.approx(np.mean(residuals**2) / 2, rel=1e-8)


def with_native_loops(data, penalty):
    """XLA's interpreter would run them fifty times slower. Each counts in 32 unsigned bits."""
    loss = losses.logistic(scipy.sparse.csr_array(data), Y, intercept=True)
    text = as_users_compile(jax.jit(jaxscl.minimize).lower(loss, penalty)).as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    native = re.findall(r"to_apply=%([\w.-]+).*xla_cpu_small_call", text)
    for name in native:  # and all that they call
        native += {*re.findall(r"%([\w.-]+)", bodies[name])} & bodies.keys() - {*native}
    counted = [name for name, body in bodies.items() if re.search(r"= \(u32\[\].* while\(", body)]
    assert len(counted) >= 8 and set(counted) <= set(native)
    return bodies


@pytest.mark.slow
@pytest.mark.skipif(not cpu.accelerates(), reason="this JAX gets the plain path")
def test_the_loops_of_a_gram_matrix_are_native_code():
    bodies = with_native_loops(X[:, :12], prox.ridge(0.01))
    assert any("shift-right-logical" in body for body in bodies.values())  # its packed entries


@pytest.mark.slow
@pytest.mark.skipif(not cpu.accelerates(), reason="this JAX gets the plain path")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("penalty", [prox.l1(0.01), prox.elastic_net(0.01, 0.5) + prox.box(-1, 1)])
def test_loops_over_single_numbers_are_native_code(penalty, dtype):
    bodies = with_native_loops(X.astype(dtype), penalty)
    # A visit to a coordinate holds two loops over its column, and must not copy the rows' vector.
    visits = [b for b in bodies.values() if "dynamic-update-slice" in b and b.count(" call(") == 2]
    assert visits or jax.__version_info__ < (0, 12)
    assert not any(re.search(r"\[150\]\S* copy\(", body) for body in visits)


def test_native_code_may_leave_an_operand_unread():
    """With one entry, the index is not needed. XLA's compiler would abort the process."""

    def total(vector, index):
        return natively(lambda s: for_range(0, 3, lambda _, s: s + read(vector, index), s), 1.0)

    assert jax.jit(total)(jnp.array([2.0]), np.uint32(0)) == 7


def test_a_list_of_places():
    places, count = chosen_first(jnp.array([False, True, True, False, True]))
    assert places[:count].tolist() == [1, 2, 4] and sorted(places[count:].tolist()) == [0, 3]


@pytest.mark.cpu_only
def test_a_path_starts_ahead_of_its_last_solution():
    """Between its kinks a lasso path is a line, so the extrapolated start needs no step."""
    loss = losses.squared(X[:, :1] / 100, Y + 2)
    path = jaxscl.path(loss, prox.l1, np.geomspace(1, 0.1, 6))
    assert path.num_steps[1] > 0 and not path.num_steps[2:].any()
