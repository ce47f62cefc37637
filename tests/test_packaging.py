"""The declared dependencies, the order of imports, and results in the files of `jax.export`."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
import tomllib
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import jaxscl
from jaxscl import losses, prox

ROOT = Path(__file__).parent.parent


def declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = project["dependencies"] + project["optional-dependencies"]["sklearn"]
    return {wanted.name: wanted.specifier for wanted in map(Requirement, lines)}


def test_the_pinned_versions_are_the_lowest_declared():
    lines = (ROOT / ".ci" / "lowest.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    assert {name: Version(pin) for name, pin in pins.items()} == {
        name: max(Version(bound.version) for bound in bounds if bound.operator == ">=")
        for name, bounds in declared().items()
    }


def test_the_optax_that_does_not_import_is_excluded():
    assert "0.2.7" not in declared()["optax"]


def imports_within(package):
    """The modules that each module imports, in functions and under `TYPE_CHECKING` too."""
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts): file
        for file in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in files}

    def imported(file, parent):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), parent)
                for alias in node.names:
                    yield name if (name := f"{source}.{alias.name}") in modules else source

    return {
        name.removesuffix(".__init__"): modules & set(imported(file, name.rpartition(".")[0]))
        for name, file in files.items()
    }


def test_no_imports_form_a_circle():
    graphlib.TopologicalSorter(imports_within(ROOT / "jaxscl")).prepare()


def test_imports_point_one_way_between_folders():
    order = (
        "backend capture linalg data structure oracles losses prox solvers tuning inference sklearn"
    )
    ranks = {f"jaxscl.{folder}": rank for rank, folder in enumerate(order.split())}

    def rank(module):
        return ranks.get(".".join(module.split(".")[:2]))

    for module, imported in imports_within(ROOT / "jaxscl").items():
        if rank(module) is not None:
            assert all((rank(other) or 0) <= rank(module) for other in imported), module


def test_the_core_imports_no_specialist():
    """Only the plan chooses one, and the call that it serves names its limits."""
    specialists = tuple(
        f"jaxscl.solvers.{name}" for name in ("interior", "iterated", "working_set")
    )
    users = {
        module
        for module, imported in imports_within(ROOT / "jaxscl").items()
        if not module.startswith(specialists) and any(a.startswith(specialists) for a in imported)
    }
    assert users == {
        "jaxscl.solvers.plan",
        "jaxscl.solvers.solve",
        "jaxscl.diagnostics.explanation",
    }


def test_a_jax_with_other_traces_is_only_slower():
    script = """
import jax, jax.numpy as jnp
del jax.core.Trace
jax.__version_info__ = (9, 0, 0)
import jaxscl
scale = jnp.array(2.0)
bowl = jax.custom_jvp(lambda x: (x - scale) ** 2)
bowl.defjvps(lambda dx, _, x: 2 * (x - scale) * dx)
assert not jaxscl.backend.cpu.accelerates()
assert abs(jaxscl.prox_gradient(bowl, jaxscl.prox.l1(1.0), 0.0).x - 1.5) < 1e-3
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "source",
    ["def f():\n    from pkg import a", "if TYPE_CHECKING:\n    from .a import A", "import pkg"],
)
def test_a_hidden_circle_is_found(tmp_path, source):
    (package := tmp_path / "pkg").mkdir()
    for name, text in {"__init__": "from . import a", "a": "import pkg.b", "b": source}.items():
        (package / f"{name}.py").write_text(text)
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports_within(package)).prepare()


def test_every_kind_of_result_is_serialised():
    loss = losses.squared(np.eye(4), np.arange(4.0), intercept=True)

    def results():
        options = {"solver": jaxscl.prox_gradient, "folds": [(np.arange(3), np.array([3]))]}
        return (
            jaxscl.prox_gradient(loss, history=True, max_steps=2),
            jaxscl.cross_validate(loss, prox.l1, np.ones(1), **options),
        )

    leaves, structure = jax.tree.flatten(jax.eval_shape(results))
    given = structure.unflatten([jnp.full(a.shape, i, a.dtype) for i, a in enumerate(leaves)])
    exported = jax.export.export(jax.jit(lambda *results: results))(*given)
    found = jax.export.deserialize(exported.serialize()).call(*given)
    chex.assert_trees_all_equal(found, given, strict=True)


def test_jax_refuses_a_second_registration():
    """Once it allows one, the warning in docs/integrations.md can go."""
    with pytest.raises(ValueError, match=r"Duplicate serialization.*`jaxscl\.LinearParams`"):
        jax.export.register_namedtuple_serialization(jaxscl.LinearParams, serialized_name="mine")
