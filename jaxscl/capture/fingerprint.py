"""A key that two traced programs share only if they do the same with their inputs."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jax.extend import core

from jaxscl.capture.numbers import Place
from jaxscl.capture.origins import RULE_OF, is_rule, library_places

Places = Mapping[Place, int]

_NO_PLACES: Places = {}


class _Identity:
    """Compares an object by identity, and keeps it alive so that its `id` is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


def _parameter(value: Any, inputs: Places) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        consts = tuple(map(_Identity, getattr(value, "consts", ())))
        return consts, fingerprint(getattr(value, "jaxpr", value), inputs)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, inputs) for item in value)
    if is_rule(value):
        return library_places(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def parameters_of(eqn: Any, inputs: Places = _NO_PLACES) -> Hashable:
    return tuple(
        (name, _parameter(value, inputs))
        for name, value in eqn.params.items()
        if not (name == "out_trees" and eqn.primitive.name in RULE_OF)  # a part of the rule
    )


def fingerprint(jaxpr: Any, inputs: Places = _NO_PLACES) -> Hashable:
    """The key of a jaxpr, less its constants' values and what its users' rules compute.

    `inputs` numbers the literals that will become inputs, so their values are left out too.
    """
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: Any) -> Hashable:
        atoms = [
            (inputs[id(eqn), position], var.aval) if (id(eqn), position) in inputs else atom(var)
            for position, var in enumerate([*eqn.invars, *eqn.outvars])
        ]
        return eqn.primitive, tuple(atoms), parameters_of(eqn, inputs)

    arguments = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return arguments, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
