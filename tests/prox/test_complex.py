"""Complex unknowns, and penalties on an orthogonal transform."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

import jaxscl
from jaxscl import Status, losses, prox
from tests.problems import cvxpy_minimum

_rng = np.random.default_rng(0)
A, y, V = (_rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(9, 6), (9,), (3, 2)])
ZEROS, WEIGHTS = np.zeros(6, complex), np.array([[0.0, 1.0], [2.0, 0.5], [0.1, 9.0]])
DCT, DFT = scipy.fft.dct(np.eye(6), axis=0, norm="ortho"), np.fft.fft(np.eye(6), norm="ortho")
SOLVERS = [jaxscl.minimize, jaxscl.prox_gradient, jaxscl.prox_quasi_newton]


def squares(x, y=y):
    return jnp.sum(abs(A @ x - y) ** 2) / 2


def fista(strength, transform=np.eye(6), y=y):  # noqa: B008
    x = ahead = ZEROS
    step = np.linalg.norm(A, 2) ** -2
    for k in range(3000):
        u = transform @ (ahead - step * A.conj().T @ (A @ ahead - y))
        new = transform.conj().T @ (u * np.maximum(1 - step * strength / abs(u), 0))
        x, ahead = new, new + (k % 50) / (k % 50 + 3) * (new - x)
    return x


# Each penalty, with its value and constraints in CVXPY.
PENALTIES = {
    "l1": (prox.l1(WEIGHTS), lambda x: (cp.sum(cp.multiply(WEIGHTS, cp.abs(x))), [])),
    "ridge": (prox.ridge(0.7), lambda x: (0.35 * cp.sum_squares(x), [])),
    "elastic_net": (
        prox.elastic_net(1.0, 0.6),
        lambda x: (0.6 * cp.sum(cp.abs(x)) + 0.2 * cp.sum_squares(x), []),
    ),
    "sparse groups": (
        prox.group_lasso(0.8, axis=1) + prox.l1(0.2),
        lambda x: (0.8 * cp.sum(cp.norm(cp.abs(x), axis=1)) + 0.2 * cp.sum(cp.abs(x)), []),
    ),
    "l1_ball": (prox.l1_ball(1.0, axis=0), lambda x: (0, [cp.sum(cp.abs(x), axis=0) <= 1])),
    "l2_ball": (prox.l2_ball(1.0), lambda x: (0, [cp.sum_squares(x) <= 1])),
    "nuclear": (prox.nuclear(1.5), lambda x: (1.5 * cp.normNuc(x), [])),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_prox_acts_on_the_modulus(name):
    (penalty, in_cvxpy), x = PENALTIES[name], cp.Variable(V.shape, complex=True)
    value, constraints = in_cvxpy(x)
    least = cvxpy_minimum(value + cp.sum_squares(x - V) / 2, constraints)
    found, value = jax.jit(lambda v: (penalty.prox(v), penalty(penalty.prox(v))))(V)
    np.testing.assert_allclose(found, x.value, atol=2e-4)
    np.testing.assert_allclose(value + np.sum(abs(found - V) ** 2) / 2, least, rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_a_complex_lasso_is_that_of_fista(solver, dtype):
    with jax.enable_x64(dtype == np.complex128):
        solution = solver(squares, prox.l1(4.0), ZEROS.astype(dtype))
    wanted = fista(4.0)
    assert solution.x.dtype == dtype and 0 < np.count_nonzero(wanted) < 6
    np.testing.assert_allclose(solution.x, wanted, atol=1e-6 if dtype == np.complex128 else 1e-3)
    np.testing.assert_array_equal(solution.x == 0, wanted == 0)


def test_one_complex_number():
    solution = jaxscl.prox_gradient(lambda x: abs(x - 2j) ** 2, prox.l1(1.0), 0j)
    np.testing.assert_allclose(solution.x, 1.5j)
    with pytest.raises(TypeError, match="`params` must be real"):
        jaxscl.optax.prox_gradient(None).init(ZEROS)


def test_derivatives_follow_the_convention_of_jax():
    def by_solve(y):
        return jaxscl.minimize(jaxscl.Loss(squares, args=(y,)), prox.ridge(2.0), ZEROS).x

    def exact(y):
        return jnp.linalg.solve(A.conj().T @ A + 2 * np.eye(6), A.conj().T @ y)

    def derivatives(fit):
        gradient = jax.grad(lambda y: jnp.sum(abs(fit(y) - 1j) ** 2))
        return jax.jit(lambda y: jnp.append(gradient(y), jax.jvp(fit, (y,), (1j * y + 1,))[1]))(y)

    np.testing.assert_allclose(derivatives(by_solve), derivatives(exact), atol=1e-7)


@pytest.mark.slow
def test_a_path_of_a_tree_with_real_and_complex_leaves():
    def loss(x):
        return squares(x["z"]) + (x["b"] - 3) ** 2 / 2

    start = {"b": 0.0, "z": ZEROS}
    largest = jaxscl.lambda_max(loss, prox.l1, start)
    np.testing.assert_allclose(largest, abs(A.conj().T @ y).max())
    path = jaxscl.path(loss, prox.l1, [1.0, 4.0], start)
    np.testing.assert_allclose(path.x["z"], [fista(1.0), fista(4.0)], atol=1e-6)
    np.testing.assert_allclose(path.x["b"], [2, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "penalty", "message"),
    [
        (squares, prox.nonnegative(), "cannot take a complex variable. `l1`"),
        (squares, prox.l1(1.0) + prox.box(-1, 1), "cannot take a complex variable. `l1`"),
        (squares, prox.mcp(1.0), "cannot take a complex"),
        (squares, prox.total_variation(1.0), "cannot take a complex"),
        (squares, prox.l1(1.0).compose(jnp.diff), "cannot take a complex"),
        (squares, lambda v, step: v, "cannot take a complex"),
        (squares, prox.l1_ball(1.0) + prox.l2_ball(1.0), "no exact prox"),
        (losses.squared(A.real, y.real), None, "a built-in loss is real"),
        (lambda x: x @ x, None, "`.real` or `abs`"),
    ],
)
def test_what_has_no_complex_meaning_is_refused(loss, penalty, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxscl.minimize(loss, penalty, ZEROS)


@pytest.mark.parametrize(
    ("W", "matrix"),
    [(lambda x: jnp.fft.fft(x, norm="ortho"), DFT), (DFT, DFT), (DCT, DCT)],
    ids=["function", "complex matrix", "real matrix"],
)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.crossed("W", "matrix")
def test_a_complex_signal_that_is_sparse_in_a_basis(W, matrix, solver):
    solution = solver(squares, prox.l1(4.0).compose(W, orthogonal=True), ZEROS)
    np.testing.assert_allclose(solution.x, fista(4.0, matrix), atol=1e-6)


@pytest.mark.parametrize(
    ("W", "rows", "constant"),
    [(DCT, 6, 0), (DCT[:4], 4, 0), (lambda x: jax.scipy.fft.dct(x, norm="ortho") + 0.3, 6, 0.3)],
    ids=["square", "some rows", "with a constant"],
)
def test_the_prox_of_an_orthogonal_transform_is_exact(W, rows, constant):
    v, x = 2 * y.real[:6], cp.Variable(6)
    penalty = (prox.l1(0.5) + prox.box(-1, 1)).compose(W, orthogonal=True) + prox.ridge(0.2)
    image = DCT[:rows] @ x + constant
    value = 0.5 * cp.norm1(image) + 0.1 * cp.sum_squares(x)
    cvxpy_minimum(value + cp.sum_squares(x - v) / 2, [cp.abs(image) <= 1])
    assert prox.layout.lay_out(penalty, v).is_exact
    found, at_found, outside = jax.jit(lambda v: (p := penalty.prox(v), penalty(p), penalty(v)))(v)
    np.testing.assert_allclose(found, x.value, atol=1e-6)
    np.testing.assert_allclose([at_found, outside], [value.value, np.inf], atol=1e-6)


@pytest.mark.slow
def test_the_largest_strength_and_the_derivative_with_a_free_mean():
    v, weights = y.real[:6] + 5, 1.0 * (np.arange(6) > 0)

    def loss(x):
        return jnp.sum((x - v) ** 2) / 2

    def penalty(strength):
        return prox.l1(strength * weights).compose(DCT, orthogonal=True)

    coefficients = weights * (DCT @ v)
    np.testing.assert_allclose(jaxscl.lambda_max(loss, penalty, 0 * v), abs(coefficients).max())
    slopes = jax.jacrev(lambda s: jaxscl.minimize(loss, penalty(s), 0 * v).x)(0.5)
    wanted = -DCT.T @ (np.sign(coefficients) * (abs(coefficients) > 0.5))
    np.testing.assert_allclose(slopes, wanted, atol=1e-7)


@pytest.mark.has_nan
def test_a_false_claim_is_caught():
    def solve(W):
        penalty = prox.l1(0.1).compose(W, orthogonal=True)
        return jaxscl.prox_gradient(lambda x: jnp.cosh(x - 1).sum(), penalty, np.zeros(6))

    for W in 1.001 * DCT, jax.scipy.fft.dct, np.vstack([DCT, DCT]) / 2**0.5:
        with pytest.raises(ValueError, match="leave out `orthogonal=True`"):
            solve(W)
    statuses = jax.vmap(solve)(np.stack([DCT, 1.001 * DCT])).status
    assert statuses.tolist() == [Status.CONVERGED, Status.INVALID]
