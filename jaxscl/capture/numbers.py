"""Makes inputs of the Python numbers in a function, so that editing one compiles nothing."""

import functools
from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn

from jaxscl.backend.jaxprs import Arrays, Atom, opened, type_of
from jaxscl.capture import internals
from jaxscl.capture.fingerprint import Place
from jaxscl.capture.internals import inner_programs


def find_numbers(jaxpr: Jaxpr) -> Iterator[tuple[Place, core.Literal]]:
    """The float literals in the user's own code, but for exponents: x ** 2 must be read."""
    for before, eqn in zip([None, *jaxpr.eqns], jaxpr.eqns, strict=False):
        for position, var in enumerate(eqn.invars):
            if _is_number(var) and not (_may_be_exponent(eqn, position) or _is_mean(before, eqn)):
                yield (id(eqn), position), cast(core.Literal, var)
        for body in _users_bodies(eqn):
            yield from find_numbers(body)


def _is_number(var: Atom) -> bool:
    is_scalar = isinstance(var, core.Literal) and not np.ndim(var.val)
    return is_scalar and type_of(var).dtype in (jnp.float32, jnp.float64)


def _is_mean(total: JaxprEqn | None, eqn: JaxprEqn) -> bool:
    """Whether a sum is divided by its number of terms, which changes only with a shape."""
    if total is None or (total.primitive.name, eqn.primitive.name) != ("reduce_sum", "div"):
        return False
    count = type_of(total.invars[0]).size / max(type_of(total.outvars[0]).size, 1)
    return eqn.invars[0] is total.outvars[0] and getattr(eqn.invars[1], "val", None) == count


def _may_be_exponent(eqn: JaxprEqn, position: int) -> bool:
    inner = () if _users_bodies(eqn) else internals.equations(*inner_programs(eqn.params))
    return position == 1 and any(e.primitive.name == "pow" for e in (eqn, *inner))


def _users_bodies(eqn: JaxprEqn) -> list[Jaxpr]:
    """Those of a loop, a branch or a user's own `jit`, which can be traced anew."""
    name = eqn.primitive.name
    bodies = [*map(opened, inner_programs(eqn.params))] * (name in internals.CONTROL_FLOW)
    if any(arrays for _, arrays in bodies):
        return []
    return [body for body, _ in bodies if name != "jit" or internals.is_written_by_user(body)]


def with_numbers_as_inputs(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr whose inputs are the numbers of `jaxpr`, and then its constants and inputs."""
    literals = dict(find_numbers(jaxpr))

    def run(numbers: Arrays, args: Arrays) -> Arrays:
        apply = functools.partial(_apply, dict(zip(literals, numbers, strict=True)))
        return internals.evaluate(apply, jaxpr, args)

    groups = literals.values(), [*jaxpr.constvars, *jaxpr.invars]
    return jax.make_jaxpr(run)(*([var.aval for var in group] for group in groups)).jaxpr


def _apply(numbers: dict[Place, jax.Array], eqn: JaxprEqn, operands: Arrays) -> Arrays:
    operands = [numbers.get((id(eqn), i), operand) for i, operand in enumerate(operands)]
    if any(any(find_numbers(body)) for body in _users_bodies(eqn)):
        return internals.trace_anew(functools.partial(_apply, numbers), eqn, operands)
    return internals.bind(eqn, operands)
