"""Lets `jax.export` serialise functions that take or return this library's results."""

import dataclasses
import json
from collections.abc import Iterable

import jax

from jaxscl._types import PyTree
from jaxscl.linalg.trees import LinearParams
from jaxscl.solvers.solution import History, Solution, Stats
from jaxscl.tuning.validation import CrossValidation


def register_results() -> None:
    """The names are written into users' files, so they must never change."""
    for kind in (History, LinearParams, Stats):
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"jaxscl.{kind.__name__}"
        )
    _register_dataclass(Solution, "jaxscl.Solution")
    jax.export.register_pytree_node_serialization(  # it has more leaves than its tuple has items
        CrossValidation,
        serialized_name="jaxscl.CrossValidation",
        serialize_auxdata=lambda aux_data: json.dumps(aux_data).encode(),
        deserialize_auxdata=json.loads,
    )


def _register_dataclass(kind: type, name: str) -> None:
    """Stores the fields by name, so that a file opens after a field with a default is added."""
    fields = [field.name for field in dataclasses.fields(kind)]

    def build(aux_data: list[str], children: Iterable[PyTree]) -> PyTree:
        return kind(**dict(zip(aux_data, children, strict=True)))

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=lambda _: json.dumps(fields).encode(),
        deserialize_auxdata=json.loads,
        from_children=build,
    )
