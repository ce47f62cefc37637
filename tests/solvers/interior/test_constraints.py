"""Piecewise linear penalties, through the interior-point method."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

from benchmarks import promise
from jaxscl import Status, minimize, prox
from tests.problems import cvxpy_minimum, finite_differences, quietly, random_classes

INF, RNG = np.inf, np.random.default_rng(0)
both_types = pytest.mark.parametrize("dtype", ["f8", "f4"])


def program(curvature, v, G, lower, upper):
    """The least of ½ Σ curvature·x² − ⟨v, x⟩ with lower ≤ Gx ≤ upper."""
    penalty = prox.box(lower, upper).compose(G)
    return minimize(lambda x: x @ (curvature * x / 2 - v), penalty, jnp.zeros_like(v))


_compiled = jax.jit(program)


def solved(dtype, curvature, v, G, lower, upper):
    """For three unknowns and three rows, so that all tests share one program."""
    vectors = [np.broadcast_to(a, 3).astype(dtype) for a in (curvature, v, lower, upper)]
    return _compiled(*vectors[:2], np.asarray(G, dtype), *vectors[2:])


@both_types
@pytest.mark.parametrize("ceiling", [INF, 5e8])
@pytest.mark.slow
def test_a_huge_coordinate_excuses_no_other(dtype, ceiling):
    solution = solved(
        dtype, 1, [1, 1, 1e9], [[1, 1, 0], [1, -1, 0], [0, 0, 1]], -INF, [1, 0.2, ceiling]
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0.5, 0.5, min(1e9, ceiling)], rtol=1e-5)


@both_types
@pytest.mark.parametrize(
    ("G", "lower", "upper"),
    [
        ([[0, 0, 0], [1, 1, 0], [0, 0, 1]], [3, -INF, -INF], [3, 1, 1]),
        ([[1, 2, 0], [0, -1, 1], [1, 1, 1]], [-INF, -INF, 2.01], [1, 1, INF]),
        ([[1, 2, 3], [2, 4, 6], [0, 0, 1]], [1, 3, 0], [1, 3, 1]),
    ],
)
def test_an_empty_set_is_proved_in_few_steps(dtype, G, lower, upper):
    for curvature in (0, 1):  # with none, F also falls along a ray
        solution = solved(dtype, curvature, [1, 2, 3], G, lower, upper)
        assert solution.status == Status.INVALID
        assert solution.stats.num_prox < 100


@both_types
@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
def test_a_thin_wedge_is_not_empty(dtype, width):
    G = [[1, -width, 0], [-1, -width, 0], [0, 0, 1]]
    solution = solved(dtype, 1, [0, 0, 2], G, -INF, [-width, -width, 1])
    assert solution.status in (Status.CONVERGED, Status.STALLED)
    assert solution.converged or width < 1e-3
    assert not solution.converged or np.allclose(solution.x, [0, 1, 1], atol=1e-4)


@both_types
def test_a_linear_loss_ends_on_a_vertex_or_along_a_ray(dtype):
    G = np.array([[1, 2, 0], [3, -1, 1], [0, 1, 4]])
    best = scipy.optimize.linprog([-4, -2, -5], G, [1, 2, 3], bounds=(None, None))
    np.testing.assert_allclose(solved(dtype, 0, [4, 2, 5], G, -INF, [1, 2, 3]).x, best.x, rtol=1e-5)
    solution = solved(dtype, 0, [4, 2, 5], G, [0.5, -INF, -INF], [1, 2, INF])
    assert solution.status == Status.UNBOUNDED
    assert 0.499 < (G @ solution.x)[0] < 1.001


@both_types
@pytest.mark.slow
def test_derivatives_at_a_degenerate_vertex_with_redundant_rows(dtype):
    """x[:2] is held at zero three times over, and x[2] is free."""
    G, ones = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0]], dtype), np.ones(3, dtype)

    def solve(v, upper):
        return program(ones, v, G, -INF * ones, upper).x

    for transform in (jax.jacfwd, jax.jacrev):
        by_v, by_bound = jax.jit(transform(solve, (0, 1)))(ones, 0 * ones)
        np.testing.assert_allclose(by_v, np.diag([0, 0, 1]), atol=1e-5)
        np.testing.assert_allclose(by_bound @ G[:, 0], [1, 0, 0], atol=1e-4)


@pytest.mark.parametrize("distance", [jnp.square, jnp.cosh])
@pytest.mark.crossed("distance")
@pytest.mark.slow
def test_a_start_at_the_solution_has_the_derivative_of_its_face(distance):
    def project(v):
        return minimize(lambda x: distance(x - v).sum(), prox.simplex() + prox.box(0, 0.9), v).x

    np.testing.assert_allclose(jax.jacfwd(project)(np.full(4, 0.25)), np.eye(4) - 0.25, atol=1e-9)


@pytest.mark.slow
def test_multipliers_and_second_derivatives_come_from_the_value():
    G, v, x = RNG.normal(size=(4, 5)), 3 * RNG.normal(size=5), cp.Variable(5)

    def value(bounds):
        penalty = prox.box(-INF, bounds).compose(G) + prox.elastic_net(0.5, 0.5)
        return minimize(lambda x: jnp.cosh(x - v).sum(), penalty, np.zeros(5), tol=1e-11).value

    both = jax.jit(jax.jacfwd(lambda b: (jax.grad(value)(b),) * 2, has_aux=True))
    (second, first), rule = both(bounds := -np.ones(4)), G @ x <= -1
    fit = cp.sum(cp.exp(x - v) + cp.exp(v - x)) / 2
    cvxpy_minimum(fit + cp.norm1(x) / 4 + cp.sum_squares(x) / 8, [rule])
    assert rule.dual_value.max() > 0.1
    np.testing.assert_allclose(-first, rule.dual_value, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(second, finite_differences(lambda b: both(b)[1], bounds), 1e-4, 1e-6)


def test_a_float32_layer_is_exact_in_every_member_and_has_a_gradient():
    factors, sectors = RNG.normal(size=(20, 3)) / 7, np.arange(20) % 4 == np.arange(4)[:, None]
    risk, returns = factors @ factors.T + 0.02 * np.eye(20), RNG.normal(size=(64, 20)) / 2
    rules = prox.simplex() + prox.box(0, 0.2) + prox.box(-INF, 0.35).compose(sectors.astype("f4"))

    def layer(mean):
        solution = minimize(
            lambda w: w @ risk.astype("f4") @ w - mean @ w, rules, np.zeros(20, "f4")
        )
        return solution.x @ solution.x, solution

    gradients, solution = jax.jit(jax.vmap(jax.grad(layer, has_aux=True)))(returns.astype("f4"))
    assert solution.converged.all() and np.isfinite(gradients).all()
    np.testing.assert_allclose(solution.x.sum(axis=1), 1, atol=1e-6)
    for x, mean in zip(solution.x[:4], returns, strict=False):
        w = cp.Variable(20)
        limits = [w >= 0, w <= 0.2, cp.sum(w) == 1, sectors @ w <= 0.35]
        cvxpy_minimum(cp.quad_form(w, risk) - mean @ w, limits)
        np.testing.assert_allclose(x, w.value, atol=1e-5)
        np.testing.assert_array_equal(x == 0, w.value < 1e-7)


@pytest.mark.parametrize(
    ("dtype", "order", "strength", "level"),
    [("f8", 3, 1e4, 0), ("f4", 2, 10, 1000), ("f4", 2, 2000, 0)],
)
@pytest.mark.crossed("order", "strength", "level")
def test_a_trend_filter_is_as_good_as_its_optimum_rounded(dtype, order, strength, level):
    y = (level + np.abs(np.arange(400) - 150) / 20 + np.sin(np.arange(400) ** 2)).astype(dtype)
    penalty, z = prox.l1(strength).compose(lambda x: jnp.diff(x, order)), cp.Variable(400)
    solution = quietly(minimize, lambda x: jnp.sum((x - y) ** 2) / 2, penalty, np.zeros_like(y))
    centred = y.astype(float) - level
    objective = cp.sum_squares(z - centred) / 2 + strength * cp.norm1(cp.diff(z, order))
    best = cvxpy_minimum(objective)
    np.testing.assert_allclose(solution.x - level, z.value, atol=5e-3 if dtype == "f4" else 1e-5)
    values = []
    for x in (solution.x, (z.value + level).astype(dtype)):
        z.value = np.asarray(x, float) - level
        values.append(objective.value - best)
    assert solution.converged
    assert values[0] <= max(4 * values[1], 1e-8 * best)


@pytest.mark.has_nan
@pytest.mark.slow
def test_a_start_outside_the_constraints_may_be_outside_the_domain_too():
    penalty = prox.box(1, INF).compose(np.array([[1.0, 0], [-1, 1]]))
    solution = minimize(lambda x: jnp.sum(x - 3 * jnp.log(x)), penalty, -np.ones(2), history=True)
    low = (2 + np.sqrt(10)) / 2  # the root of 2 = 3 / x + 3 / (x + 1)
    np.testing.assert_allclose(solution.x, [low, low + 1], rtol=1e-7)
    assert np.all(np.diff(solution.history.value[1 : solution.num_steps]) <= 0)


@both_types
@pytest.mark.slow
def test_entropy_on_the_simplex_is_a_softmax(dtype):
    def solve(v):
        return minimize(lambda x: x @ (jnp.log(x) - v), prox.simplex(), np.zeros(3, dtype))

    v = np.array([[2.5, 2.25, 0], [30, 0, 29], [0, -200, 1]], dtype)
    solution = jax.jit(jax.vmap(solve))(v)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, scipy.special.softmax(v, axis=1), atol=1e-6)


@pytest.mark.slow
def test_a_gram_matrix_that_is_all_rounding_gives_no_false_answer():
    X, y = random_classes()

    @jax.jit
    def fit(X):
        budget = prox.box(-INF, 50.0).compose(np.ones((1, 8)))
        return minimize(lambda w: jnp.mean((X @ w - y.astype("f4")) ** 2), budget, 0 * X[0])

    for mean in (1e2, 1e3, 1e4, 1e5):
        solution = fit(data := (X + mean).astype("f4"))
        best = np.linalg.lstsq(data.astype(float), y)[1].item() / len(y)
        found = np.mean((data @ np.asarray(solution.x, float) - y) ** 2)
        assert found <= (best * (1 + 1e-4) if solution.converged or mean == 1e2 else 1.01)


@pytest.mark.parametrize("size", [5, 100], ids=["dense", "banded"])
@pytest.mark.slow
def test_a_layer_leaks_no_tracer_promotes_no_type_and_lowers_for_accelerators(size):
    def total(strength, v):
        penalty = prox.elastic_net(strength, 0.5).compose(jnp.diff) + prox.box(0, 1)
        return minimize(lambda x: jnp.cosh(x - v).sum(), penalty, v).x.sum()

    sweep = jax.jit(jax.vmap(jax.grad(total), (0, None)))
    with jax.checking_leaks(), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(sweep, platforms=["cuda", "tpu"])(
            np.ones(2, "f4"), np.ones(size, "f4")
        )
    assert exported.out_avals[0].dtype == np.float32


@pytest.mark.slow
def test_parts_of_a_pytree_have_their_own_rows():
    v, a, b = RNG.normal(size=9), cp.Variable(4), cp.Variable(3)
    penalties = [None, prox.nonnegative().compose(jnp.diff), prox.simplex()]
    start = [np.zeros(2), np.zeros(4), np.zeros(3)]
    solution = minimize(lambda x: jnp.sum((jnp.hstack(x) - v) ** 2), penalties, start)
    cvxpy_minimum(
        cp.sum_squares(cp.hstack([a, b]) - v[2:]), [cp.diff(a) >= 0, b >= 0, cp.sum(b) == 1]
    )
    np.testing.assert_allclose(
        np.hstack(solution.x), np.hstack([v[:2], a.value, b.value]), atol=1e-7
    )


@pytest.mark.parametrize("D", [np.zeros((0, 3)), lambda x: x[:0]], ids=["matrix", "function"])
def test_a_composition_with_no_rows_is_no_penalty(D):
    nothing, v = prox.box(np.zeros(0), np.ones(0)).compose(D), np.array([3.0, -1.0, 0.5])
    np.testing.assert_array_equal((nothing + prox.affine(np.zeros((0, 3)), 0.0)).prox(v), v)
    np.testing.assert_array_equal((nothing + prox.l1(1.0)).prox(v), [2, 0, 0])


@pytest.mark.has_nan
@both_types
@pytest.mark.parametrize("kind", ["sum", "composition", "linear", "empty"])
@pytest.mark.crossed("kind")
@pytest.mark.slow
def test_problems_in_disguise(kind, dtype):
    outcomes = [
        promise.outcome("minimize", kind, np.dtype(dtype).name, seed)[0] for seed in range(12)
    ]
    assert "falsely converged" not in outcomes
    assert outcomes.count("solved") >= 11
