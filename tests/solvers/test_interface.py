"""What callers rely on besides the optimum: errors, reports and compilation."""

import gc
import pickle
import subprocess
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from jaxscl import Loss, Status, losses, minimize, prox
from jaxscl.backend.programs import compiled
from jaxscl.linalg.trees import flat_dtype
from jaxscl.solvers import posing
from tests.problems import logistic, random_classes, user_logistic

X, y = random_classes()
LOSS, X0 = user_logistic(X, y), jnp.zeros(8)
X_NAN = np.where(X > 2, np.nan, X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: minimize(lambda w: X @ w, None, X0), "`loss` must return one.*sum or the mean"),
        (lambda: minimize(X, None, X0), "`loss` must be a function"),
        (lambda: minimize(LOSS, 0.1, X0), "`prox` must be a penalty"),
        (lambda: minimize(LOSS), "`x0` is missing"),
        (lambda: minimize(LOSS, None, jnp.zeros(7)), r"`x0`, which has shape \(7,\)"),
        (lambda: minimize(LOSS, None, X0.astype(int)), "`x0` must hold float32 or float64"),
        (lambda: minimize(LOSS, None, X0 + jnp.inf), "`x0` must be finite.*inf"),
        (lambda: minimize(LOSS, None, X0, tol=-1), "`tol` must be zero or more"),
        (lambda: minimize(LOSS, None, X0, max_steps=1.5), "`max_steps` must be a Python integer"),
        (lambda: minimize(LOSS, None, X0, step=0.1), '`step` must be "auto"'),
        (lambda: minimize(LOSS, prox.l1(np.ones(7)), X0), r"`strength` has shape \(7,\)"),
        (lambda: minimize(LOSS, {"w": prox.l1(1)}, X0), "`prox` has the structure"),
        (lambda: minimize(LOSS, lambda v, t: v[1:], X0), r"`prox` returned shape \(7,\)"),
        (
            lambda: minimize(Loss(logistic, 1.0, (X_NAN, y)), prox.l1(1), X0),
            "`args` must be finite",
        ),
        (lambda: minimize(losses.logistic(X, y), None, jnp.zeros(7)), r"`x0` has shape \(7,\)"),
        (lambda: jaxscl.prox_gradient(LOSS, None, X0, metric="full"), "`metric` must be"),
        (lambda: jaxscl.prox_quasi_newton(LOSS, None, X0, memory=0), "`memory` must be at least 1"),
        (lambda: Loss(logistic, -1.0), "`M_f` must be finite and zero or more.*-1"),
        (lambda: Loss(logistic, 1.0, X), "`args` must be a tuple"),
        (lambda: jaxscl.self_concordant_like(logistic), "`M_f` is missing"),
        (lambda: prox.l1(-0.1), "`strength` must be zero or more.*-0.1"),
        (lambda: prox.l1(np.nan), "`strength` must be zero or more.*nan"),
        (lambda: prox.box(1, 0), "`lower` must be at most `upper`"),
        (lambda: losses.logistic(X_NAN, y), "`X` must be finite"),
        (lambda: losses.logistic(X[:0], y[:0]), "`X` must be a matrix with at least one row"),
        (lambda: losses.logistic(X, y[1:]), r"`y` has shape \(59,\)"),
        (lambda: losses.logistic(X, (y > 0) + 1), "`y` must be labels 0/1 or ±1.*2"),
        (lambda: losses.logistic(X, y.astype(str)), "`y` must hold real numbers"),
        (lambda: losses.logistic(X, y, sample_weight=y), "`sample_weight` must be zero or more"),
        (lambda: losses.logistic(X, y, sample_weight=0 * y), "`sample_weight` must be above zero"),
        (lambda: losses.multinomial(X, (y > 0) + 1), "`y` must be labels 0, 1"),
        (lambda: losses.poisson(X, y), "`y` must be zero or more"),
    ],
)
@pytest.mark.has_nan
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.has_nan
def test_traced_trouble_gets_a_status_at_once():
    def solve(strength, M_f, start, shift):
        return minimize(Loss(logistic, M_f, (X + shift, y)), prox.l1(strength), X0 + start)

    good = np.tile([0.1, 10.0, 0.0, 0.0], (6, 1))
    good[[1, 2, 3, 4, 5], [0, 1, 0, 2, 3]] = -1, -1, np.nan, np.inf, np.nan
    batch = jax.vmap(solve)(*good.T)
    assert (
        batch.status.tolist() == [Status.CONVERGED] + [Status.INVALID] * 2 + [Status.NONFINITE] * 3
    )
    assert (batch.num_steps[1:] == 0).all()
    np.testing.assert_allclose(batch.x[0], minimize(LOSS, prox.l1(0.1), X0).x, atol=1e-10)
    assert "1 CONVERGED + 3 NONFINITE + 2 INVALID" in repr(batch)
    with pytest.raises(RuntimeError, match="2 of 6 solves ended with INVALID"):
        batch.raise_if_failed()


def test_a_failed_solve_warns():
    with pytest.warns(jaxscl.ConvergenceWarning, match="MAX_STEPS.*Raise `max_steps`") as caught:
        solution = jaxscl.prox_gradient(LOSS, prox.l1(0.1), X0, max_steps=2)
    assert caught[0].filename == __file__
    assert solution.num_steps == 2
    assert (solution.status, solution.converged) == (jaxscl.Status.MAX_STEPS, False)


def test_a_solution_is_immutable_and_pickles():
    solution = minimize(LOSS, prox.l1(0.1), X0).raise_if_failed()
    assert repr(solution).startswith("Solution(status=CONVERGED, value=0.")
    with pytest.raises(AttributeError):
        solution.x = None
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(solution)), solution, strict=True)


@pytest.mark.parametrize(
    "build", [user_logistic, losses.logistic, lambda X, y: lambda w: logistic(w, X, y)]
)
def test_new_data_and_strengths_compile_nothing(monkeypatch, build):
    compiled.cache_clear()
    chex.clear_trace_counter()
    monkeypatch.setattr(posing, "drive", chex.assert_max_traces(posing.drive, n=1))
    for seed in range(20):
        minimize(build(*random_classes(seed=seed)), prox.l1(0.1 / (1 + seed)), X0)
    with pytest.raises(AssertionError, match="traced > 1 times"):  # so the one trace was counted
        minimize(build(X, y), prox.ridge(0.1), X0)


@pytest.mark.parametrize("x64", [True, False])
def test_the_variable_has_the_type_that_jax_gives_it(x64):
    weak = jnp.asarray(1.0)
    leaves = [1.0, weak, np.float32(1), np.ones(1), np.ones(1, "f4"), X0, X0.astype("f4")]
    with jax.enable_x64(x64):
        assert list(map(flat_dtype, leaves)) == list(map(jnp.result_type, leaves))


def test_a_closure_is_never_stale_nor_kept():
    def loss(x):
        return jnp.sum((x - centre) ** 2)

    for value in (1.0, 2.0):
        centre = jnp.full(2, value)
        np.testing.assert_allclose(jaxscl.prox_gradient(loss, None, jnp.zeros(2)).x, value)
    reference, centre = weakref.ref(centre), None
    gc.collect()
    assert reference() is None


def test_import_changes_no_setting_and_touches_no_device():
    script = """
import jax, jax._src.xla_bridge as bridge
before = dict(jax.config.values)
import jaxscl
assert all(jax.config.values[name] == value for name, value in before.items())
assert not bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
