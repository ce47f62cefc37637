"""A sweep over one matrix shares a metric, and its members stay independent."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneOut

import jaxscl
from benchmarks import disguised_sweeps, disguises, promise
from benchmarks.counting import Counted
from jaxscl import Loss, Status, losses, prox
from jaxscl.backend.batching import batch_sum, by_batch
from jaxscl.solvers.metric import TURNS
from tests.problems import (
    cancer,
    cvxpy_minimum,
    l1_logistic_optimum,
    logistic,
    quietly,
    random_classes,
)

X, y = random_classes()
STRENGTHS = np.geomspace(0.2, 0.005, 12)
WEIGHTS = np.random.default_rng(0).poisson(1, (12, 60)).astype(float)


def took_shared_steps(solution):
    """ADMM takes a prox in each turn, and no product with the Hessian."""
    return (
        np.all(solution.stats.num_prox >= TURNS * solution.num_steps) and solution.num_steps.any()
    )


def violation(x, grad, strengths):
    """Of the lasso's optimality condition, by each member."""
    bound = strengths[:, None]
    return np.abs(np.where(x == 0, grad - grad.clip(-bound, bound), grad + bound * np.sign(x))).max(
        1
    )


@pytest.mark.cpu_only
def test_the_choice_of_method_sees_every_enclosing_batch():
    def chosen(matrix, own):
        return by_batch(lambda: 0 * own, lambda: own / own, [matrix], least=6)

    over_one, over_many = (functools.partial(jax.vmap, in_axes=(a, 0)) for a in (None, 0))
    assert not over_one(chosen)(1.0, np.ones(5)).any()
    assert over_one(chosen)(1.0, np.ones(6)).all()
    assert over_one(over_one(chosen))(1.0, np.ones((2, 3))).all()
    assert not over_many(over_one(chosen))(np.ones(2), np.ones((2, 3))).any()


def test_only_members_with_one_matrix_are_pooled():
    pooled = jax.vmap(jax.vmap(lambda matrix, own: batch_sum(own, [matrix]), (None, 0)))
    np.testing.assert_array_equal(pooled(np.ones(2), np.eye(2) + 1), np.full((2, 2), 3))


@pytest.mark.main_job
def test_the_readmes_sweep_shares_a_metric():
    loss = Loss(logistic, args=(X, y))
    sweep = jax.vmap(lambda s: jaxscl.minimize(loss, prox.l1(s), jnp.zeros(8)))(STRENGTHS)
    assert sweep.converged.all() and took_shared_steps(sweep) and sweep.num_steps.max() <= 15
    best = [l1_logistic_optimum(X, y, strength) for strength in STRENGTHS]
    np.testing.assert_allclose(sweep.value, [value for value, _ in best], rtol=1e-8)
    np.testing.assert_array_equal(sweep.x == 0, [abs(x) < 1e-7 for _, x in best])


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0, 0))
def poisson_sweep(X, y, weights, offset, strength, start):
    loss = losses.poisson(X, y, intercept=True, sample_weight=weights, offset=offset)
    return jaxscl.minimize(loss, prox.l1(strength), jaxscl.LinearParams(start, 0.0))


def poisson_members():
    rng = np.random.default_rng(1)
    offsets, starts = rng.normal(size=(2, 12, 60)) / 3
    counts = rng.poisson(np.exp(1 + X[:, 0] / 2 + offsets)).astype(float)
    return [counts, WEIGHTS.copy(), offsets, STRENGTHS.copy(), starts[:, :8]]


def test_members_differ_in_targets_weights_offsets_strengths_and_starts():
    raw, (counts, weights, offsets, strengths, starts) = (
        X * 10.0 ** (np.arange(8) - 4) + 3,
        poisson_members(),
    )
    sweep = poisson_sweep(raw, counts, weights, offsets, strengths, starts / raw.std(0) / 1e5)
    means = np.exp(sweep.x.coef @ raw.T + sweep.x.intercept[:, None] + offsets)
    slopes = weights * (means - counts) / weights.sum(1, keepdims=True)
    assert sweep.converged.all() and took_shared_steps(sweep)
    assert abs(slopes.sum(1)).max() < 1e-6
    assert violation(sweep.x.coef, slopes @ raw, strengths).max() < 1e-4


@pytest.mark.has_nan
@pytest.mark.parametrize(
    ("field", "value", "status"),
    [
        (0, np.nan, Status.NONFINITE),
        (1, np.nan, Status.NONFINITE),
        (0, 0, Status.UNBOUNDED),
        (0, np.where(np.arange(60) == 1, 1e9, 1), Status.CONVERGED),
        (1, 1e-9 + (np.arange(60) < 3), Status.CONVERGED),
        (4, 5, Status.CONVERGED),
    ],
    ids=["NaN target", "NaN weight", "unbounded", "huge count", "three rows", "wild start"],
)
def test_a_hostile_member_at_most_doubles_the_others_steps(field, value, status):
    members = poisson_members()
    members[1][0, 1] = 1
    calm = poisson_sweep(X, *members)
    members[field][0] = value
    sweep = poisson_sweep(X, *members)
    assert sweep.status[0] == status and sweep.converged[1:].all()
    np.testing.assert_allclose(sweep.value[1:], calm.value[1:], rtol=1e-8)
    assert np.all(sweep.num_steps[1:] <= 2 * calm.num_steps[1:])


def test_nearly_dependent_columns_move_on_to_exact_steps():
    data, labels = cancer(scaled=False)
    loss, strengths = Loss(logistic, args=(data, labels)), np.geomspace(1, 1e-4, 12)
    sweep = jax.vmap(lambda s: jaxscl.minimize(loss, prox.l1(s), jnp.zeros(30)))(strengths)
    assert sweep.converged.all() and sweep.num_steps.max() < 60
    optima = [l1_logistic_optimum(data, labels, strength)[0] for strength in strengths[2::3]]
    np.testing.assert_allclose(sweep.value[2::3], optima, rtol=1e-8)


PENALTIES = {
    "groups": (
        lambda s: prox.group_lasso(s, np.arange(8) // 2),
        lambda s, w: (s * cp.sum(cp.norm(cp.reshape(w, (4, 2), "C"), axis=1)), []),
    ),
    "ball": (lambda s: prox.l1_ball(10 * s), lambda s, w: (0, [cp.norm1(w) <= 10 * s])),
    "ridge": (prox.ridge, lambda s, w: (s / 2 * cp.sum_squares(w), [])),
    "variation": (prox.total_variation, lambda s, w: (s * cp.tv(w), [])),
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.crossed("name")
def test_any_exact_prox_and_a_ridge_in_the_loss(name):
    def solve(strength):
        loss = Loss(lambda w: logistic(w, X, y) + strength * w @ w)
        return jaxscl.minimize(loss, PENALTIES[name][0](strength), jnp.zeros(8))

    sweep, w = jax.vmap(solve)(STRENGTHS), cp.Variable(8)
    assert sweep.converged.all() and sweep.num_steps.max() <= 20
    for value, strength in zip(sweep.value, STRENGTHS, strict=True):
        fit = cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / 60 + strength * cp.sum_squares(w)
        penalty, constraints = PENALTIES[name][1](strength, w)
        assert value == pytest.approx(cvxpy_minimum(fit + penalty, constraints), rel=1e-8)


FAMILIES = {
    "multinomial": lambda w: losses.multinomial(X, (y > 0) + (X[:, 3] > 0) * 1, sample_weight=w),
    "log_cosh": lambda w: losses.log_cosh(X, 30 * X[:, 0] + y, intercept=True, sample_weight=w),
    "cox": lambda w: losses.cox(X, np.exp(X[:, 0] + y), X[:, 4] < 1, sample_weight=w),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.crossed("name")
def test_a_bootstrap_of_any_family(name):
    def solve(weights):
        loss = FAMILIES[name](weights)
        solution = jaxscl.prox_newton(loss, prox.l1(0.03))
        return solution, jax.grad(loss)(solution.x)

    sweep, grads = jax.jit(jax.vmap(solve))(WEIGHTS)
    x, grad = (jax.tree.leaves(tree)[0].reshape(12, -1) for tree in (sweep.x, grads))
    assert sweep.converged.all() and violation(x, grad, np.full(12, 0.03)).max() < 1e-5


@pytest.mark.parametrize("shape", [(60, 1024), (60, 100)], ids=["wide", "narrow"])
@pytest.mark.parametrize("layout", [scipy.sparse.csr_array, np.asarray])
def test_an_accelerator_gathers_one_dense_block(shape, layout):
    data, labels = random_classes(*shape)
    data *= abs(data) > 1
    loss, strengths = losses.logistic(layout(data), labels), np.array([0.08, 0.04, 0.02])

    def sweep(loss):
        return jax.vmap(lambda s: jaxscl.minimize(loss, prox.l1(s)))(strengths)

    block = min(shape[1], 256), 60
    solution, counts = Counted(sweep, loss, is_data=lambda shape: shape == block)(loss)
    assert solution.converged.all() and counts.passes >= 2 * solution.num_steps.max()
    slopes = -labels * expit(-labels * (np.asarray(solution.x) @ data.T)) / 60
    assert violation(solution.x, slopes @ data, strengths).max() < 1e-6


@pytest.mark.has_nan
def test_members_with_matrices_of_their_own_do_not_meet():
    def sweep(matrices):
        return jax.vmap(lambda X: jaxscl.minimize(losses.logistic(X, y), prox.l1(0.02)))(matrices)

    matrices = np.stack([X, 1e6 * X, np.nan * X])
    solution, _ = Counted(sweep, matrices)(matrices)
    assert solution.converged.tolist() == [True, True, False] and solution.num_steps.max() <= 8
    assert solution.value[0] == pytest.approx(l1_logistic_optimum(X, y, 0.02)[0], rel=1e-8)


def test_the_derivative_of_a_sweep():
    def total(strengths):
        loss = losses.logistic(X + 2, y, intercept=True)
        return jax.vmap(lambda s: jaxscl.minimize(loss, prox.l1(s), tol=1e-10).x.coef)(strengths)

    coef, change = jax.jvp(total, (STRENGTHS,), (np.ones(12),))
    for x, dx, strength in zip(coef, change, STRENGTHS, strict=True):
        fit = LogisticRegression(C=1 / (60 * strength), l1_ratio=1, solver="saga", tol=1e-12)
        means = fit.set_params(max_iter=10**5).fit(X, y).predict_proba(X).prod(axis=1)
        free = np.c_[X[:, x != 0], np.ones(60)]
        wanted = -np.linalg.solve(free.T * means @ free / 60, np.append(np.sign(x[x != 0]), 0))
        np.testing.assert_allclose(dx[x != 0], wanted[:-1], rtol=1e-4)


def test_leave_one_out_is_exact():
    loss = losses.logistic(X, y)
    result = jaxscl.cross_validate(loss, prox.l1, [0.01, 0.05], folds=LeaveOneOut())
    for row in range(0, 60, 12):
        others = np.arange(60) != row
        fits = [l1_logistic_optimum(X[others], y[others], s)[1] for s in (0.01, 0.05)]
        wanted = np.logaddexp(0, -y[row] * (np.array(fits) @ X[row]))
        np.testing.assert_allclose(result.scores[row], wanted, rtol=1e-5)


@pytest.mark.has_nan
def test_a_solve_that_runs_away_does_not_converge_on_the_scale_that_it_inflates():
    problem = disguises.draw("poisson", "float32", 6, member=5)
    unbounded = problem._replace(data=problem.data._replace(y=np.full(50, -1, "f4")))
    assert quietly(unbounded.solve, jaxscl.minimize, "matrix")[0] != Status.CONVERGED


@pytest.mark.has_nan
@pytest.mark.parametrize("device", disguised_sweeps.DEVICES)
@pytest.mark.parametrize("kind", ["log-loss", "built-in", "entropy"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.crossed("kind", "device")
@pytest.mark.slow
def test_no_member_of_a_disguised_sweep_converges_falsely(kind, dtype, device):
    results = [
        result
        for seed in range(5)
        for result, _ in promise.sweep_outcomes("minimize", kind, dtype, seed, device)
    ]
    assert "falsely converged" not in results and results.count("solved") >= 0.8 * len(results)
