"""What has fooled a stopping rule: far origins, singularities, and kinks in the spelling."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from benchmarks import disguises, promise
from benchmarks.robustness import SOLVERS
from jaxscl import Loss, losses, prox
from tests.problems import every_solver, l1_logistic_optimum, random_classes

X, y = random_classes()
TARGETS = X[:, :3] @ [2.0, -1.0, 0.5] + y

# Every kind in both precisions, dealt among the solvers. `benchmarks.promise` runs them all.
DISGUISES = [
    (solver, kind, dtype, reading)
    for solver, reading, (dtype, kind) in zip(
        itertools.cycle(SOLVERS),
        itertools.cycle(disguises.READINGS),
        itertools.product(disguises.PROMISED_GAP, disguises.KINDS),
    )
]


@pytest.mark.has_nan
@pytest.mark.parametrize(("solver", "kind", "dtype", "reading"), DISGUISES)
@pytest.mark.crossed("kind", "reading")
def test_converged_means_the_promised_gap_in_any_disguise(solver, kind, dtype, reading):
    solved, falsely_converged = promise.SOLVED, promise.FALSE
    results = [promise.outcome(solver, kind, dtype, seed, reading) for seed in range(16)]
    assert not [details for outcome, details in results if outcome == falsely_converged]
    assert sum(outcome == solved for outcome, _ in results) >= 8


def squares(w, X, y):
    return jnp.mean((X @ w[:-1] + w[-1] - y) ** 2) / 2


@every_solver
@pytest.mark.parametrize(("dtype", "level", "atol"), [("f4", 101325, 5e-3), ("f8", 1e11, 1e-4)])
@pytest.mark.crossed("level", "atol")
@pytest.mark.slow
def test_a_far_intercept_does_not_hide_the_coefficients(solver, dtype, level, atol):
    data, targets = X.astype(dtype), (level + TARGETS).astype(dtype)
    expected = Lasso(0.05, tol=1e-12).fit(X, targets.astype(float) - level).coef_
    built_in = solver(losses.squared(data, targets, intercept=True), prox.l1(0.05))
    np.testing.assert_allclose(built_in.x.coef, expected, atol=atol / 5)
    own = solver(
        Loss(squares, 0.0, (data, targets)), prox.l1([0.05] * 8 + [0]), jnp.zeros(9, dtype)
    )
    np.testing.assert_allclose(own.x[:-1], expected, atol=atol)
    assert own.num_steps < 300


def entropy(x, c):
    return jnp.sum(x * jnp.log(x) - c * x)


@every_solver
@pytest.mark.has_nan
@pytest.mark.main_job
def test_a_huge_curvature_that_holds_over_no_distance(solver):
    c = np.array([-5.0, 10, -15, 2.5])
    best = float(entropy(np.minimum(np.exp(c - 1), 1), c))
    for bound, start in itertools.product((0.0, 1e-100, 1e-30, 1e-12), (0.0, 0.5)):
        solution = solver(Loss(entropy, args=(c,)), prox.box(bound, 1.0), jnp.full(4, start))
        assert solution.value == pytest.approx(best, rel=1e-8)


def stable_log_loss(z, y):
    return jnp.maximum(z, 0) - z * y + jnp.log1p(jnp.exp(-jnp.abs(z)))


@every_solver
@pytest.mark.slow
def test_a_start_at_which_autodiff_is_wrong(solver):
    data, labels = np.abs(X), (np.arange(60) % 10 == 0) * 1.0
    assert jax.grad(stable_log_loss)(0.0, 0.0) != 0.5
    best = l1_logistic_optimum(data, 2 * labels - 1, 0.05)[0]
    own = solver(lambda w: stable_log_loss(data @ w, labels).mean(), prox.l1(0.05), jnp.zeros(8))
    by_rows = solver(losses.linear_model(stable_log_loss, data, labels, M=1), prox.l1(0.05))
    assert [own.value, by_rows.value] == pytest.approx([best, best], rel=1e-8)
