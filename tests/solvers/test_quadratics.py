"""Least squares: what is taken for a quadratic, and the shortcuts that follow from it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxscl
from jaxscl import Loss, diagnostics, losses, prox
from jaxscl.backend.sums import survey
from jaxscl.linalg.diagonal import estimate_diagonal
from jaxscl.losses.base import as_loss
from jaxscl.losses.structured import with_structure
from tests.problems import cvxpy_minimum, finite_differences, logistic, quietly, random_classes

RNG = np.random.default_rng(0)
A, Y, ZEROS = RNG.normal(size=(30, 12)), RNG.normal(size=(5, 30)), np.zeros(12)
y, Q = Y[0], A.T @ A
DECAYS = np.exp(-np.linspace(0, 3, 30)[:, None] / np.geomspace(0.03, 3, 12)[None])
two_solvers = pytest.mark.parametrize("solver", [jaxscl.prox_gradient, jaxscl.minimize])


def squares(x, A, y):
    return jnp.sum((A @ x - y) ** 2) / 2


def is_quadratic(fun):
    return with_structure(as_loss(fun)._fit(ZEROS), ZEROS)._is_quadratic()


QUADRATICS = {
    "norm": lambda x: jnp.linalg.norm(A @ x - y) ** 2,
    "float power": lambda x: jnp.mean(jnp.abs(A @ x - y) ** 2.0),
    "optax": lambda x: optax.l2_loss(A @ x, y).sum(),
    "form": lambda x: jnp.einsum("i,ij,j", x, Q, x) / 2 - y[:12] @ x,
    "modulus": lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x) - 1j * y[:12]) ** 2),
    "vdot": lambda x: jnp.vdot(r := jnp.fft.rfft(x) - y[:7], r).real,
    "no product": lambda x: jnp.square(jnp.diff(x)).sum() + jnp.sum((x - y[:12]) ** 2),
    "masked": lambda x: jnp.where(y > 0, (A @ x - y) ** 2, 0).sum() + x @ x,
    "built in": losses.squared(A, y) + 2 * losses.quadratic(Q),
}
NEAR_MISSES = {
    "huber": lambda x: optax.huber_loss(A @ x, y, delta=100.0).sum(),
    "log cosh": losses.log_cosh(A, y),
    "pseudo-Huber": losses.pseudo_huber(A, y),
    "hinge": lambda x: jnp.sum(jnp.maximum(A @ x - y, 0) ** 2),
    "one side": lambda x: jnp.where(A @ x > y, (A @ x - y) ** 2, 0).sum(),
    "unsquared": lambda x: jnp.linalg.norm(A @ x - y),
    "squared twice": lambda x: squares(x, A, y) ** 2,
    "faintly quartic": lambda x: squares(x, A, y) + 1e-20 * x[0] ** 4,
    "phase retrieval": lambda x: jnp.sum((jnp.abs(jnp.fft.fft(x)) - 1) ** 2),
    "reweighted": lambda x: jnp.sum(jax.lax.stop_gradient(jnp.exp(x)) * x * x),
    "ratio": lambda x: x @ x / (1 + x[0]),
}


@pytest.mark.parametrize("name", QUADRATICS)
def test_a_quadratic_is_recognised_however_it_is_spelled(name):
    assert is_quadratic(QUADRATICS[name])


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_is_not(name):
    assert not is_quadratic(NEAR_MISSES[name])


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (jaxscl.prox_gradient, "norm"),
        (jaxscl.minimize, "modulus"),
        (jaxscl.prox_newton, "no product"),
        (jaxscl.prox_quasi_newton, "form"),
    ],
)
@pytest.mark.crossed("name")
def test_the_updated_gradient_and_value_end_at_the_true_ones(solver, name):
    fun = QUADRATICS[name]
    solution = solver(fun, prox.l1(0.5), 1e6 + ZEROS)
    x, grad = solution.x, jax.grad(fun)(solution.x)
    np.testing.assert_allclose(prox.l1(0.5).prox(x - grad), x, atol=1e-5)
    np.testing.assert_allclose(solution.value, fun(x) + 0.5 * np.abs(x).sum(), rtol=1e-13)


def _elastic_box(x):
    return 2 * cp.norm1(x) + cp.sum_squares(x) / 2, [x >= -0.05, x <= 0.1]


PENALTIES = {
    "free": (None, lambda x: (0, [])),
    "l1": (prox.l1(0.3), lambda x: (0.3 * cp.norm1(x), [])),
    "elastic box": (prox.l1(2.0) + prox.ridge(1.0) + prox.box(-0.05, 0.1), _elastic_box),
    "simplex": (prox.simplex(3.0), lambda x: (0, [x >= 0, cp.sum(x) == 3])),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_small_problems_are_solved_directly(name):
    penalty, model = PENALTIES[name]
    wide, twins = A * (np.arange(30) < 5)[:, None], A[:, np.arange(12) // 2]
    units = A * np.geomspace(1e-2, 1e2, 12)[None]
    for matrix, start in ((A, ZEROS), (wide, y[:12]), (twins, ZEROS), (units, y[:12])):
        x = cp.Variable(12)
        term, constraints = model(x)
        best = cvxpy_minimum(cp.sum_squares(matrix @ x - y) / 2 + term, constraints)
        solution = jaxscl.minimize(Loss(squares, args=(matrix, y)), penalty, start)
        assert solution.value == pytest.approx(best, rel=1e-8)
        assert solution.num_steps <= 4


@pytest.mark.main_job
@pytest.mark.parametrize(("dtype", "within"), [("f8", 1e-8), ("f4", 1e-4)])
@pytest.mark.slow
def test_a_batch_of_decays_matches_nnls(dtype, within):
    targets = (np.maximum(Y[:, :12], 0) @ DECAYS.T + 0.05 * Y).astype(dtype)
    matrix, start = DECAYS.astype(dtype), ZEROS.astype(dtype)
    found = jax.vmap(
        lambda y: jaxscl.minimize(Loss(squares, args=(matrix, y)), prox.nonnegative(), start)
    )(targets)
    assert found.converged.all()
    for x, target in zip(np.asarray(found.x, float), targets.astype(float), strict=True):
        best = scipy.optimize.nnls(matrix.astype(float), target)[1] ** 2
        assert np.sum((matrix @ x - target) ** 2) == pytest.approx(best, rel=within)


@two_solvers
def test_a_batch_of_targets_shares_one_gram_matrix(solver):
    def solve(y):
        return solver(Loss(squares, args=(A, y)), prox.l1(0.1), ZEROS).x

    text = jax.jit(jax.vmap(solve)).lower(Y).as_text(dialect="hlo")
    assert "f64[12,12]" in text
    assert not [s for s in ("[5,12,30]", "[5,30,12]", "[12,5,30]", "[5,12,12]") if s in text]


@two_solvers
@pytest.mark.slow
def test_a_batch_of_row_weights_gets_a_gram_matrix_for_each(solver):
    def solve(weights):
        return solver(lambda x: weights @ (A @ x - y) ** 2, None, ZEROS, tol=1e-9).x

    for x, roots in zip(jax.vmap(solve)(np.exp(2 * Y)), np.exp(Y), strict=True):
        expected = np.linalg.lstsq(roots[:, None] * A, roots * y)[0]
        np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "condition"),
    [(jaxscl.prox_gradient, 30), (jaxscl.prox_newton, 1e4), (jaxscl.minimize, 1e6)],
)
@pytest.mark.slow
def test_noise_free_targets_keep_all_their_digits(solver, condition):
    left, _, right = np.linalg.svd(A, full_matrices=False)
    matrix, truth = left * np.geomspace(1, condition, 12)[None] @ right, y[:12]
    solution = quietly(solver, Loss(squares, args=(matrix, matrix @ truth)), None, ZEROS)
    np.testing.assert_allclose(solution.x, truth, atol=1e-13 * condition)
    assert solution.value >= 0


def blur(x, kernel):
    return jnp.fft.irfft(jnp.fft.rfft(x) * jnp.fft.rfft(kernel, len(x)), len(x))


def deblurring(x, kernel, y):
    return jnp.sum((blur(x, kernel) - y) ** 2) / 2


@pytest.mark.parametrize(
    ("solver", "fun", "operator"),
    [(jaxscl.minimize, squares, A), (jaxscl.prox_gradient, deblurring, np.array([1, 0.5, 0.2]))],
)
@pytest.mark.crossed("fun", "operator")
@pytest.mark.slow
def test_derivatives_in_the_targets_and_the_operator(solver, fun, operator):
    targets = y if fun is squares else y[:12]

    @jax.jit
    def solve(changes):
        args = operator + changes[0] * operator**2, targets + changes[1] * targets[::-1]
        return solver(Loss(fun, args=args), prox.l1(0.3), ZEROS, tol=1e-11).x

    expected = finite_differences(solve, np.zeros(2))
    assert np.abs(expected).max(axis=0).min() > 0.01
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(solve)(np.zeros(2)), expected, atol=1e-5)


@pytest.mark.has_nan
@pytest.mark.parametrize("kind", ["quadratic", "logistic"])
def test_the_objective_never_rises_under_momentum(kind):
    data, signs = random_classes(30, 12)
    args = (DECAYS, y) if kind == "quadratic" else (10 * DECAYS + data / 100, signs)
    loss = Loss(squares if kind == "quadratic" else logistic, args=args)
    solution = quietly(
        jaxscl.prox_gradient, loss, prox.l1(1e-3), ZEROS, history=True, max_steps=300
    )
    values = np.asarray(solution.history.value)[: solution.num_steps]
    assert len(values) > 100
    assert np.diff(values).max() <= 1e-13 * values[0]


@pytest.mark.slow
def test_a_slow_deblurring_keeps_ahead_of_fista():
    kernel = np.exp(-((np.arange(15) - 7) ** 2) / 8)
    rng = np.random.default_rng(0)
    blurred = blur(1.0 * (rng.random(512) < 0.1), kernel) + 0.01 * rng.normal(size=512)
    loss, penalty = Loss(deblurring, args=(kernel, blurred)), prox.l1(0.02) + prox.nonnegative()
    x, step = jaxscl.prox_gradient(loss, penalty, np.zeros(512)), 1 / kernel.sum() ** 2

    def fista(k, pair):
        z = pair[0] + k / (k + 3) * (pair[0] - pair[1])
        return penalty.prox(z - step * jax.grad(loss)(z), step), pair[0]

    rival = jax.lax.fori_loop(0, x.num_steps, fista, (jnp.zeros(512),) * 2)[0]
    assert x.value < loss(rival) + penalty(rival)


def test_explain_names_a_quadratic_and_its_method():
    text = diagnostics.explain(QUADRATICS["no product"], prox.nonnegative(), ZEROS)
    assert "Found: a quadratic" in text
    assert "direct" in text


def test_the_noise_of_probes_is_not_taken_for_a_diagonal():
    kernel, ones = np.array([1.0, 0.8, 0.5, 0.2]), jnp.ones(5000)
    hessian = jax.grad(lambda x: deblurring(x, kernel, 0))
    entries = estimate_diagonal(hessian, ones, True, True).entries
    np.testing.assert_allclose(entries, kernel @ kernel, rtol=0.05)
    units = ones.at[7].set(30)
    entries = estimate_diagonal(lambda d: units * hessian(units * d), ones, True, True).entries
    assert entries[7] > 100 * np.median(entries)


def test_an_estimate_of_uneven_sparse_rows_settles():
    weights = np.exp(np.random.default_rng(0).normal(size=5000))

    def hessian(d):
        return jax.grad(lambda x: jnp.sum(weights * blur(x, np.array([1.0, 0.5])) ** 2) / 2)(d)

    found = estimate_diagonal(hessian, jnp.ones(5000), True, True)
    assert found.num_products <= 24
    assert np.std(np.log(found.entries / (weights + np.roll(weights, -1) / 4))) < 0.6


def test_a_long_sum_keeps_its_digits():
    terms = jnp.full(1_000_003, 0.1, "f4")
    total, lowest = survey([terms], [-terms])
    assert (total, lowest) == pytest.approx((100_000.3, -0.1), rel=1e-5)
