"""Sums and compositions of penalties, whose prox may be found by iteration."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxscl
from jaxscl import Status, losses, prox
from jaxscl.prox.layout import lay_out
from tests.penalty_cases import PENALTY_CASES
from tests.problems import cvxpy_minimum, every_solver, finite_differences, quietly, random_classes

RNG = np.random.default_rng(5)
V, ROWS = RNG.normal(size=12), RNG.normal(size=(3, 8))
X, Y = random_classes()
SAME_AS_OTHERS = ("l1", "ridge", "group_lasso rows", "simplex columns", "total_variation by edge")
KINDS = [name for name in PENALTY_CASES if "+" not in name and name not in SAME_AS_OTHERS]


def variation(x, axes=(0, 1), isotropic=False):
    rows, columns = x.shape
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, columns))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((rows, 1))])
    steps = cp.vstack([cp.vec((down, across)[axis], order="C") for axis in axes])
    return cp.sum(cp.norm(steps, 2, axis=0)) if isotropic else cp.sum(cp.abs(steps))


def twin(name, z):
    case = PENALTY_CASES[name]
    if name == "total_variation" and z.ndim == 2:
        return case.parameters[0] * variation(z), []
    return case.cvxpy(cp.reshape(z, case.shape, order="C"))


@pytest.mark.parametrize("names", list(itertools.combinations(KINDS, 2)), ids=" + ".join)
@pytest.mark.crossed("names")
def test_every_pair_has_the_prox_of_cvxpy(names):
    first, second = (PENALTY_CASES[name] for name in names)
    v = V.reshape(max(first.shape, second.shape, key=len))
    penalty, z = (
        first.build(first.parameters) + second.build(second.parameters),
        cp.Variable(v.shape),
    )
    (a, on_a), (b, on_b) = (twin(name, z) for name in names)
    if cp.Problem(cp.Minimize(0 * cp.sum(z)), on_a + on_b).solve(cp.CLARABEL) == np.inf:
        with jax.debug_nans(False), pytest.raises(ValueError, match="No point meets"):
            penalty.prox(v, 0.7)
        return
    objective = 0.7 * (a + b) + cp.sum_squares(z - v) / 2
    try:
        cvxpy_minimum(objective, on_a + on_b)
    except cp.SolverError:  # at so tight a tolerance, Clarabel breaks down on a cone
        cp.Problem(cp.Minimize(objective), on_a + on_b).solve(cp.SCS, eps=1e-11)
    np.testing.assert_allclose(jax.jit(lambda v: penalty.prox(v, 0.7))(v), z.value, atol=2e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        prox.group_lasso(1.0, np.arange(12) // 3) + prox.nonnegative() + prox.l1(V**2),
        prox.l1(V**2) + prox.simplex(),
        prox.l1(1.0) + prox.l2_ball(1.0) + prox.nonnegative(),
        prox.total_variation(1.0) + prox.box(0, 1),
    ],
)
def test_a_sum_with_an_exact_prox_uses_it(penalty):
    assert lay_out(penalty, V).is_exact


@pytest.mark.parametrize(
    ("axis", "isotropic"), [(None, False), (None, True), (0, True), (-1, False)]
)
@pytest.mark.crossed("axis", "isotropic")
def test_total_variation_of_an_image(axis, isotropic):
    v, z, penalty = (
        RNG.normal(size=(5, 6)),
        cp.Variable((5, 6)),
        prox.total_variation(0.4, axis, isotropic),
    )
    term = 0.4 * variation(z, (0, 1) if axis is None else (axis,), isotropic)
    cvxpy_minimum(term + cp.sum_squares(z - v) / 2)
    np.testing.assert_allclose(x := penalty.prox(v), z.value, atol=2e-5)
    assert penalty(x) == pytest.approx(term.value, rel=1e-5)


@pytest.mark.parametrize("isotropic", [False, True])
def test_each_edge_of_an_image_has_a_strength(isotropic):
    v, z, weights = V.reshape(3, 4), cp.Variable((3, 4)), np.arange(12).reshape(3, 4) / 20
    if isotropic:
        strength, steps = (
            weights,
            [cp.diff(cp.vstack([z, z[-1:]])), cp.diff(cp.hstack([z, z[:, -1:]]), axis=1)],
        )
        term = weights.ravel() @ cp.norm(cp.vstack([cp.vec(a, order="C") for a in steps]), axis=0)
    else:
        strength = weights[1:], weights[0, 1:]
        down, across = (cp.abs(cp.diff(z, axis=axis)) for axis in (0, 1))
        term = cp.sum(cp.multiply(strength[0], down)) + cp.sum(across @ strength[1])
    cvxpy_minimum(term + cp.sum_squares(z - v) / 2)
    penalty = prox.total_variation(strength, isotropic=isotropic)
    np.testing.assert_allclose(penalty.prox(v), z.value, atol=2e-5)


@pytest.mark.slow
def test_a_linear_loss_over_correlation_matrices_does_not_run_off():
    cost, z = ROWS.T @ ROWS - 3, cp.Variable((8, 8), PSD=True)
    penalty = prox.psd() + prox.box(1, 1).compose(jnp.diag)
    solution = jaxscl.minimize(lambda x: jnp.sum(cost * x), penalty, np.zeros((8, 8)))
    best = cvxpy_minimum(cp.trace(cost @ z), [cp.diag(z) == 1])
    assert solution.value == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("solver", [jaxscl.prox_gradient, jaxscl.prox_quasi_newton])
@pytest.mark.slow
def test_a_kink_in_the_penalty_beside_a_linear_loss_does_not_run_off(solver):
    penalty, w = prox.l1(0.5).compose(lambda w: X @ w - 100 * Y), cp.Variable(8)
    solution = quietly(solver, lambda w: 0.3 * jnp.sum(X @ w), penalty, np.zeros(8))
    best = cvxpy_minimum(0.3 * cp.sum(X @ w) + cp.norm1(X @ w - 100 * Y) / 2)
    assert solution.value == pytest.approx(best, rel=1e-8 if solution.converged else 1e-4)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.crossed("isotropic")
def test_a_hot_pixel_or_a_far_level_excuses_no_error(isotropic):
    @jax.jit
    def denoised(image):
        penalty = prox.total_variation(0.2, isotropic=isotropic)
        return jaxscl.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, penalty, 0 * image)

    image, z = np.sin(np.arange(144.0) ** 2).reshape(12, 12) / 5, cp.Variable((12, 12))
    image[0, 0] = 300
    cvxpy_minimum(0.2 * variation(z, isotropic=isotropic) + cp.sum_squares(z - image) / 2)
    for level, heat in ((0, 6e4), (500, 0)):
        solution = denoised((image + level + heat * (image > 1)).astype("f4"))
        assert solution.converged
        np.testing.assert_allclose(solution.x.ravel()[1:] - level, z.value.ravel()[1:], atol=1e-3)


def test_an_iterated_prox_does_not_call_a_thin_wedge_empty():
    wedge = prox.box(-np.inf, -1e-6).compose(np.array([[1, -1e-6], [-1, -1e-6]]))
    with pytest.raises(ValueError, match="too slow"):  # its tip is at (0, 1)
        wedge.prox(np.array([0.3, 0.0]))


def test_colours_stay_apart():
    image = RNG.normal(size=(5, 6, 2))
    both = prox.total_variation(0.4, axis=(0, 1), isotropic=True).prox(image)
    alone = prox.total_variation(0.4, isotropic=True).prox(image[..., 1])
    np.testing.assert_allclose(both[..., 1], alone, atol=1e-6)


def constrained(theta):
    return (
        prox.l1(theta[0])
        + prox.box(-np.inf, theta[1]).compose(ROWS * theta[2])
        + prox.affine(np.ones((1, 8)), theta[3:])
    )


@every_solver
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.slow
def test_l1_with_linear_constraints_on_raw_columns(solver, dtype):
    units, w, b = np.geomspace(0.1, 30, 8), cp.Variable(8), cp.Variable()
    fit = cp.sum(cp.logistic(-cp.multiply(Y, (X * units) @ w + b))) / len(Y)
    best = cvxpy_minimum(fit + 0.05 * cp.norm1(w), [ROWS @ w <= -0.1, cp.sum(w) == 1])
    penalty, loss = (
        constrained(np.array([0.05, -0.1, 1, 1])),
        losses.logistic((X * units).astype(dtype), Y, intercept=True),
    )
    solution, gap = solver(loss, penalty), 1e-8 if dtype == "f8" else 1e-4
    assert solution.value == pytest.approx(best, rel=gap)
    assert np.isfinite(penalty(solution.x)) and (ROWS @ solution.x.coef).max() < -0.1 + gap
    np.testing.assert_array_equal(solution.x.coef == 0, np.abs(w.value) < 1e-7)


@pytest.mark.parametrize("D", ["sparse", "function"])
@pytest.mark.crossed("D")
@pytest.mark.slow
def test_a_sweep_of_trend_filters(D):
    signal, z = np.abs(np.arange(60) - 25) / 10 + RNG.normal(size=60) / 5, cp.Variable(60)
    matrix = scipy.sparse.csr_array(np.diff(np.eye(60), 2, axis=0))

    def solve(strength):
        penalty = prox.l1(strength).compose(matrix if D == "sparse" else lambda x: jnp.diff(x, 2))
        return jaxscl.minimize(lambda x: jnp.sum((x - signal) ** 2) / 2, penalty, jnp.zeros(60))

    sweep = jax.vmap(solve)(strengths := np.array([0.0, 0.1, 3.0, 1e3]))
    optima = [
        cvxpy_minimum(cp.sum_squares(z - signal) / 2 + s * cp.norm1(matrix @ z)) for s in strengths
    ]
    assert sweep.converged.all()
    np.testing.assert_allclose(sweep.value, optima, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_overlapping_groups_on_a_path_that_starts_at_zero():
    members, w = np.array([[0, 1, 2, 3], [2, 3, 4, 5], [4, 5, 6, 7]]), cp.Variable(8)
    fit = cp.sum(cp.logistic(-cp.multiply(Y, X @ w))) / len(Y)
    path = jaxscl.path(
        lambda w: jax.nn.softplus(-Y * (X @ w)).mean(),
        lambda s: prox.group_lasso(s, axis=1).compose(lambda w: w[members]),
        [5.0, 0.1, 0.01],
        jnp.zeros(8),
    )
    optima = [cvxpy_minimum(fit + s * sum(cp.norm2(w[g]) for g in members)) for s in (5, 0.1, 0.01)]
    np.testing.assert_allclose(path.value, optima, rtol=1e-8)


DIFFERENTIATED = {
    "constraints": (constrained, (8,), [0.05, -0.1, 1.0, 1.0]),
    "variation": (lambda t: prox.total_variation(t[0]) + prox.box(t[1], 9), (2, 4), [0.03, -0.3]),
    "isotropic": (lambda t: prox.total_variation(t[0], isotropic=True), (2, 4), [0.05]),
}


@pytest.mark.parametrize("name", DIFFERENTIATED)
@pytest.mark.crossed("name")
@pytest.mark.slow
def test_derivatives_match_finite_differences(name):
    build, shape, parameters = DIFFERENTIATED[name]

    def solve(theta):
        def loss(w):
            return jax.nn.softplus(-Y * (X @ w.ravel() + theta[0])).mean()

        solution = jaxscl.minimize(loss, build(theta[1:]), jnp.zeros(shape), tol=1e-11)
        return jnp.append(solution.x, solution.value)

    @jax.jit
    def everything(theta):
        result, linear = jax.linearize(solve, theta)
        backwards = jax.vmap(jax.linear_transpose(linear, theta))(jnp.eye(9))[0]
        return result, jax.vmap(linear, out_axes=1)(jnp.eye(len(theta))), backwards

    theta = np.array([0.2, *parameters])
    expected = finite_differences(lambda theta: everything(theta)[0], theta)
    for jacobian in everything(theta)[1:]:
        np.testing.assert_allclose(jacobian, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_matrix_acts_on_each_column_and_inside_another_composition():
    D, v, z = np.diff(np.eye(4), axis=0), V.reshape(4, 3), cp.Variable((4, 3))
    penalty = (prox.total_variation(0.2) + prox.nonnegative()).compose(D)
    cvxpy_minimum(0.2 * variation(D @ z) + cp.sum_squares(z - v) / 2, [D @ z >= 0])
    np.testing.assert_allclose(x := penalty.prox(v), z.value, atol=2e-5)
    assert np.isfinite(penalty(x)) and penalty(v) == np.inf


def test_constraints_that_no_point_meets():
    def solve(bound):
        penalty = prox.box(bound, np.inf).compose(np.ones((1, 8))) + prox.box(0, 1)
        return jaxscl.minimize(losses.logistic(X, Y), penalty)

    with jax.debug_nans(False):
        with pytest.raises(ValueError, match="No point meets all the constraints of `prox`"):
            solve(9.0)
        statuses = jax.vmap(solve)(jnp.array([7.9, 8.01])).status
    assert statuses.tolist() == [Status.CONVERGED, Status.INVALID]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.l1(1.0).compose(ROWS).prox(V), r"`D` has shape \(3, 8\)"),
        (lambda: prox.l1(1.0).compose(lambda x: ROWS @ x).prox(V), "`D` cannot be applied"),
        (lambda: prox.l1(1.0).compose(jnp.abs).prox(V), "`D` must be linear"),
        (lambda: prox.l1(1.0).compose(lambda x: x * x).prox(V), "`D` must be linear"),
        (lambda: prox.l1(1.0).compose(np.ones(3)), "`D` must be a matrix"),
        (lambda: prox.mcp(1.0).compose(jnp.diff).prox(V), "needs a convex penalty"),
        (lambda: prox.total_variation(1.0, axis=2).prox(V), "`axis` is 2"),
        (lambda: prox.total_variation(np.ones(12)).prox(V), r"needs \[\(11,\)\]"),
        (lambda: prox.psd().prox(V.reshape(3, 4)), "one square matrix"),
        (lambda: prox.simplex(axis=1).prox(V), "`axis` is 1"),
        (
            lambda: jaxscl.lambda_max(losses.logistic(X, Y), lambda s: prox.l1(s).compose(ROWS)),
            "no exact prox",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("D", "is_linear"),
    [
        (lambda x, c: c * x.astype(int).astype(float), False),
        (lambda x, c: c * x / jnp.linalg.norm(x), False),
        (lambda x, c: jax.lax.map(lambda a: c / a, x), False),
        (lambda x, c: jax.lax.scan(lambda s, a: (c * s + a, s), 0.0, x)[1], True),
        (lambda x, c: jnp.linalg.solve(c * jnp.tri(len(x)), x), True),
    ],
)
def test_a_map_that_jax_can_transpose_need_not_be_linear(D, is_linear):
    def value(c):
        return prox.l1(1.0).compose(lambda x: D(x, c))(V)

    for run in value, jax.jit(value):
        if is_linear:
            np.testing.assert_allclose(run(0.5), np.abs(D(jnp.asarray(V), 0.5)).sum())
        else:
            with pytest.raises(ValueError, match="`D` must be linear"):
                run(0.5)
