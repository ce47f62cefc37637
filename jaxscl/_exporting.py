"""Lets `jax.export` serialise functions that take or return this library's results."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import jax

from jaxscl.linalg.trees import LinearParams
from jaxscl.solvers.solution import History, Solution, Stats
from jaxscl.tuning.validation import CrossValidation


def register_results() -> None:
    """The names are written into users' files, so they must never change."""
    for kind in (CrossValidation, History, LinearParams, Solution, Stats):
        name = f"jaxscl.{kind.__name__}"
        if dataclasses.is_dataclass(kind):
            _register_dataclass(kind, name)
        else:
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)


def _register_dataclass(kind: Any, name: str) -> None:
    """Stores the fields by name, so that a file opens after a field with a default is added."""
    fields = [field.name for field in dataclasses.fields(kind)]

    def build(aux_data: Any, children: Sequence[Any]) -> Any:
        return kind(**dict(zip(aux_data, children, strict=True)))

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=lambda _: json.dumps(fields).encode(),
        deserialize_auxdata=json.loads,
        from_children=build,
    )
