"""A traced loss as one flat list of operations, any part of which can be evaluated."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxscl.backend.jaxprs import Arrays, Params
from jaxscl.capture.internals import bind, bind_by_platform, users_line
from jaxscl.structure import primitives


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    aval: jax.core.ShapedArray
    degree: float = 0  # as a polynomial in x: 0 if it is constant, and 1 if it is affine
    literal: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def dtype(self) -> np.dtype:
        return self.aval.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Op:
    name: str
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    eqn: JaxprEqn
    origin: JaxprEqn  # the equation of the user's own code that it stems from

    @property
    def params(self) -> Params:
        return self.eqn.params

    @property
    def varying(self) -> list[Value]:
        return [value for value in self.inputs if value.degree]

    @property
    def is_linear(self) -> bool:
        varies = [value.degree > 0 for value in self.inputs]
        return primitives.is_linear(self.name, varies, self.outputs[0].dtype)

    def describe(self) -> str:
        """Its name and line, as the user wrote it."""
        name = self.origin.params.get("name") or self.origin.primitive.name
        place = users_line(self.origin)
        return f"`{name}` at {place}" if place else f"`{name}`"

    def reads(self, given: Container["Key"]) -> list["Key"]:
        return [(self, i) if (self, i) in given else value for i, value in enumerate(self.inputs)]


# A value wherever it is used, or only as one operand of one operation.
Key = Value | tuple[Op, int]
Known = dict[Key, Any]  # JAX's arrays, or NumPy's where only their pattern is followed


def value_of(key: Key) -> Value:
    return key if isinstance(key, Value) else key[0].inputs[key[1]]


def apply(op: Op, operands: list[jax.Array]) -> Arrays:
    return bind(op.eqn, operands)


def _apply_by_platform(op: Op, operands: list[jax.Array]) -> Arrays:
    return bind_by_platform(op.eqn, operands)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    variables: tuple[Value, ...]  # the leaves of x
    data: tuple[Value, ...]
    ops: tuple[Op, ...]
    results: tuple[Value, ...]

    @functools.cached_property
    def producers(self) -> dict[Value, Op]:
        return {value: op for op in self.ops for value in op.outputs}

    @functools.cached_property
    def num_uses(self) -> collections.Counter[Value]:
        return collections.Counter([*self.results, *(v for op in self.ops for v in op.inputs)])

    def schedule(self, wanted: Iterable[Value], given: Container[Key] = ()) -> list[Op]:
        """The operations that `wanted` needs, if what is `given` is not computed."""
        needed: set[Key] = set(wanted)
        ops = []
        for op in reversed(self.ops):
            if any(value in needed and value not in given for value in op.outputs):
                needed.update(op.reads(given))
                ops.append(op)
        return ops[::-1]

    def needs(self, wanted: Sequence[Value], given: Container[Key] = ()) -> set[Key]:
        """All that is read on the way to `wanted`."""
        return {*wanted, *(key for op in self.schedule(wanted, given) for key in op.reads(given))}

    def evaluate(
        self,
        wanted: Sequence[Value],
        given: Known,
        run: Callable[[Op, list[jax.Array]], Arrays] = _apply_by_platform,
    ) -> list[jax.Array]:
        known = dict(given)

        def read(key: Key) -> jax.Array:
            return known[key] if key in known else value_of(key).literal

        for op in self.schedule(wanted, given):
            results = run(op, [read(key) for key in op.reads(given)])
            known.update((v, a) for v, a in zip(op.outputs, results, strict=True) if v not in given)
        return [read(value) for value in wanted]

    def constants(self, data: Arrays, given: Container[Key] = ()) -> Known:
        """The data, and what is computed from them alone, so that no loop does that again.

        Broadcasts are left to be fused with their readers.
        """
        known: Known = dict(zip(self.data, data, strict=True))
        needed = self.needs(self.results, given)
        wanted = [
            value
            for op in self.ops
            if not op.varying and op.name not in ("broadcast_in_dim", "iota")
            for value in op.outputs
            if value in needed
        ]
        return known | dict(zip(wanted, self.evaluate(wanted, known), strict=True))
