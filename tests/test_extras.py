"""The optax transformation, progress bars and plots."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxscl
from jaxscl import losses, prox
from jaxscl.backend.programs import compiled
from tests.problems import cancer, l1_logistic_optimum, logistic, random_classes

LOSS, STRENGTHS = losses.logistic(*random_classes()), jnp.array([0.1, 0.3, 0.01])


@pytest.mark.parametrize("scaled", [True, False])
def test_an_optax_loop_reaches_the_optimum(scaled):
    X, y = cancer(scaled)
    optimiser = jaxscl.optax.prox_gradient(prox.l1(0.05), M_f=np.linalg.norm(X, axis=1).max())

    def loss(params, labels):
        return logistic(jnp.hstack([params["a"], params["b"]]), X, labels)

    def train(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, y)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, labels=y
        )
        return (optax.apply_updates(params, updates), state), None

    params = {"a": jnp.zeros(10), "b": jnp.zeros(20)}
    (params, _), _ = jax.lax.scan(train, (params, optimiser.init(params)), length=3000)
    best, w = l1_logistic_optimum(X, y, 0.05)
    assert loss(params, y) + prox.l1(0.05)(params) == pytest.approx(best, rel=1e-8)
    np.testing.assert_array_equal(
        np.hstack([params["a"], params["b"]]) == 0, np.abs(w) * X.std(0) < 1e-6
    )


def test_an_eager_optax_update_compiles_once():
    optimiser, params = jaxscl.optax.prox_gradient(prox.l1(0.05)), jnp.zeros(8)
    state, counts = optimiser.init(params), []
    for _ in range(3):
        updates, state = optimiser.update(params, state, params, value_fn=lambda w: LOSS(w))
        params, counts = params + updates, [*counts, compiled.cache_info().misses]
    assert counts[0] == counts[2] and LOSS(params) < 0.9 * LOSS(0 * params)


def test_a_sweep_draws_one_bar(capsys):
    def solve(strength, progress):
        return jaxscl.prox_gradient(LOSS, prox.l1(strength), progress=progress)

    sweep = jax.block_until_ready(jax.jit(jax.vmap(lambda s: solve(s, True)))(STRENGTHS))
    jax.effects_barrier()
    text = capsys.readouterr().err
    assert text.count("\n") == 1
    assert f" {sweep.num_steps.max()}step" in text
    assert f"ended=3/3, residual={sweep.residual.max():.2e}" in text
    assert "nan" not in text
    assert "callback" not in jax.jit(lambda s: solve(s, False)).lower(0.1).as_text()


@pytest.mark.slow
def test_bars_and_plots_for_a_path_and_cross_validation(capsys):
    options = {"solver": jaxscl.prox_gradient, "progress": True, "history": True, "max_steps": 200}
    path = jaxscl.path(LOSS, prox.l1, STRENGTHS, **options)
    result = jaxscl.cross_validate(LOSS, prox.l1, STRENGTHS, folds=2, **options)
    jax.effects_barrier()
    first, second, _ = capsys.readouterr().err.split("\n")
    assert "3/3" in first
    assert "6/6" in second
    assert "strength=1.00e-02" in second

    ax = jaxscl.plot.convergence(path)
    assert [len(line.get_ydata()) - 1 for line in ax.lines] == path.num_steps.tolist()
    ax.clear()
    assert jaxscl.plot.path(path, STRENGTHS, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.asarray(path.x)[[2, 0, 1], 0])
    ax = jaxscl.plot.cross_validation(result)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.asarray(result.mean_score)[[2, 0, 1]])


def test_without_optional_dependencies():
    script = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "matplotlib", "tqdm", "pandas"]))
import jaxscl, pytest
loss = jaxscl.losses.squared([[1.0]], [1.0])
solution = jaxscl.prox_gradient(loss, history=True, max_steps=9).raise_if_failed()
for extra, call in {
    "sklearn": lambda: jaxscl.sklearn,
    "plot": lambda: jaxscl.plot.convergence(solution),
    "progress": lambda: jaxscl.minimize(loss, progress=True),
}.items():
    with pytest.raises(ImportError, match=rf"jaxscl\\[{extra}\\]"):
        call()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
