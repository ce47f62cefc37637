"""A key that two programs share only if all that they will run was traced and found equal."""

import dataclasses
import functools
from collections.abc import Callable, Container, Hashable
from typing import Any

import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn

from jaxscl._types import PyTree
from jaxscl.backend.jaxprs import Arrays, Atom, Traced, opened
from jaxscl.capture import internals

Place = tuple[int, int]  # the `id` of an equation, and the position of an operand


@dataclasses.dataclass(frozen=True)
class TracedRule:
    """A derivative rule that runs nothing but the programs in its `key`."""

    key: Hashable
    function: Callable[..., tuple[Arrays, Arrays]] = dataclasses.field(compare=False)

    def __call__(self, *args: PyTree) -> tuple[Arrays, Arrays]:
        return self.function(*args)


@dataclasses.dataclass(frozen=True)
class _Identity:
    address: int
    target: object = dataclasses.field(compare=False)  # kept alive, so that its `id` is not reused


def _parameter(value: Any, inputs: Container[Place]) -> Hashable:
    if internals.is_program(value):
        jaxpr, arrays = opened(value)
        return tuple(_Identity(id(a), a) for a in arrays), fingerprint(jaxpr, inputs)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, inputs) for item in value)
    try:
        hash(value)
    except TypeError:
        return _Identity(id(value), value)
    return _Identity(id(value), value) if internals.is_code(value) else value


@functools.lru_cache(maxsize=128)
def _of_library(program: Traced) -> Hashable:
    """JAX keeps its own functions' programs, so their keys are kept too, with their hashes."""
    return frozenset([_parameter(program, ())])


def operation_of(eqn: JaxprEqn, inputs: Container[Place] = ()) -> Hashable:
    """What an equation does to its operands, with settings such as that for random numbers."""
    params = eqn.params
    if eqn.primitive.name == "jit" and not internals.is_written_by_user(params["jaxpr"]):
        params = params | {"jaxpr": _of_library(params["jaxpr"])}
    elif eqn.primitive.name in internals.RULE_OF:
        rule = internals.unwrapped_rule(eqn)
        if isinstance(rule[0], TracedRule) or not internals.has_users_rule(eqn):
            params = params | dict.fromkeys(internals.PARTS_OF_RULE) | {"rule": rule}
    return eqn.primitive, eqn.ctx, tuple((k, _parameter(v, inputs)) for k, v in params.items())


def fingerprint(jaxpr: Jaxpr, inputs: Container[Place] = ()) -> Hashable:
    """The key of a jaxpr, less the values of its constants and of the literals at `inputs`."""
    numbers: dict[Atom, int] = {}

    def atom(var: Atom) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: JaxprEqn) -> Hashable:
        places = enumerate([*eqn.invars, *eqn.outvars])
        atoms = [
            var.aval if (id(eqn), position) in inputs else atom(var) for position, var in places
        ]
        return tuple(atoms), operation_of(eqn, inputs)

    arguments = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return arguments, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
