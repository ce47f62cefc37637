"""What can be shown of an accelerator's program on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxscl
from benchmarks import device, gpu_model, sweep_jobs
from benchmarks.counting import Counted
from jaxscl import losses, prox
from jaxscl.backend.devices import by_device
from jaxscl.backend.precision import PRECISION_SLOWS_A_CPU
from jaxscl.capture.internals import equations
from tests.problems import (
    every_solver,
    l1_logistic_optimum,
    logistic,
    random_classes,
    user_logistic,
)

X, y = random_classes()
BUILDERS = {"user": user_logistic, "built-in": losses.logistic}


def multinomial(X, y):
    return losses.multinomial(X, y + 1, num_classes=3)


def for_cuda(fun, *args):
    return jax.jit(fun).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def assert_only_the_metric_is_rough(text):
    """Its Gram matrix has a row for each of the 8 features, and one for an intercept."""
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all(
        "HIGHEST, HIGHEST" in product or "-> tensor<9x9xf32>" in product for product in products
    )


@every_solver
@pytest.mark.parametrize("name", [*BUILDERS, "sparse", "multinomial"])
@pytest.mark.crossed("name")
def test_a_sweep_and_its_gradient_lower_for_accelerators(solver, name):
    with jax.enable_x64(False):
        if name == "multinomial":
            loss, x0 = multinomial(X, y), None
        else:
            data = scipy.sparse.csr_array(X) if name == "sparse" else X
            loss, x0 = BUILDERS.get(name, losses.logistic)(data, y), jnp.zeros(8)

        def total(strengths, loss):
            return jax.vmap(lambda s: solver(loss, prox.l1(s), x0).x.sum())(strengths).sum()

        export = jax.export.export(
            jax.jit(lambda s: jax.value_and_grad(total)(s, loss)), platforms=["cuda", "tpu"]
        )
        text = export(jnp.ones(3)).mlir_module()
    assert "f64" not in text
    assert "callback" not in text
    assert_only_the_metric_is_rough(text)


def test_float32_is_not_promoted_when_x64_is_on():
    loss = losses.logistic(X.astype("f4"), y, intercept=True, sample_weight=y + 2)
    slope = jax.grad(lambda s: jaxscl.minimize(loss, prox.l1(s)).value)
    assert not re.search(r"\dxf64", jax.jit(slope).lower(np.float32(0.1)).as_text())


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_the_accelerators_kernels_give_the_same_answer(layout, monkeypatch):
    data, labels = random_classes(600, 20)  # several blocks on a CPU
    calls = []
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, default, cpu: calls.append(1) or default(*args)
    )
    jax.clear_caches()
    solution = jaxscl.minimize(losses.logistic(layout(data), labels), prox.l1(0.02))
    jax.clear_caches()
    assert calls
    assert solution.value == pytest.approx(l1_logistic_optimum(data, labels, 0.02)[0], rel=1e-8)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_no_loop_walks_over_the_data(layout):
    data, labels = random_classes(2000, 100)
    loss = losses.logistic(layout(data), labels)
    # The runs, their steps, the exact inner solve, the soft gain, and the search for a ray.
    assert for_cuda(jaxscl.minimize, loss, prox.l1(0.1)).count("stablehlo.while") == 5


def test_the_host_waits_once_for_several_steps():
    def solve(loss):
        return jaxscl.prox_gradient(loss, prox.l1(0.002), tol=1e-12)

    loss = losses.logistic(X, y)
    solution, counts = Counted(solve, loss)(loss)
    assert solution.converged and counts.waits < solution.num_steps


@pytest.mark.parametrize("penalty", [prox.l1(0.1), prox.group_lasso(0.1)], ids=["l1", "group"])
def test_a_gradient_step_on_a_gram_matrix_holds_no_branch(penalty):
    loss = losses.squared(X, y)
    program = Counted(lambda: jaxscl.prox_gradient(loss, penalty))
    bursts = [e for e in equations(jax.make_jaxpr(program.named)()) if e.primitive.name == "scan"]
    assert bursts
    assert all(e.primitive.name != "cond" for b in bursts for e in equations(b.params["jaxpr"]))


@pytest.mark.parametrize(
    "penalty",
    [
        prox.total_variation,
        lambda s: prox.total_variation(s * (np.arange(199) % 7)),
        lambda s: prox.slope(s * np.linspace(1, 0, 200)),
    ],
    ids=["variation", "uneven", "slope"],
)
def test_a_prox_by_runs_takes_few_rounds(penalty):
    rng = np.random.default_rng(0)
    walks = np.cumsum(rng.normal(size=(4, 200)), axis=1)
    points = np.vstack([walks, walks.round(), np.ones((1, 200)), np.arange(200.0)[None]])
    solve = jax.vmap(lambda v, strength: penalty(strength).prox(v), (0, None))
    program, by_scalar_loop = Counted(solve, points, 0.0), jax.jit(solve)
    for strength in (0.0, 0.1, 3.0, 1e4):
        found, counts = program(points, strength)
        np.testing.assert_allclose(found, by_scalar_loop(points, strength), atol=1e-10)
        assert counts.waits < 30
    assert all(
        e.primitive.name != "scan" for e in equations(jax.make_jaxpr(program.named)(points, 0.0))
    )


def test_a_nuclear_step_takes_one_full_svd():
    loss, start = lambda W: jnp.cosh(W - 1).sum(), jnp.zeros((8, 3))
    program = jax.make_jaxpr(lambda s: jaxscl.prox_gradient(loss, prox.nuclear(s), start))(0.1)
    loops = [e for e in equations(program.jaxpr) if e.primitive.name == "scan"]
    bodies = [list(equations(loop.params["jaxpr"].jaxpr)) for loop in loops]
    svds = [e.params["compute_uv"] for e in max(bodies, key=len) if e.primitive.name == "svd"]
    assert sum(svds) == 1


def test_groups_along_an_axis_need_no_scatter():
    loss, start = lambda W: jnp.cosh(W - 1).sum(), jnp.zeros((8, 3))
    text = for_cuda(lambda s: jaxscl.prox_gradient(loss, prox.group_lasso(s, axis=1), start), 0.1)
    assert "scatter" not in text


def test_a_bisection_casts_no_float_to_bits():
    assert "bitcast" not in for_cuda(jaxscl.lambda_max, losses.logistic(X, y))


@pytest.mark.skipif(not PRECISION_SLOWS_A_CPU, reason="the precision stays")
@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.jacfwd])
def test_a_cpu_is_asked_for_no_precision(transform):
    def total(targets):
        loss = user_logistic(X, y * targets)
        return jaxscl.prox_gradient(loss, prox.l1(0.1), jnp.zeros(8)).x.sum()

    text = jax.jit(transform(total)).lower(1.0).as_text()
    of_the_data = re.findall(r"dot_general.*tensor<(?:60x8|8x60)xf64>.*", text)
    assert of_the_data and not any("HIGHEST" in product for product in of_the_data)


def test_a_global_precision_does_not_reach_a_solve():
    with jax.default_matmul_precision("bfloat16"):
        text = for_cuda(lambda X: jaxscl.minimize(user_logistic(X, y), None, jnp.zeros(8)), X)
    assert_only_the_metric_is_rough(text)


@pytest.mark.parametrize("solver", [jaxscl.prox_gradient, jaxscl.minimize])
@pytest.mark.cpu_only
def test_a_loss_that_rounds_itself_is_told_so(solver):
    def loss(w):
        return logistic(w.astype(jnp.bfloat16).astype(w.dtype), X.astype("f4"), y.astype("f4"))

    with pytest.warns(jaxscl.ConvergenceWarning, match="STALLED: the loss rounds its own"):
        solver(loss, prox.l1(0.02), jnp.zeros(8, "f4"))


@pytest.mark.slow
def test_a_thousand_members_hold_only_vectors():
    data = random_classes(2000, 200)

    def sweep(strengths, X, y):
        def solve(strength):
            return jaxscl.prox_gradient(user_logistic(X, y), prox.l1(strength), jnp.zeros(200)).x

        return jax.vmap(solve)(strengths)

    memory = jax.jit(sweep).lower(np.ones(1000), *data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2 * data[0].nbytes + 1000 * 20 * 8 * (2000 + 200)


def test_the_counter_follows_loops_and_the_accelerators_branch():
    def fun(w, X):
        def turn(carry):
            return carry[0] + 1, by_device(
                carry[1], cpu=lambda w: w, accelerator=lambda w: X @ w @ X
            )

        return jax.lax.while_loop(lambda carry: carry[0] < 3, turn, (0, w))[1]

    _, counts = Counted(fun, X[0], X, is_data=lambda shape: shape == X.shape)(X[0], X)
    assert (counts.waits, counts.passes) == (4, 6)


LOOP = """
%product (a: f32[1000,1000]) -> f32[1000,1000] {
  %a = f32[1000,1000]{1,0} parameter(0)
  ROOT %b = f32[1000,1000]{1,0} dot(%a, %a), lhs_contracting_dims={1}, operand_precision={highest}
}
%body (c: f32[1000,1000]) -> f32[1000,1000] {
  %c = f32[1000,1000]{1,0} parameter(0)
  ROOT %d = f32[1000,1000]{1,0} fusion(%c), kind=kCustom, calls=%product
}
%test (e: f32[1000,1000]) -> pred[] {
  ROOT %f = pred[] fusion(), kind=kLoop, calls=%none
}
ENTRY %main (g: f32[1000,1000]) -> f32[1000,1000] {
  %g = f32[1000,1000]{1,0} parameter(0)
  ROOT %h = f32[1000,1000]{1,0} while(%g), condition=%test, body=%body, op_name="f/body2/while"
}
"""


def test_the_model_prices_each_turn_of_a_loop():
    cost = gpu_model.Program(LOOP).cost(np.array([0, 0, 3]))
    assert cost == pytest.approx((3 + 4, 4, 3 * 2e9 / 45e9 + 4 * (0.0025 + 0.015)))


@pytest.mark.slow
def test_the_device_report_runs(capsys):
    groups = sweep_jobs.of_strengths(*sweep_jobs.generated(200, 10), 4, group_size=5)
    assert groups.worst_error(np.zeros((4, 10))) > 0.01
    with jax.enable_x64(False):
        device.report([groups, sweep_jobs.bootstraps(200, 10, 4)])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "members" in line]
    assert len(rows) == 2
    assert all(float(row[-3]) < 1e-4 and "not reached" not in row[5] for row in rows)
