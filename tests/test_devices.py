"""What can be shown of accelerators and meshes on a CPU."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxscl
from jaxscl import losses, prox
from jaxscl._programs import compiled
from tests.problems import every_solver, l1_logistic_optimum, random_classes, user_logistic

X, y = random_classes()
BEST = l1_logistic_optimum(X, y, 0.02)[0]
BUILDERS = {"user": user_logistic, "built-in": losses.logistic}
either_loss = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
either_mesh = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


@every_solver
@pytest.mark.parametrize("name", [*BUILDERS, "sparse", "multinomial"])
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
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)


def test_float32_is_not_promoted_when_x64_is_on():
    loss = losses.logistic(X.astype("f4"), y, intercept=True, sample_weight=y + 2)
    slope = jax.grad(lambda s: jaxscl.minimize(loss, prox.l1(s)).value)
    assert not re.search(r"\dxf64", jax.jit(slope).lower(np.float32(0.1)).as_text())


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_the_accelerators_branch(layout, monkeypatch):
    calls = []
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, default, cpu: calls.append(1) or default(*args)
    )
    compiled.cache_clear()
    solution = jaxscl.minimize(losses.logistic(layout(X), y), prox.l1(0.02))
    compiled.cache_clear()
    assert calls
    assert solution.value == pytest.approx(BEST, rel=1e-8)


@either_mesh
@either_loss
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


def test_a_built_in_loss_needs_neither_jit_nor_a_mesh_context():
    data = jax.device_put((X, y), NamedSharding(jax.make_mesh((4,), ("rows",)), P("rows")))
    loss = losses.logistic(*data)
    solution = jaxscl.prox_gradient(loss, prox.l1(0.02), jnp.zeros(8))
    assert loss(solution.x) + prox.l1(0.02)(solution.x) == pytest.approx(BEST, rel=1e-8)


@either_mesh
@either_loss
def test_a_sweep_sharded_over_devices(kind, build):
    mesh, loss = jax.make_mesh((4,), ("sweep",), axis_types=(kind,)), build(X, y)
    with jax.set_mesh(mesh):
        strengths = jax.device_put(0.02 * np.arange(1, 9), P("sweep"))
        sweep = jax.jit(jax.vmap(lambda s: jaxscl.minimize(loss, prox.l1(s), jnp.zeros(8))))(
            strengths
        )
    assert np.asarray(sweep.converged).all()
    assert np.asarray(sweep.value)[0] == pytest.approx(BEST, rel=1e-8)
    assert sweep.x.addressable_shards[0].data.shape == (2, 8)


def multinomial(X, y):
    return losses.multinomial(X, y + 1, num_classes=3)


@pytest.mark.parametrize("build", [*BUILDERS.values(), multinomial], ids=[*BUILDERS, "multinomial"])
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
value = jaxscl.minimize(jaxscl.losses.logistic(X, y), jaxscl.prox.l1(0.02)).value
print(f"<{float(value)}>", flush=True)  # the collectives print too
jax.distributed.shutdown()
"""


def test_two_processes(tmp_path):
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
    commands = [[sys.executable, "-c", PROCESS, address, str(i), path] for i in range(2)]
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
