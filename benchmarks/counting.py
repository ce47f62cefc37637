"""Runs an accelerator's branches of a program on any device, and counts what they execute."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_BODIES = ("jaxpr", "call_jaxpr", "call")
_READS_DATA = ("dot_general", "gather", "scatter-add", "bcoo_dot_general")
_WAITS, _PASSES, _FIRST_BODY, _SLOTS = 0, 1, 2, 256

Path = tuple[int, ...]  # of an equation, through the programs that hold it


class Counts(NamedTuple):
    waits: float  # tests of a `while` or a `cond`, whose outcome the host must fetch
    passes: float  # over the data, by products
    runs: np.ndarray  # at index n, of the loop body or the branch whose scope is named `body{n}`


class Counted:
    """`fun` as an accelerator runs it, compiled once for arguments like `examples`.

    `is_data(shape)` is the share of the data in an operand of this shape.
    """

    def __init__(
        self, fun: Callable[..., Any], *examples: Any, is_data: Callable[[Any], float] = lambda _: 0
    ) -> None:
        self.closed, self.shape = jax.make_jaxpr(fun, return_shape=True)(*examples)
        self.counter = _Counter(is_data, _SLOTS, {})
        self.run = jax.jit(lambda leaves: self.counter.run(self.closed, leaves, ()))

    def __call__(self, *args: Any) -> tuple[Any, Counts]:
        results, counts = self.run(jax.tree.leaves(args))
        counts = np.asarray(counts)
        results = jax.tree.structure(self.shape).unflatten(results)
        return results, Counts(counts[_WAITS], counts[_PASSES], counts)

    def named(self, *args: Any) -> list[Any]:
        """The same program with its named scopes, but with nothing that counts."""
        silent = dataclasses.replace(self.counter, num_slots=0)
        return silent.run(self.closed, jax.tree.leaves(args), ())[0]


@dataclasses.dataclass(frozen=True)
class _Counter:
    is_data: Callable[[Any], float]
    num_slots: int
    slots: dict[Path, int]

    def one(self, slot: int) -> np.ndarray:
        return np.float32(np.arange(self.num_slots) == slot)

    def slot(self, path: Path) -> int:
        if len(self.slots) + _FIRST_BODY >= _SLOTS:
            raise ValueError(f"The program has more than {_SLOTS} loops and branches.")
        return self.slots.setdefault(path, len(self.slots) + _FIRST_BODY)

    def run(self, closed: Any, inputs: Sequence[Any], path: Path) -> tuple[list[Any], jax.Array]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
        passes, computed = 0.0, jnp.zeros(self.num_slots, jnp.float32)

        def read(var: Any) -> Any:
            return var.val if isinstance(var, core.Literal) else values[var]

        for index, eqn in enumerate(_needed(jaxpr)):
            name, operands = eqn.primitive.name, [read(var) for var in eqn.invars]
            body = next((eqn.params[key] for key in _BODIES if key in eqn.params), None)
            if name in ("while", "cond", "scan"):
                results, counts = getattr(self, f"run_{name}")(eqn.params, operands, (*path, index))
                computed += counts
            elif body is not None and name != "reduce":
                results, counts = self.run(body, operands, (*path, index))
                computed += counts
            else:
                results = eqn.primitive.bind(*operands, **eqn.params)
                results = results if eqn.primitive.multiple_results else [results]
                if name in _READS_DATA:
                    passes += max(map(self.is_data, map(np.shape, operands)))
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars], computed + passes * self.one(_PASSES)

    def run_cond(self, params: Any, operands: list[Any], path: Path) -> tuple[list[Any], jax.Array]:
        branches = params["branches"]
        if platforms := params.get("branches_platforms"):
            return self.run(branches[platforms.index(None)], operands[1:], path)
        slots = [self.slot((*path, index)) for index in range(len(branches))]

        def branch(index: int) -> tuple[list[Any], jax.Array]:
            results, counts = self.run(branches[index], operands[1:], (*path, index))
            return results, counts + self.one(slots[index]) + self.one(_WAITS)

        with jax.named_scope(f"body{slots[0]}"):
            return jax.lax.switch(operands[0], [lambda i=i: branch(i) for i in range(len(slots))])

    def run_while(self, params: Any, operands: list[Any], path: Path) -> tuple[list[Any], Any]:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        each_turn = self.one(self.slot(path)) + self.one(_WAITS)

        def test(carry: list[Any]) -> jax.Array:
            return self.run(params["cond_jaxpr"], [*operands[:first], *carry], (*path, 0))[0][0]

        def turn(state: Any) -> Any:
            carry, total = state
            inputs = [*operands[first:second], *carry]
            new, counts = self.run(params["body_jaxpr"], inputs, (*path, 1))
            if params["cond_jaxpr"].out_avals[0].ndim:  # a batch holds its finished members still
                goes_on = test(carry).T
                new = [jnp.where(goes_on, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
            return new, total + counts + each_turn

        with jax.named_scope(f"body{self.slot(path)}"):
            start = operands[second:], self.one(_WAITS)
            return jax.lax.while_loop(lambda state: test(state[0]).any(), turn, start)

    def run_scan(self, params: Any, operands: list[Any], path: Path) -> tuple[list[Any], jax.Array]:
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
            results, counts = self.run(body, [*consts, *carry, *items], path)
            return results[:num_carry], (results[num_carry:], counts)

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, (stacked, counts) = jax.lax.scan(turn, carry, operands[num_whole:], **options)
        return [*carry, *stacked], counts.sum(axis=0)


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on."""
    wanted, kept = {id(var) for var in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if any(id(var) in wanted for var in eqn.outvars):
            wanted.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]
