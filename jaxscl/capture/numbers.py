"""Makes inputs of the Python numbers in a function, so that editing one compiles nothing."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from jaxscl.capture.control_flow import CONTROL_FLOW, Arrays
from jaxscl.capture.origins import bind, equations, inner_programs, is_written_by_user

Place = tuple[int, int]  # the `id` of an equation, and the position of an operand


def find_numbers(jaxpr: Any) -> dict[Place, Any]:
    """The float literals in the user's own code, but for exponents: x ** 2 must be read."""
    return dict(_literals(jaxpr))


def _literals(jaxpr: Any) -> Iterator[tuple[Place, Any]]:
    for before, eqn in zip([None, *jaxpr.eqns], jaxpr.eqns, strict=False):
        for position, var in enumerate(eqn.invars):
            if _is_number(var) and not (_may_be_exponent(eqn, position) or _is_mean(before, eqn)):
                yield (id(eqn), position), var
        for inner in _users_programs(eqn):
            yield from _literals(inner)


def _is_number(var: Any) -> bool:
    is_scalar = isinstance(var, core.Literal) and not np.ndim(var.val)
    return is_scalar and var.aval.dtype in (jnp.float32, jnp.float64)


def _is_mean(total: Any, eqn: Any) -> bool:
    """Whether a sum is divided by its number of terms, which changes only with a shape."""
    if total is None or (total.primitive.name, eqn.primitive.name) != ("reduce_sum", "div"):
        return False
    count = total.invars[0].aval.size / max(total.outvars[0].aval.size, 1)
    return eqn.invars[0] is total.outvars[0] and getattr(eqn.invars[1], "val", None) == count


def _may_be_exponent(eqn: Any, position: int) -> bool:
    inner = (e for program in inner_programs(eqn.params) for e in equations(program))
    is_power = eqn.primitive.name == "pow" or (
        not _users_programs(eqn) and any(e.primitive.name == "pow" for e in inner)
    )
    return position == 1 and is_power


def _users_programs(eqn: Any) -> list[Any]:
    """The bodies of a loop, a branch or a user's own `jit`, which can be traced anew."""
    if eqn.primitive.name not in CONTROL_FLOW:
        return []
    programs = list(inner_programs(eqn.params))
    if any(getattr(program, "consts", ()) for program in programs):
        return []
    bodies = (getattr(program, "jaxpr", program) for program in programs)
    return [body for body in bodies if eqn.primitive.name != "jit" or is_written_by_user(body)]


def with_numbers_as_inputs(jaxpr: Any) -> Any:
    """A jaxpr whose inputs are the numbers of `jaxpr`, and then its constants and inputs."""
    literals = find_numbers(jaxpr)

    def run(numbers: Arrays, args: Arrays) -> list[Any]:
        return _evaluate(dict(zip(literals, numbers, strict=True)), jaxpr, *args)

    groups = literals.values(), [*jaxpr.constvars, *jaxpr.invars]
    return jax.make_jaxpr(run)(*([var.aval for var in group] for group in groups)).jaxpr


def _evaluate(numbers: dict[Place, Any], program: Any, *args: Any) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    evaluate_inner = functools.partial(_evaluate, numbers)
    for eqn in jaxpr.eqns:
        operands = [numbers.get((id(eqn), i), read(var)) for i, var in enumerate(eqn.invars)]
        # `explain` names the line that an operation came from.
        with source_info_util.user_context(eqn.source_info.traceback), eqn.ctx.manager:
            if any(find_numbers(inner) for inner in _users_programs(eqn)):
                results = CONTROL_FLOW[eqn.primitive.name](evaluate_inner, operands, **eqn.params)
            else:
                results = bind(eqn, *operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]
