"""The declared dependencies, and results in the files of `jax.export`."""

import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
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
    assert jax.tree.structure(found) == structure
    jax.tree.map(np.testing.assert_array_equal, found, given)
