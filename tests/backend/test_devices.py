"""What can be shown of meshes on a CPU."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxscl
from jaxscl import diagnostics, losses, prox
from jaxscl.solvers.metric import TURNS
from tests.problems import SOLVERS, l1_logistic_optimum, logistic, random_classes, user_logistic

X, y = random_classes()
BEST = l1_logistic_optimum(X, y, 0.02)[0]
BUILDERS = {"user": user_logistic, "built-in": losses.logistic}
either_loss = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
either_mesh = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


@either_mesh
@either_loss
@pytest.mark.crossed("kind")
@pytest.mark.cpu_only
def test_sharded_rows_are_reduced_in_place(kind, build):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    data = jax.device_put((X, y), NamedSharding(mesh, P("rows")))

    def value(strength, X, y):
        return jaxscl.minimize(build(X, y), prox.l1(strength), jnp.zeros(8)).value

    with jax.set_mesh(mesh):
        program = jax.jit(jax.value_and_grad(value)).lower(0.02, *data).compile()
        found, slope = program(0.02, *data)
    assert found == pytest.approx(BEST, rel=1e-8)
    assert slope == pytest.approx(np.abs(l1_logistic_optimum(X, y, 0.02)[1]).sum(), rel=1e-5)
    assert "all-reduce" in program.as_text()
    assert not re.search("all-gather|all-to-all", program.as_text())


@pytest.mark.slow
@pytest.mark.cpu_only
def test_a_built_in_loss_needs_neither_jit_nor_a_mesh_context():
    data = jax.device_put((X, y), NamedSharding(jax.make_mesh((4,), ("rows",)), P("rows")))
    loss = losses.logistic(*data)
    solution = jaxscl.prox_gradient(loss, prox.l1(0.02), jnp.zeros(8))
    assert loss(solution.x) + prox.l1(0.02)(solution.x) == pytest.approx(BEST, rel=1e-8)


@either_mesh
@either_loss
@pytest.mark.crossed("kind")
@pytest.mark.cpu_only
def test_a_sweep_sharded_over_devices(kind, build):
    mesh, loss = jax.make_mesh((4,), ("sweep",), axis_types=(kind,)), build(X, y)
    with jax.set_mesh(mesh):
        strengths = jax.device_put(0.02 * np.arange(1, 9), P("sweep"))
        sweep = jax.jit(jax.vmap(lambda s: jaxscl.minimize(loss, prox.l1(s), jnp.zeros(8))))(
            strengths
        )
    assert np.asarray(sweep.converged).all()
    assert np.asarray(sweep.value)[0] == pytest.approx(BEST, rel=1e-8)
    assert np.all(sweep.stats.num_prox >= TURNS * sweep.num_steps)  # so the metric was shared
    assert sweep.x.addressable_shards[0].data.shape == (2, 8)


@pytest.mark.parametrize(
    ("solver", "build"), list(zip(SOLVERS, [*BUILDERS.values()] * 2, strict=True))
)
@pytest.mark.slow
@pytest.mark.cpu_only
def test_a_sweep_and_its_derivative_inside_shard_map(solver, build):
    def total(X, strengths):
        def value(strength):
            return solver(build(X, y), prox.l1(strength), np.zeros(8)).value

        sweep = jax.shard_map(jax.vmap(value), mesh=mesh, in_specs=P("s"), out_specs=P("s"))
        return sweep(strengths) @ np.eye(8)[3]

    mesh = jax.make_mesh((4,), ("s",), axis_types=(AxisType.Auto,))
    value, (dX, slopes) = jax.jit(jax.value_and_grad(total, (0, 1)))(X, 0.005 * np.arange(1, 9))
    best = l1_logistic_optimum(X, y, 0.02)[1]
    assert value == pytest.approx(BEST, rel=1e-8)
    np.testing.assert_allclose(slopes, np.eye(8)[3] * np.abs(best).sum(), atol=1e-4)
    np.testing.assert_allclose(dX, jax.grad(logistic, 1)(best, X, y), atol=1e-6)


@pytest.mark.slow
@pytest.mark.cpu_only
def test_a_loss_that_sums_over_the_devices_of_a_shard_map():
    def solve(X, y):
        return jaxscl.minimize(
            lambda w: jax.lax.pmean(logistic(w, X, y), "rows"), prox.l1(0.02), np.zeros(8)
        ).value

    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Auto,))
    value = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=P("rows"), out_specs=P()))(X, y)
    assert value == pytest.approx(BEST, rel=1e-8)


@either_mesh
@pytest.mark.crossed("kind")
@pytest.mark.slow
@pytest.mark.cpu_only
def test_sparse_rows_are_sharded_and_never_gathered(kind):
    data = X * (np.abs(X) > 0.7)
    padded = sparse.BCOO.fromdense(data / 2, n_batch=1)
    twice = [jnp.concatenate([a, a], axis=1) for a in (padded.data, padded.indices)]
    rows = NamedSharding(jax.make_mesh((4,), ("rows",), axis_types=(kind,)), P("rows"))
    loss = losses.logistic(*jax.device_put((sparse.BCOO(twice, shape=X.shape), y), rows))
    program = jax.jit(jaxscl.minimize).lower(loss, prox.l1(0.02)).compile()
    best = l1_logistic_optimum(data, y, 0.02)[0]
    assert program(loss, prox.l1(0.02)).value == pytest.approx(best, rel=1e-8)
    assert loss.M_f == pytest.approx(np.linalg.norm(data, axis=1).max())
    assert not re.search("all-gather|all-to-all", program.as_text())


SOME_X = np.linspace(-0.2, 0.2, 8)
PUBLIC = {
    "duality_gap": lambda loss: diagnostics.duality_gap(loss, prox.l1(0.02), SOME_X),
    "estimate_M_f": lambda loss: diagnostics.estimate_M_f(loss, SOME_X, jax.random.key(0)),
    "existence": lambda loss: diagnostics.existence_certificate(loss, prox.l1(0.02), SOME_X),
    "condition": lambda loss: diagnostics.restricted_condition_number(loss, SOME_X),
    "lambda_max": jaxscl.lambda_max,
    "path": lambda loss: jaxscl.path(loss, prox.l1, [0.1, 0.02]).value,
    "cross_validate": lambda loss: jaxscl.cross_validate(loss, prox.l1, [0.1], folds=2).scores,
}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.crossed("name")
@pytest.mark.slow
@pytest.mark.cpu_only
def test_every_function_takes_sharded_rows(name):
    data = jax.device_put((X, y), NamedSharding(jax.make_mesh((4,), ("rows",)), P("rows")))
    found, expected = (PUBLIC[name](losses.logistic(*rows)) for rows in (data, (X, y)))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def multinomial(X, y):
    return losses.multinomial(X, y + 1, num_classes=3)


@pytest.mark.parametrize("build", [*BUILDERS.values(), multinomial], ids=[*BUILDERS, "multinomial"])
@pytest.mark.slow
def test_a_sweep_holds_no_copy_of_the_data_for_each_member(build):
    data = random_classes(10_000 if build is multinomial else 2000, 200)

    def sweep(strengths, X, y):
        x0 = None if build is multinomial else jnp.zeros(200)
        return jax.vmap(lambda s: jaxscl.minimize(build(X, y), prox.l1(s), x0).x)(strengths)

    memory = jax.jit(sweep).lower(np.ones(64), *data).compile().memory_analysis()
    # A multinomial member has vectors for each class, but not even a float32 copy.
    assert memory.temp_size_in_bytes < 64 * data[0].nbytes / (3 if build is multinomial else 6)


PROCESS = """
import sys
import jax, numpy as np, jaxscl
from jax.experimental.sparse import BCOO
from jax.sharding import NamedSharding, PartitionSpec
address, index, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate",
    initialization_timeout=120,
)
rows = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
mine = np.load(path)[30 * index : 30 * (index + 1)]
X, y = (jax.make_array_from_process_local_data(rows, a) for a in (mine[:, 1:], mine[:, 0]))
if sys.argv[4] == "sparse":
    columns = np.tile(np.arange(8)[:, None], (30, 1, 1))
    X = BCOO((X, jax.make_array_from_process_local_data(rows, columns)), shape=X.shape)
value = jaxscl.minimize(jaxscl.losses.logistic(X, y), jaxscl.prox.l1(0.02)).value
print(f"<{float(value)}>", flush=True)  # the collectives print too
jax.distributed.shutdown()
"""


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.slow
def test_two_processes(tmp_path, layout):
    try:
        addresses = {info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        addresses = set()
    if not addresses or not all(a.startswith("127.") or a == "::1" for a in addresses):
        pytest.skip("CPU collectives use the host's name, which does not resolve to loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    np.save(path := tmp_path / "data.npy", np.column_stack([y, X]))
    commands = [[sys.executable, "-c", PROCESS, address, str(i), path, layout] for i in range(2)]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    values = [float(re.search("<(.*)>", text)[1]) for text in outputs]
    assert values == pytest.approx([BEST] * 2, rel=1e-8)
