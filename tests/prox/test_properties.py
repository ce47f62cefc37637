"""What must hold for any input, on inputs that Hypothesis picks. Shapes stay fixed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxscl
from jaxscl import losses, prox
from jaxscl.diagnostics import duality_gap
from tests.penalty_cases import PENALTY_CASES
from tests.problems import quietly, random_classes, three_solvers, user_logistic

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
vectors = arrays(float, 12, elements=st.floats(-10, 10, allow_subnormal=False))
seeds, strengths = st.integers(0, 10**6), st.floats(-3, 0).map(lambda e: 10.0**e)
units = arrays(float, 8, elements=st.floats(-2, 3)).map(lambda e: 10.0**e)


@functools.cache
def compiled_prox(name):
    case = PENALTY_CASES[name]
    return jax.jit(
        lambda v, step: case.build(case.parameters).prox(v.reshape(case.shape), step).ravel()
    )


@pytest.mark.parametrize("name", PENALTY_CASES)
@quick
@given(u=vectors, v=vectors, step=st.floats(1e-3, 10))
@pytest.mark.slow
def test_each_prox_is_firmly_nonexpansive(name, u, v, step):
    moved = np.asarray(compiled_prox(name)(u, step)) - np.asarray(compiled_prox(name)(v, step))
    assert moved @ moved <= moved @ (u - v) + 1e-10


@three_solvers
@pytest.mark.parametrize("step", ["auto", "paper"])
@quick
@given(seed=seeds, strength=strengths, size=st.floats(0, 5))
@example(seed=0, strength=1.0, size=1e-93)
@example(seed=0, strength=1.0, size=1.0)
@example(seed=350, strength=10**-0.78125, size=4.0)
@pytest.mark.slow
def test_each_step_keeps_its_guarantee(solver, step, seed, strength, size):
    X, y = random_classes(seed=seed)
    options = {"step": step, "history": True, "max_steps": 400}
    solution = quietly(solver, user_logistic(X, y), prox.l1(strength), size * X[0], **options)
    values, _, _, guarantees, _ = (np.asarray(a)[: solution.num_steps] for a in solution.history)
    assert solution.status in (jaxscl.Status.CONVERGED, jaxscl.Status.MAX_STEPS)
    assert (-np.diff(values) >= guarantees[:-1] - 1e-14 * values[:-1]).all()


@three_solvers
@quick
@given(seed=seeds, strength=strengths, exponent=st.floats(-12, 12))
@example(seed=0, strength=10**-0.625, exponent=0.0)
@pytest.mark.slow
def test_scaling_and_permuting_change_nothing(solver, seed, strength, exponent):
    (X, y), rng, factor = random_classes(seed=seed), np.random.default_rng(seed), 10.0**exponent
    rows, columns = rng.permutation(60), rng.permutation(8)
    plain = solver(1.0 * user_logistic(X, y), prox.l1(strength), jnp.zeros(8))
    loss = factor * user_logistic(X[rows][:, columns], y[rows])
    changed = solver(loss, prox.l1(factor * strength), jnp.zeros(8))
    np.testing.assert_allclose(changed.x, plain.x[columns], atol=1e-5, rtol=1e-5)
    assert abs(changed.num_steps - plain.num_steps) <= 3 + plain.num_steps // 3


@three_solvers
@quick
@given(seed=seeds, strength=strengths, units=units, shift=st.floats(0, 100))
@pytest.mark.slow
def test_converged_implies_a_small_gap(solver, seed, strength, units, shift):
    X, y = random_classes(seed=seed)
    loss, penalty = losses.logistic((X + shift) * units, y, intercept=True), prox.l1(strength)
    solution, best = solver(loss, penalty), quietly(jaxscl.prox_newton, loss, penalty, tol=1e-13)
    floor = best.value - duality_gap(loss, penalty, best.x)
    assert solution.value - floor <= 1e-8 * solution.value
