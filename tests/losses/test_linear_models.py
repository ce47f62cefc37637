"""The structured path gives what the general one does, on data however it is held."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxscl
from jaxscl import LinearParams, losses, minimize, prox
from jaxscl.data.convert import as_design
from jaxscl.solvers import plan
from jaxscl.solvers.methods.bfgs import LimitedBFGS
from tests.loss_cases import FAMILY_CASES
from tests.problems import finite_differences, quietly

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 40)) * (RNG.uniform(size=(60, 40)) < 0.3)
X[:, 1], X[:, 2], X[3] = RNG.normal(size=60) + 5, 0, np.eye(40)[1]
LABELS = (X[:, 0] + X[:, 4] + RNG.normal(size=60) > 0).astype(int)
WEIGHTS = RNG.integers(0, 4, 60)


def flat(x):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


def assert_optimal(loss, x, strength, rtol=1e-5):
    """The L1 optimality condition, with a free intercept."""
    grad = jax.grad(loss)(x)
    if isinstance(x, LinearParams):
        np.testing.assert_allclose(grad.intercept, 0, atol=rtol * strength)
        x, grad = x.coef, grad.coef
    assert (x != 0).any()
    np.testing.assert_allclose(grad[x != 0], -strength * np.sign(x[x != 0]), rtol=rtol)
    assert np.abs(grad).max() <= strength * (1 + rtol)


SPARSE_LAYOUTS = [sp.csr_array, BCOO.fromdense, BCSR.fromdense]


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "intercept, weights, offset"])
@pytest.mark.parametrize("case", FAMILY_CASES.values(), ids=FAMILY_CASES)
@pytest.mark.parametrize("layouts", [[np.asarray], SPARSE_LAYOUTS], ids=["dense", "sparse"])
@pytest.mark.crossed("case", "extras", "layouts")
def test_every_layout_solves_the_general_problem(case, extras, layouts):
    rng = np.random.default_rng(1)
    y, offset = case.targets(rng, 60), extras * rng.normal(size=(60, *case.outputs)) / 3
    options = {"intercept": True, "sample_weight": WEIGHTS, "offset": offset} if extras else {}
    dense = case.build(X, y, **options)
    general = jaxscl.prox_gradient(lambda x: dense(x), prox.l1(0.02), dense._zeros(), tol=1e-10)
    for layout in layouts:
        solution = minimize(case.build(layout(X), y, **options), prox.l1(0.02))
        assert solution.value == pytest.approx(float(general.value), rel=1e-10)
        np.testing.assert_allclose(flat(solution.x)[:40], flat(general.x)[:40], atol=1e-5)


def untidy_sparse():
    """X with each entry split in two, shuffled, with stored zeros and 64-bit indices."""
    rows, columns = (np.tile(a.ravel(), 2) for a in np.indices(X.shape))
    order = np.lexsort((RNG.permutation(len(rows)), rows))
    matrix = sp.csr_array((np.tile(X.ravel() / 2, 2)[order], columns[order], 80 * np.arange(61)))
    matrix.indices, matrix.indptr = matrix.indices.astype("i8"), matrix.indptr.astype("i8")
    return matrix


def read_only(array):
    array = np.asfortranarray(array)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "held",
    [
        X.tolist(),
        read_only(X),
        pd.DataFrame(X),
        pd.DataFrame(X).astype("Float64"),
        pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
        jnp.asarray(X),
        untidy_sparse(),
        BCOO.fromdense(X, nse=1500),
        BCSR.fromdense(X, nse=1500),
        *(kind(X) for kind in (sp.coo_matrix, sp.csc_array, sp.lil_matrix, sp.dok_array)),
        (X > 0),
        (3 * X).astype("i1"),
        sp.csr_matrix(X > 0),
    ],
    ids=lambda held: type(held).__name__,
)
def test_data_as_users_hold_it(held):
    clean = held.todense() if hasattr(held, "todense") else held
    clean, x = np.asarray(clean, float), LinearParams(np.cos(np.arange(40)), 0.3)
    loss = losses.logistic(held, pd.DataFrame(LABELS > 0), intercept=True)
    z = clean @ x.coef + x.intercept
    assert loss(x) == pytest.approx(np.mean(np.logaddexp(0, z) - LABELS * z), rel=1e-13)
    assert loss.M_f == pytest.approx(np.sqrt((clean**2).sum(1).max() + 1), rel=1e-13)


def test_the_callers_data_is_neither_changed_nor_shared():
    far = sp.csc_array(X + 1e4)  # tidy, so it is read in place, and full, so centred
    for matrix in (untidy_sparse(), untidy_sparse().tocsc(), far):
        before = matrix.copy()
        losses.logistic(matrix, LABELS)
        for name in ("data", "indices", "indptr"):
            np.testing.assert_array_equal(getattr(matrix, name), getattr(before, name))
    data, y = X.copy(), X[:, 0].copy()
    loss = losses.squared(data, y)
    data[:], y[:] = 0, 0
    assert loss(np.ones(40)) == pytest.approx(np.mean((X.sum(1) - X[:, 0]) ** 2) / 2)


@pytest.mark.has_nan
def test_sparse_nan_is_named():
    with pytest.raises(ValueError, match="`X` must be finite"):
        losses.logistic(sp.csr_array(np.where(X > 6, np.nan, X)), LABELS)


def test_integer_weights_repeat_rows_and_zero_drops_them():
    wild = np.where(WEIGHTS[:, None] == 0, 1e4, X)
    weighted = losses.poisson(wild, LABELS, intercept=True, sample_weight=WEIGHTS)
    repeated = losses.poisson(X.repeat(WEIGHTS, 0), LABELS.repeat(WEIGHTS), intercept=True)
    assert_optimal(repeated, minimize(weighted, prox.l1(0.02)).x, 0.02)


def test_long_rows_and_columns_add_little_padding():
    matrix = sp.random_array((3000, 2000), density=0.002, rng=0).tolil()
    matrix[0], matrix[:, 0] = 1, np.arange(3000)[:, None]
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(as_design("X", matrix)))
    assert stored < 2.5 * 12 * matrix.nnz


@pytest.mark.parametrize("kind", ["tall", "wide", "sparse"])
@pytest.mark.crossed("kind")
@pytest.mark.slow
def test_supports_of_every_size(kind):
    shape = {"tall": (9000, 100), "wide": (1200, 900), "sparse": (5000, 2600)}[kind]
    rng = np.random.default_rng(0)
    data = (
        sp.random_array(shape, density=0.004, rng=0)
        if kind == "sparse"
        else rng.normal(3, 1, shape)
    )
    loss = losses.squared(data, rng.normal(size=shape[0]), intercept=True)
    largest = np.abs(data.T @ (loss.y - loss.y.mean())).max() / shape[0]
    for fraction in (0.9, 0.6, 0.4, 0.1, 0.003):
        solution = minimize(loss, prox.l1(fraction * largest))
        assert_optimal(loss, solution.x, fraction * largest, rtol=1e-3)
    assert (solution.x.coef != 0).mean() > 0.85


@pytest.mark.parametrize(
    "penalty",
    [
        prox.group_lasso(0.08, np.arange(120) // 7) + prox.l1(0.005),
        prox.group_lasso(0.05, axis=1),
        LinearParams(prox.nonnegative() + prox.ridge(0.1), prox.l1(0.1)),
    ],
)
@pytest.mark.crossed("penalty")
@pytest.mark.slow
def test_working_sets_with_other_penalties(penalty):
    loss = losses.multinomial(sp.csr_array(X), LABELS + (X[:, 5] > 0), intercept=True)
    general = jaxscl.prox_gradient(lambda x: loss(x), penalty, loss._zeros(), tol=1e-10)
    solution = minimize(loss, penalty)
    assert solution.value == pytest.approx(float(general.value), rel=1e-10)
    np.testing.assert_array_equal(solution.x.coef == 0, general.x.coef == 0)


@pytest.mark.parametrize("layout", [jnp.asarray, BCOO.fromdense], ids=["dense", "sparse"])
@pytest.mark.slow
def test_vmap_and_derivatives(layout):
    data = layout(X)

    def solve(theta):
        loss = losses.logistic(
            data * theta[0], LABELS, intercept=True, sample_weight=WEIGHTS + theta[1]
        )
        solution = minimize(loss, prox.l1(theta[2]), tol=1e-12)
        return jnp.hstack([*solution.x, solution.value])

    thetas, solve = jnp.array([[1.0, 0.5, 0.02], [2.0, 3.0, 0.15]]), jax.jit(solve)
    values, jacobians = jax.vmap(lambda t: (solve(t), jax.jacrev(solve)(t)))(thetas)
    for theta, value, jacobian in zip(thetas, values, jacobians, strict=True):
        np.testing.assert_allclose(value, solve(theta), atol=1e-10)
        np.testing.assert_allclose(jacobian, finite_differences(solve, theta, 1e-6), 1e-4, 1e-6)


def correlated_multinomial(seed):
    """Raw columns that are nearly equal, and one that is empty."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(200, 12))
    labels = (signal[:, :4] + rng.gumbel(size=(200, 4))).argmax(axis=1)
    data = (signal + 30 * rng.normal(size=(200, 1))) * np.append(0, np.geomspace(1, 1e3, 11))
    return losses.multinomial(data, labels, intercept=True)


@pytest.mark.parametrize("solver", [minimize, jaxscl.prox_quasi_newton])
@pytest.mark.slow
def test_multinomial_on_correlated_columns(solver):
    def solve(loss, coef, first_intercept):
        x0 = LinearParams(coef + np.zeros((12, 4)), first_intercept * np.eye(4)[0])
        return quietly(solver, loss, penalty, x0, max_steps=1000), loss(x0) + penalty(x0.coef)

    loss, penalty = correlated_multinomial(0), prox.l1(0.02)
    near, far = solve(loss, 0, 0)[0], solve(loss, 0, 30)[0]
    assert near.converged and far.converged
    assert_optimal(loss, near.x, 0.02, rtol=1e-2)
    assert far.value == pytest.approx(float(near.value), rel=1e-8)

    # From where every row is certain, a solve may run out of steps. It must not make things up.
    for seed in range(3):
        for start in ((0, 800), (np.random.default_rng(seed).normal(size=(12, 4)), 0)):
            solution, first_value = solve(correlated_multinomial(seed), *start)
            assert solution.status <= jaxscl.Status.STALLED
            assert solution.value < first_value


@pytest.mark.parametrize("solver", [minimize, jaxscl.prox_quasi_newton])
def test_the_kronecker_start_takes_far_fewer_steps_than_the_diagonal(solver, monkeypatch):
    def total_steps():  # rounding moves one count by a third, so several are added up
        problems = [correlated_multinomial(seed) for seed in range(4)]
        return sum(solver(loss, prox.l1(0.02), max_steps=5000).num_steps for loss in problems)

    with_kronecker = total_steps()
    monkeypatch.setattr(plan, "kronecker", lambda loss, penalty, memory: LimitedBFGS(memory))
    assert 2 * with_kronecker < total_steps()


@pytest.mark.parametrize("reference_class", [False, True])
@pytest.mark.slow
def test_a_smoothed_hessian_is_the_hessian_at_mixed_probabilities(reference_class):
    loss = losses.multinomial(np.ones((1, 1)), [0], num_classes=4, reference_class=reference_class)
    size = 4 - reference_class
    x = jnp.array([3.0, -20.0, 1.0, 0.0])[:size]
    hessian = loss._oracle(x[None], centres=False, is_published=False).at(x)[1]
    shares = np.exp([3.0, -20.0, 1.0, 0.0])
    shares[:size] += 0.5 * shares[:size].mean()
    mixed = np.log(shares / shares[-1])[None, :size]
    expected = jax.hessian(loss)(mixed).reshape(size, size)
    actual = jax.vmap(dataclasses.replace(hessian, curvature=hessian.curvature.smoothed(0.5)))(
        jnp.eye(size)
    )
    np.testing.assert_allclose(actual / actual[0, 0], expected / expected[0, 0], rtol=1e-10)


@pytest.mark.slow
def test_newton_on_word_counts_with_a_few_huge_rows():
    rng, labels = np.random.default_rng(0), np.arange(600) % 20
    counts = rng.poisson((rng.gamma(0.1, 1, (20, 200)) * 0.1 + 0.01)[labels]).astype(float)
    counts[:30] *= rng.integers(0, 300, (30, 200))
    loss = losses.multinomial(counts, labels, intercept=True)
    solution = jaxscl.prox_newton(loss, prox.l1(0.01))
    assert solution.converged
    assert_optimal(loss, solution.x, 0.01, rtol=1e-3)
    assert solution.num_steps < 30  # the exact Hessian takes 37


def test_the_diagonal_of_long_columns():
    rng = np.random.default_rng(0)
    data, weights = rng.normal(5, 1, (20_001, 30)), rng.random(20_001)
    found = jax.jit(lambda design: design.weighted_squares(weights))(as_design("X", data))
    np.testing.assert_allclose(found, weights @ data**2, rtol=1e-12)
