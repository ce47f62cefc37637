"""From a jaxpr to a `Program`: calls are opened, repeats are merged, and squares are made plain."""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn

from jaxscl.backend.jaxprs import Arrays, Atom, opened, type_of
from jaxscl.backend.precision import full_precision
from jaxscl.capture.fingerprint import fingerprint, operation_of
from jaxscl.capture.internals import inner_programs, is_written_by_user, name_of
from jaxscl.data.dense import Dense
from jaxscl.data.design import Design, design_product
from jaxscl.data.sparse import Sparse
from jaxscl.structure import primitives
from jaxscl.structure.program import Op, Program, Value

_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2")


def flatten(jaxpr: Jaxpr, varies: Sequence[bool], twins: Sequence[tuple[int, int]] = ()) -> Program:
    """`varies` tells, for each constant and input of the jaxpr, whether it is a part of x.

    The first of each pair of `twins` is known to equal the second.
    """
    pairs = zip([*jaxpr.constvars, *jaxpr.invars], varies, strict=True)
    inputs = [Value(type_of(var), int(flag)) for var, flag in pairs]
    flattener = _Flattener()
    same = dict(twins)
    read = [inputs[same.get(index, index)] for index in range(len(inputs))]
    results = tuple(flattener.open(jaxpr, read, None))
    variables, data = (tuple(v for v in inputs if v.degree == degree) for degree in (1, 0))
    ops = Program(variables, data, tuple(flattener.ops.values()), results).schedule(results)
    return Program(variables, data, tuple(ops), results)


def body_of(op: Op) -> Program:
    """The function that a derivative rule belongs to."""
    jaxpr = opened(next(inner_programs(op.params)))[0]
    return flatten(jaxpr, [False] * len(jaxpr.constvars) + [v.degree > 0 for v in op.inputs])


def design_of(leaves: Arrays, num_rows: int) -> Design | None:
    """The design that `design_product` flattened into these operands."""
    if len(leaves) == 4:
        return Dense(*leaves)
    return Sparse(*leaves, num_rows=num_rows) if len(leaves) == 7 else None  # type: ignore[misc]


class _Flattener:
    def __init__(self) -> None:
        self.ops: dict[Hashable, Op] = {}
        self.literals: dict[Hashable, Value] = {}
        self.producers: dict[Value, Op] = {}

    def open(self, jaxpr: Jaxpr, inputs: Sequence[Value], origin: JaxprEqn | None) -> list[Value]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(var: Atom) -> Value:
            if not isinstance(var, core.Literal):
                return values[var]
            key = var.aval, np.asarray(var.val).tobytes()
            return self.literals.setdefault(key, Value(type_of(var), 0, var.val))

        for eqn in jaxpr.eqns:
            results = self._add(eqn, tuple(map(read, eqn.invars)), origin or eqn, origin)
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _add(
        self,
        eqn: JaxprEqn,
        inputs: tuple[Value, ...],
        origin: JaxprEqn,
        outer: JaxprEqn | None,
    ) -> Sequence[Value]:
        name, degrees = name_of(eqn), [value.degree for value in inputs]
        if name in _CALLS and _is_design_product(eqn):
            name = primitives.DESIGN_PRODUCT
        elif name in _CALLS and not opened(body := next(inner_programs(eqn.params)))[1]:
            return self.open(opened(body)[0], inputs, outer if is_written_by_user(body) else origin)
        elif name == "bitcast_convert_type" and type_of(eqn.outvars[0]).shape != inputs[0].shape:
            name = "bitcast_to_another_width"  # which is not entrywise
        elif any(degrees) and _is_square(eqn, inputs):
            if square := self._square(inputs[0], origin):
                return square
            result, base = type_of(eqn.outvars[0]), inputs[0]
            if name != "mul" and (result.shape, result.dtype) == (base.shape, base.dtype):
                return self._trace(lambda v: v * v, base, origin)
        if name in primitives.PRODUCTS and (unsigned := self._without_sign(inputs)):
            # So X @ w and X @ -w are one product.
            return self._trace(jax.lax.neg, self._add(eqn, unsigned, origin, outer)[0], origin)
        key = inputs, operation_of(eqn)
        if key not in self.ops:
            outputs = tuple(
                Value(type_of(v), primitives.degree(name, degrees, type_of(v).dtype))
                for v in eqn.outvars
            )
            self.ops[key] = Op(name, inputs, outputs, eqn, origin)
            self.producers.update(dict.fromkeys(outputs, self.ops[key]))
        return self.ops[key].outputs

    def _without_sign(self, inputs: tuple[Value, ...]) -> tuple[Value, ...] | None:
        """The operands of a product that is linear in x, if one of them was negated."""
        if sum(value.degree for value in inputs) == 1:
            for index, value in enumerate(inputs):
                if (
                    (op := self.producers.get(value))
                    and op.name == "neg"
                    and value.dtype.kind == "f"
                ):
                    return (*inputs[:index], *op.inputs, *inputs[index + 1 :])
        return None

    def _square(self, base: Value, origin: JaxprEqn | None) -> Sequence[Value] | None:
        """The square of a norm or of a modulus, with no root that would hide its form."""
        op = self.producers.get(base)
        if op is None or op.name not in ("sqrt", "abs"):
            return None
        if op.name == "abs":
            return self._trace(_squared_modulus, op.inputs[0], origin)
        source = self.producers.get(op.inputs[0])
        return op.inputs if source and source.name == "reduce_sum" else None

    def _trace(
        self, fun: Callable[[jax.Array], jax.Array], value: Value, origin: JaxprEqn | None
    ) -> Sequence[Value]:
        like = jax.ShapeDtypeStruct(value.shape, value.dtype)
        return self.open(jax.make_jaxpr(fun)(like).jaxpr, [value], origin)


def _squared_modulus(v: jax.Array) -> jax.Array:
    return v.real * v.real + v.imag * v.imag if jnp.iscomplexobj(v) else v * v


def _is_square(eqn: JaxprEqn, inputs: tuple[Value, ...]) -> bool:
    match eqn.primitive.name:
        case "integer_pow":
            return eqn.params["y"] == 2
        case "pow":
            return inputs[1].literal is not None and bool(np.all(inputs[1].literal == 2))
        case "mul":
            return inputs[0] is inputs[1]
    return eqn.primitive.name == "square"


def _is_design_product(eqn: JaxprEqn) -> bool:
    """`vmap` and `grad` keep a call's name while they change its body, so that is compared too."""
    if eqn.params.get("name") != primitives.DESIGN_PRODUCT or not type_of(eqn.outvars[0]).shape:
        return False
    *leaves, coef = (jax.ShapeDtypeStruct(type_of(v).shape, type_of(v).dtype) for v in eqn.invars)
    try:
        design = design_of(leaves, type_of(eqn.outvars[0]).shape[-1])
        if design is None:
            return False
        with full_precision():
            plain = jax.make_jaxpr(design_product)(design, coef).eqns[0].params["jaxpr"]
    except (TypeError, ValueError, IndexError):  # these are not the operands of a plain call
        return False
    return fingerprint(plain.jaxpr) == fingerprint(eqn.params["jaxpr"].jaxpr)
