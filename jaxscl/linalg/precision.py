"""The precision of products: the highest on an accelerator, and unstated on a CPU.

A CPU never rounds a product's operands, whatever is asked. But since JAX 0.12.2, it multiplies a
matrix by a vector up to 25 times slower if a precision is stated. A trace does not know its device,
so every product asks for the highest, and the request is withdrawn when lowering for a CPU.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

PRECISION_SLOWS_A_CPU = jax.__version_info__ >= (0, 12, 2)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keeps accelerators from rounding products to TF32 or bfloat16, whatever the default."""
    with jax.default_matmul_precision("highest"):
        yield


def rough_precision() -> contextlib.AbstractContextManager[Any]:
    """For a metric, whose errors cost steps but cannot reach the answer."""
    return jax.default_matmul_precision("tensorfloat32")


def after_plain_products(arrays: T) -> T:
    """The identity. On a CPU, the products before it in its function state no precision."""
    return jax.tree.map(_marker.bind, arrays) if PRECISION_SLOWS_A_CPU else arrays


def _lower(context: Any, array: Any) -> list[Any]:
    program, called = context.module_context, set()

    def withdraw(op: Any) -> Any:
        if op.name == "stablehlo.dot_general" and "precision_config" in op.attributes:
            del op.attributes["precision_config"]
        elif op.name == "func.call" and (name := op.attributes["callee"].value) not in called:
            called.add(name)
            program.symbol_table[name].operation.walk(withdraw)
        return ir.WalkResult.ADVANCE

    # In an export or beside an accelerator, a CPU's code may share functions with the other's.
    is_for_cpu = {getattr(program.backend, "platform", None), *program.platforms} == {"cpu"}
    if is_for_cpu and not program.lowering_parameters.for_export:
        ir.InsertionPoint.current.block.owner.operation.walk(withdraw)
    return [array]


_marker = Primitive("after_plain_products")
_marker.def_impl(lambda array: array)
_marker.def_abstract_eval(lambda array: array)
ad.deflinear2(_marker, lambda cotangent, _: [_marker.bind(cotangent)])
batching.defvectorized(_marker)
mlir.register_lowering(_marker, _lower, cacheable=False)
