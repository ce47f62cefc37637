"""What JAX and real devices do, as far as a CPU can show it. The imitations of a TPU are models."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.sharding import NamedSharding, PartitionSpec

import jaxscl
from jaxscl import losses, prox
from tests.problems import l1_logistic_optimum, logistic, random_classes

X, y = (array.astype("f4") for array in random_classes())
ZEROS, STRENGTHS = np.zeros(8, "f4"), np.geomspace(0.3, 0.003, 16, dtype="f4")


def test_a_function_that_was_traced_before_gets_the_highest_precision():
    models = [
        jax.linearize(lambda w: jnp.tanh(X @ w), ZEROS)[1],
        jax.linearize(jax.jit(lambda w: jnp.convolve(X @ w, y[:3], "same")), ZEROS)[1],
    ]
    for model in models:

        def solve(strength, model=model):
            return jaxscl.prox_gradient(
                lambda w: jnp.cosh(model(w) - y).sum(), prox.l1(strength), ZEROS
            )

        text = jax.export.export(jax.jit(solve), platforms=["cuda"])(0.1).mlir_module()
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
        assert products and all("HIGHEST" in product for product in products)


def test_a_logarithm_that_is_off_by_thousands_of_ulp_stalls_nothing():
    def rough_softplus(z):
        wrong = jax.lax.bitcast_convert_type(jnp.log1p(jnp.exp(-jnp.abs(z))), jnp.int32) & -4096
        return jnp.maximum(z, 0) + jax.lax.bitcast_convert_type(wrong, jnp.float32)

    softplus = jax.custom_jvp(rough_softplus)
    softplus.defjvps(lambda change, _, z: jax.nn.sigmoid(z) * change)

    def fit(strength):
        return jaxscl.prox_gradient(
            lambda w: softplus(-y * (X @ w)).mean(), prox.l1(strength), ZEROS
        )

    x = jax.vmap(fit)(STRENGTHS).raise_if_failed().x[-1]
    np.testing.assert_allclose(x, l1_logistic_optimum(X, y, STRENGTHS[-1])[1], atol=2e-3)


@pytest.mark.slow
def test_float64_works_with_constants_in_the_range_of_float32(monkeypatch):
    from jax._src.interpreters import mlir  # only a test can reach the constants of a program

    lower = mlir._numpy_array_constant

    def narrowed(array):
        if (array := np.asarray(array)).dtype == np.float64:
            with np.errstate(over="ignore"):
                size = np.abs(array.astype("f4"))
            array = np.where(
                size < 1.17e-38, 0, np.where(np.isinf(size), np.copysign(np.inf, array), array)
            )
        return lower(array)

    data = X.astype(float)
    loss, median = losses.logistic(data, y), losses.quantile(data, data[:, 0] + y)
    calls = [
        lambda: jaxscl.lambda_max(loss),
        lambda: jaxscl.lambda_max(median),
        lambda: jaxscl.minimize(losses.cox(data, abs(data[:, 0]), y > 0), prox.l1(0.1)).value,
        lambda: (
            jaxscl.prox_gradient(loss, prox.simplex() + prox.l1(np.r_[np.inf, np.ones(7)])).value
        ),
        lambda: jaxscl.diagnostics.duality_gap(loss, prox.l1(0.1), np.ones(8)),
    ]
    wanted = [call() for call in calls]
    monkeypatch.setattr(mlir, "_numpy_array_constant", narrowed)
    jax.clear_caches()
    found = [call() for call in calls]
    jax.clear_caches()
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("tune", [jaxscl.path, jaxscl.cross_validate])
@pytest.mark.crossed("tune")
@pytest.mark.cpu_only
def test_strengths_may_be_sharded(tune):
    mesh, loss = jax.make_mesh((4,), ("sweep",)), losses.logistic(X, y)
    strengths = jax.device_put(STRENGTHS[:4], NamedSharding(mesh, PartitionSpec("sweep")))
    options = {"folds": [(np.arange(40), np.arange(40, 60))]} if tune is not jaxscl.path else {}

    def statuses(strengths):
        return tune(loss, prox.l1, strengths, solver=jaxscl.prox_gradient, **options).status

    with jax.set_mesh(mesh):
        assert not np.any([statuses(strengths), jax.jit(statuses)(strengths)])


@pytest.mark.cpu_only
def test_sparse_data_keep_their_device():
    matrix = jax.device_put(sparse.BCOO.fromdense(X * (abs(X) > 1)), device := jax.devices()[1])
    for loss in (losses.logistic(matrix, y), jaxscl.Loss(lambda w: logistic(w, matrix, y))):
        assert jaxscl.prox_gradient(loss, prox.l1(0.05), ZEROS).x.devices() == {device}


def test_a_call_on_data_that_are_in_place_uploads_nothing_unasked():
    *data, start = jax.device_put((X, y, ZEROS))
    own, built_in = jaxscl.Loss(logistic, 3.0, data), losses.logistic(*data)
    with jax.transfer_guard("disallow"), jax.debug_nans(False):  # which reads every result back
        solutions = [
            jaxscl.prox_gradient(own, prox.l1(0.05), start, tol=1e-4),
            jaxscl.prox_gradient(built_in, prox.l1(0.05)),
        ]
    assert all(solution.converged for solution in solutions)
