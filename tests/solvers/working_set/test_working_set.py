"""Lists of columns, and solves on more features than a list holds."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import Lasso

import jaxscl
from jaxscl import losses, minimize, prox
from jaxscl.data.convert import as_design
from jaxscl.oracles.oracle import Point
from jaxscl.prox.layout import lay_out
from jaxscl.solvers.methods.screening import Ranking
from jaxscl.solvers.problem import Target, model_decrease
from jaxscl.solvers.working_set.gram import Gram
from jaxscl.solvers.working_set.listed import ListedDense, listed, times_listed
from jaxscl.solvers.working_set.measurement import _Screened
from tests.problems import cvxpy_minimum

RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(20, 300)) * (RNG.random((20, 300)) < 0.4)
TARGETS = WIDE[:, :5].sum(axis=1) + RNG.normal(size=20)
LAYOUTS = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])


def assert_stationary(loss, penalty, solution):
    assert solution.converged
    moved = penalty.prox(solution.x - jax.grad(loss)(solution.x))
    np.testing.assert_allclose(moved, solution.x, atol=1e-6)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_list_is_its_columns_and_then_zeros(kind):
    data = RNG.normal(size=(4500, 140)) * (RNG.random((4500, 140)) < 0.3)
    data[:, 7] = 100 + RNG.normal(size=4500)
    features = np.append(7, RNG.permutation(np.arange(8, 140))).astype("u4")
    chosen = data[:, features] * (np.arange(133) < 40)
    coef, rows = RNG.normal(size=133) * (np.arange(133) < 40), RNG.random(4500)

    @jax.jit
    def products(design, count):
        columns = listed(design, jnp.asarray(features), count)
        spread = jnp.zeros(140).at[features].set(coef)
        screened = _Screened.of(design, spread != 0)
        found = [columns.times(coef), screened.times(spread), columns.transposed_times(rows)]
        found += [columns.weighted_squares(rows), screened.weighted_squares(rows)[7]]
        found.append(columns.weighted_squares(jnp.stack([rows, 2 * rows])))
        found.append(columns.transposed_times(jnp.stack([rows, 2 * rows])))
        found += [columns.weighted_squares(rows[None]), screened.weighted_squares(rows[None])[0, 7]]
        if isinstance(columns, ListedDense):
            found.append(times_listed(columns.gram(rows, rows.sum()), jnp.append(coef, 1), columns))
        return found

    design = as_design("X", data if kind == "dense" else scipy.sparse.csr_array(data))
    found, squares = products(design, np.uint32(40)), rows @ chosen**2
    wanted = [chosen @ coef, chosen @ coef, rows @ chosen, squares, squares[0]]
    wanted += [np.outer([1, 2], sums) for sums in (squares, rows @ chosen)]
    wanted += [squares[None], squares[0]]
    for actual, expected in zip(found, wanted, strict=False):
        np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)
    if kind == "dense":  # its Gram matrix is formed in float32
        image = rows * (chosen @ coef + 1)
        np.testing.assert_allclose(found[-1], np.append(image @ chosen, image.sum()), 1e-3, 0.1)


def test_a_support_ranks_first_only_while_it_fits():
    ranking = Ranking(np.arange(6) < 3, np.array([0, 0.1, 0.9, 1, 0.3, 0]), 3, 2)
    assert np.argsort(-ranking.scores(4)).tolist()[:4] == [2, 1, 0, 3]
    assert np.argsort(-ranking.scores(3)).tolist()[:3] == [2, 3, 1]


@LAYOUTS
def test_a_dense_start_takes_turns_in_the_list(layout):
    loss, penalty = losses.squared(layout(WIDE), TARGETS), prox.l1(0.01)
    solution = minimize(loss, penalty, np.cos(np.arange(300)))
    assert_stationary(loss, penalty, solution)
    assert np.count_nonzero(solution.x) <= 20


@LAYOUTS
@pytest.mark.slow
def test_a_tight_box_holds_most_features_at_a_bound(layout):
    solution = minimize(losses.squared(layout(WIDE), TARGETS), prox.box(-0.01, 0.01))
    best = scipy.optimize.lsq_linear(WIDE, TARGETS, (-0.01, 0.01), "bvls", tol=1e-14)
    assert solution.value == pytest.approx(best.cost / 20, rel=1e-8)


@LAYOUTS
@pytest.mark.parametrize("kind", ["ridge", "groups"])
@pytest.mark.slow
def test_a_support_may_outgrow_the_list(layout, kind):
    loss, groups = losses.squared(layout(WIDE), TARGETS), np.arange(300) // 30
    penalty = prox.elastic_net(0.1, 0.01) if kind == "ridge" else prox.group_lasso(0.05, groups)
    solution = minimize(loss, penalty)
    assert_stationary(loss, penalty, solution)
    assert np.count_nonzero(solution.x) > 3 * 20 + 64


DATA = RNG.normal(size=(200, 90)) * (RNG.random((200, 90)) < 0.3) + np.eye(90)[0]
SCORES = DATA[:, :4] @ [1.0, -1.0, 0.5, 0.5] + RNG.normal(size=200) / 2
COUNTS, WEIGHTS = RNG.poisson(np.exp(SCORES / 2)), RNG.integers(0, 3, 200)
EXTRAS = {"intercept": True, "sample_weight": WEIGHTS, "offset": np.sin(np.arange(200))}
KINDS = {
    "poisson": lambda X: (losses.poisson(X, COUNTS, **EXTRAS), prox.l1(0.05)),
    "robust": lambda X: (losses.pseudo_huber(X, SCORES, **EXTRAS), prox.l1(0.02) + prox.box(0, 1)),
    "classes": lambda X: (losses.multinomial(X[:150], COUNTS[:150] % 3), prox.l1(0.02)),
    "cox": lambda X: (losses.cox(X, np.exp(-SCORES), WEIGHTS > 0), prox.l1(0.02)),
    "mcp": lambda X: (losses.squared(X, SCORES, intercept=True), prox.mcp(0.08, 8.0)),
    "sum": lambda X: (
        losses.logistic(X, SCORES > 1) + losses.squared(X[:9], SCORES[:9]),
        prox.l1(0.02),
    ),
}


@LAYOUTS
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.has_nan
@pytest.mark.crossed("kind")
def test_every_kind_of_model_is_solved_on_a_list(layout, kind):
    loss, penalty = KINDS[kind](layout(DATA))
    assert "a working set" in jaxscl.diagnostics.explain(loss, penalty)
    solution, other = minimize(loss, penalty, history=True), jaxscl.prox_gradient(loss, penalty)
    assert solution.value == pytest.approx(float(other.value), rel=1e-9)
    values = solution.history.value[: solution.num_steps]
    assert np.all(np.diff(values) <= 1e-12) and values[-1] == pytest.approx(
        float(solution.value), 1e-6
    )


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.slow
def test_a_sweep_over_your_own_loss_with_factors_and_a_spare_coordinate(dtype):
    data, factors = DATA.astype(dtype), np.linspace(0.5, 2, 90, dtype=dtype)

    def loss(x):
        z = data @ (factors * x[2:]) + x[0]
        return jax.nn.softplus(jnp.where(SCORES > 1, -z, z)).mean() + jnp.cosh(x[1] - 1)

    def solve(strength, solver):
        penalty = prox.l1(strength * (np.arange(92) > 1))
        return solver(jaxscl.Loss(loss, 30.0), penalty, np.zeros(92, dtype))

    strengths = np.array([0.05, 0.01], dtype)
    found, other = (
        jax.vmap(solve, (0, None))(strengths, jax.tree_util.Partial(solver))
        for solver in (minimize, jaxscl.prox_gradient)
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.value, other.value, 1e-9 if dtype == "f8" else 1e-5)


@LAYOUTS
@pytest.mark.slow
def test_folds_are_solved_on_a_list(layout):
    train, strengths = np.arange(200) % 4 > 0, [0.1, 0.02]
    loss = losses.squared(layout(DATA), SCORES, intercept=True)
    result = jaxscl.cross_validate(loss, prox.l1, strengths, folds=[(train, ~train)])
    fits = (Lasso(strength, tol=1e-12).fit(DATA[train], SCORES[train]) for strength in strengths)
    errors = [np.mean((fit.predict(DATA[~train]) - SCORES[~train]) ** 2) / 2 for fit in fits]
    np.testing.assert_allclose(result.scores[0], errors, rtol=1e-5)


def test_wide_groups_take_few_products_and_leave_exact_zeros():
    strengths = np.append([0, np.inf], np.full(98, 0.01))
    penalty = prox.group_lasso(1.0, np.arange(300) // 3, weights=strengths)
    solution = minimize(losses.squared(WIDE, TARGETS, intercept=True), penalty)
    w, b = cp.Variable((100, 3)), cp.Variable()
    fit = cp.sum_squares(WIDE @ cp.vec(w, order="C") + b - TARGETS) / 40
    best = cvxpy_minimum(fit + 0.01 * cp.sum(cp.norm(w[2:], axis=1)), [w[1] == 0])
    assert solution.value == pytest.approx(best, rel=1e-8)
    np.testing.assert_array_equal(solution.x.coef == 0, np.abs(w.value).ravel() < 1e-7)
    assert solution.stats.num_hvp < 600  # spectral steps take 2,700


def test_a_loss_that_falls_for_ever_is_unbounded_on_a_list():
    data = np.abs(WIDE)
    with pytest.warns(jaxscl.ConvergenceWarning, match="UNBOUNDED"):
        minimize(lambda w: jnp.sum(jnp.exp(-(data @ w)) - data @ w), prox.l1(0.1), np.zeros(300))


@LAYOUTS
@pytest.mark.slow
def test_a_sweep_on_a_list_leaks_no_tracer_and_promotes_no_type(layout):
    data = np.tile(DATA, (4, 1)).astype("f4")
    loss = losses.squared(layout(data), np.ones(800), intercept=True)
    sweep = jax.vmap(lambda s, loss: minimize(loss, prox.l1(s)).value, (0, None))
    with jax.checking_leaks(), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(sweep, np.ones(2, "f4"), loss).dtype == np.float32


@pytest.mark.slow
def test_a_second_use_of_raw_columns_is_still_convex():
    data, labels = 100 * np.abs(WIDE) + 50, TARGETS > 0

    def loss(w):  # the second product is read as a term in x alone
        against = jax.nn.softplus(data[:, ::-1] @ w[::-1])
        return jnp.where(labels, jax.nn.softplus(-(data @ w)), against).mean()

    assert "a term in x alone" in jaxscl.diagnostics.explain(loss, prox.l1(0.5), np.zeros(300))
    solution = minimize(loss, prox.l1(0.5), np.zeros(300))
    best = minimize(losses.logistic(data, labels), prox.l1(0.5))
    assert solution.value == pytest.approx(float(best.value), rel=1e-8)


@pytest.mark.slow
def test_a_guessed_preconditioner_ends_no_solve():
    """The first column lies in a row of tiny weight, so the guess is 1e12 times too large."""
    data, targets = WIDE.copy(), TARGETS.copy()
    data[0], data[:, 0], targets[0] = 0, np.eye(20)[0], 0
    weights, strengths = np.append(1e-12, np.ones(19)), np.append(0, np.full(299, 0.05))
    start = minimize(losses.squared(data, targets, sample_weight=weights), prox.l1(strengths)).x
    targets[0] = 1e4
    loss = losses.squared(data, targets, sample_weight=weights)
    assert minimize(loss, prox.l1(strengths), start).x[0] == pytest.approx(1e4, rel=1e-2)


def test_a_kept_gram_matrix_is_scaled_and_true_along_the_last_step():
    s, y = np.array([1.0, 2.0, 0.0]), np.array([3.0, 1.0, 0.0])
    gram = Gram(jnp.diag(jnp.array([1.0, 2.0, 5.0])), 2.0, Point(0 * s, 0.0, 0 * y))
    updated = gram.corrected(1.0, Point(s, 0.0, y))
    np.testing.assert_allclose(updated @ s, y)
    assert updated[2, 2] == 2.5


@pytest.mark.parametrize("size", [2048, 24_000])
def test_a_mean_of_like_losses_keeps_its_last_digits(size):
    """They decide whether a step near the solution gained."""
    loss = losses.logistic(np.ones((size, 1)), np.ones(size))
    oracle = loss._oracle(np.zeros(1), centres=False, is_published=False)
    points = np.linspace(-1, 1, 20)
    values = jax.jit(lambda xs: jax.lax.map(lambda x: oracle.at(x[None])[0].value, xs))(points)
    np.testing.assert_allclose(values, np.logaddexp(0, -points), rtol=10 * np.finfo(float).eps)


def test_a_small_decrease_is_not_lost_in_the_rounding_of_large_coordinates():
    x, grad = np.array([1e4, 1e-3], "f4"), np.array([-1, 0], "f4")
    penalty = lay_out(prox.l1(np.float32(1)), x)
    target = Target(np.array([1e4, 0], "f4"), np.array([1, 0], "f4"))
    assert model_decrease(penalty, x, grad, target) == pytest.approx(1e-3, rel=1e-5)
