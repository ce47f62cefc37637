"""A problem with no minimiser never ends `CONVERGED`, and one that nearly has none still does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from benchmarks import awkward_problems, disguised_sweeps, promise
from jaxscl import ConvergenceWarning, Status, losses, prox
from tests.problems import quietly, random_classes

X, SIGNS = random_classes()
RARE = np.arange(60) < 5
X, LABELS = np.c_[X[:, :7], RARE], (SIGNS > 0) | RARE


@pytest.mark.parametrize(
    "kind",  # repeated columns take four programs, each with two Newton methods
    [pytest.param(k, marks=[pytest.mark.slow] * (k == "repeated")) for k in awkward_problems.KINDS],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.has_nan
def test_awkward_problems_get_the_right_status(kind, dtype):
    outcomes = [promise.outcome("minimize", kind, dtype, seed) for seed in range(20, 26)]
    assert [details for result, details in outcomes if result != promise.SOLVED] == []


def test_a_level_that_separates_its_rows_is_named_and_x_is_kept():
    with pytest.warns(ConvergenceWarning, match=r"UNBOUNDED.*run off: x\.coef\[7\]\.$"):
        found = jaxscl.minimize(losses.logistic(X, LABELS, intercept=True))
    others = jaxscl.minimize(losses.logistic(X, LABELS, intercept=True, sample_weight=~RARE))
    assert found.x.coef[7] > 10
    np.testing.assert_allclose(found.x.coef[:7], others.x.coef[:7], atol=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_only_the_member_with_no_penalty_on_that_level_runs_off(dtype):
    data, y = X.astype(dtype), LABELS.astype(dtype)

    def fit(strengths, upper):
        def loss(w):
            return jnp.mean(jax.nn.softplus(data @ w) - y * (data @ w))

        penalty = prox.l1(strengths) + prox.box(-np.inf, upper)
        return jaxscl.prox_gradient(loss, penalty, np.zeros(8, dtype))

    strengths = np.array([[0.0] * 8, [0.01] * 7 + [0], [0] * 7 + [1e-5], [0] * 8], dtype)
    sweep = jax.vmap(fit)(strengths, np.array([np.inf, 1e20, np.inf, 50], dtype))
    assert sweep.status.tolist() == [Status.UNBOUNDED] * 2 + [Status.CONVERGED] * 2
    with pytest.raises(RuntimeError, match=r"2 of 4.*x\[7\]\.$"):
        sweep.raise_if_failed()


@pytest.mark.parametrize(("mean", "spread"), [(0.5, 1), (20, 1), (1e4, 1), (1e3, 1e4)])
def test_a_rare_level_with_no_counts_runs_off_whatever_the_other_counts(mean, spread):
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(4), [3, 200, 200, 597])
    counts = rng.poisson(np.array([0, mean / spread, mean, mean])[levels])
    loss = losses.poisson(np.eye(4)[levels, :3], counts, intercept=True)
    with pytest.warns(ConvergenceWarning, match=r"UNBOUNDED.*run off: x\.coef\[0\]\.$"):
        jaxscl.minimize(loss)


@pytest.mark.slow
@pytest.mark.has_nan
def test_a_row_that_fades_late_in_float32_is_on_the_ray():
    for seed in (910109, 910616, 910924):
        assert promise.outcome("prox_gradient", "separated", "float32", seed)[0] == promise.SOLVED


@pytest.mark.slow
def test_a_class_that_never_occurs_at_a_level_runs_off():
    labels = np.where(RARE, np.arange(60) % 2, np.arange(60) % 3)
    found = quietly(jaxscl.minimize, losses.multinomial(X, labels, intercept=True))
    assert found.status == Status.UNBOUNDED


def test_a_loss_that_reaches_its_least_value_has_a_minimiser():
    def squared_hinge(w):
        return jnp.mean(jnp.maximum(1 - (2 * LABELS - 1) * (X @ w), 0) ** 2)

    for start in (0.0, 50.0):
        assert jaxscl.minimize(squared_hinge, None, start * np.eye(8)[7]).converged


def test_one_row_far_out_is_no_separation():
    data = X.copy()
    data[~RARE, 7] = np.random.default_rng(0).normal(size=55) - 0.3 * SIGNS[~RARE]
    for size in (1e4, 1e8):
        data[RARE, 7] = size
        assert jaxscl.minimize(losses.logistic(data, LABELS, intercept=True)).converged


def test_a_bound_far_along_a_flat_direction_is_reached():
    loss = losses.quadratic(np.array([[1.0, -1], [-1, 1]]), [-1.0, 0])
    found = jaxscl.minimize(loss, prox.box(-np.inf, np.array([np.inf, 1e6])))
    np.testing.assert_allclose(found.x, [1e6 + 1, 1e6], rtol=1e-9)


@pytest.mark.slow
def test_the_way_to_a_far_bound_is_no_ray():
    problem = disguised_sweeps.draw("root", "float64", 200001)[4]
    status, x = problem.solve(jaxscl.minimize, "matrix")
    assert status == jaxscl.Status.CONVERGED and problem.excess(x) <= 1
