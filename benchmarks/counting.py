"""Runs an accelerator's branches of a program on any device, and counts what they execute."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_BODIES = ("jaxpr", "call_jaxpr", "call")
_READS_DATA = ("dot_general", "gather", "scatter-add", "bcoo_dot_general")


class Counts(NamedTuple):
    operations: float  # before XLA fuses them
    waits: float  # tests of a `while` or a `cond`, whose outcome the host must fetch
    passes: float  # over the data, by products


def run_and_count(
    fun: Callable[..., Any], *args: Any, is_data: Callable[[Any], float]
) -> tuple[Any, Counts]:
    """`is_data(shape)` is the share of the data in an operand of this shape."""
    closed, shape = jax.make_jaxpr(fun, return_shape=True)(*args)
    results, counts = jax.jit(lambda a: _Counter(is_data).run(closed, a))(jax.tree.leaves(args))
    return jax.tree.structure(shape).unflatten(results), Counts(*np.asarray(counts).tolist())


class _Counter(NamedTuple):
    is_data: Callable[[Any], float]

    def run(self, closed: Any, inputs: Sequence[Any]) -> tuple[list[Any], jax.Array]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
        fixed, computed = np.zeros(3), jnp.zeros(3)

        def read(var: Any) -> Any:
            return var.val if isinstance(var, core.Literal) else values[var]

        for eqn in _needed(jaxpr):
            name, operands = eqn.primitive.name, [read(var) for var in eqn.invars]
            body = next((eqn.params[key] for key in _BODIES if key in eqn.params), None)
            if name in ("while", "cond", "scan"):
                results, counts = getattr(self, f"run_{name}")(eqn.params, operands)
                computed += counts
            elif body is not None and name != "reduce":
                results, counts = self.run(body, operands)
                computed += counts
            else:
                results = eqn.primitive.bind(*operands, **eqn.params)
                results = results if eqn.primitive.multiple_results else [results]
                share = max(map(self.is_data, map(np.shape, operands)), default=0)
                fixed += 1, 0, share * (name in _READS_DATA)
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars], computed + fixed

    def run_cond(self, params: Any, operands: list[Any]) -> tuple[list[Any], jax.Array]:
        if platforms := params.get("branches_platforms"):
            return self.run(params["branches"][platforms.index(None)], operands[1:])
        branches = [lambda b=branch: self.run(b, operands[1:]) for branch in params["branches"]]
        results, counts = jax.lax.switch(operands[0], branches)
        return results, counts + _ONE_WAIT

    def run_while(self, params: Any, operands: list[Any]) -> tuple[list[Any], jax.Array]:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def test(carry: list[Any]) -> tuple[jax.Array, jax.Array]:
            (goes_on,), counts = self.run(params["cond_jaxpr"], [*operands[:first], *carry])
            return goes_on, counts + _ONE_WAIT

        def turn(state: Any) -> Any:
            carry, goes_on, total = state
            new, counts = self.run(params["body_jaxpr"], [*operands[first:second], *carry])
            if goes_on.ndim:  # a batch holds its finished members still
                new = [jnp.where(goes_on, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
                counts += np.array([len(new), 0, 0])
            goes_on, tested = test(new)
            return new, goes_on, total + counts + tested

        start = operands[second:], *test(operands[second:])
        results, _, counts = jax.lax.while_loop(lambda state: state[1].any(), turn, start)
        return results, counts

    def run_scan(self, params: Any, operands: list[Any]) -> tuple[list[Any], jax.Array]:
        """Its length is known, so the host does not wait."""
        body = params["jaxpr"]
        shapes = zip(body.in_avals, operands, strict=True)
        num_whole = sum(aval.ndim == np.ndim(operand) for aval, operand in shapes)
        num_carry = (
            params["num_carry"] if "num_carry" in params else len(params["ft_out"].unpack()[0])
        )
        consts, carry = (
            operands[: num_whole - num_carry],
            operands[num_whole - num_carry : num_whole],
        )

        def turn(carry: list[Any], items: list[Any]) -> Any:
            results, counts = self.run(body, [*consts, *carry, *items])
            return results[:num_carry], (results[num_carry:], counts)

        carry, (stacked, counts) = jax.lax.scan(
            turn, carry, operands[num_whole:], params["length"], params["reverse"]
        )
        return [*carry, *stacked], counts.sum(axis=0)


_ONE_WAIT = np.array([0, 1, 0])


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on."""
    wanted, kept = {id(var) for var in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if any(id(var) in wanted for var in eqn.outvars):
            wanted.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]
