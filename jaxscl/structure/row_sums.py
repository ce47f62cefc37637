"""The sums by which a loss adds up its rows. Unlike `weighting.py`, this needs no matrix."""

import dataclasses
import functools

import jax

from jaxscl.backend.jaxprs import Arrays
from jaxscl.structure import primitives
from jaxscl.structure.program import Known, Op, Program, Value, apply

_ALONG_AN_AXIS = primitives.CUMULATIVE | {"sort"}


@dataclasses.dataclass(frozen=True, eq=False)
class RowSums:
    """The rows are the longest axis that the last, linear steps of a loss add up."""

    program: Program

    @functools.cached_property
    def count(self) -> int:
        steps = self._last_steps(0)[0]
        return max((op.inputs[0].shape[axis] for op in steps for axis in _summed(op)), default=0)

    @functools.cached_property
    def sums(self) -> dict[Op, int]:
        """Each, with the axis of its first operand along which the rows lie."""
        steps = self._last_steps(self.count)[0]
        return {op: a for op in steps for a in _summed(op) if op.inputs[0].shape[a] == self.count}

    def _last_steps(self, count: int) -> tuple[list[Op], set[Value]]:
        """The linear steps from sums of `count` terms to the loss, and what else they read."""
        steps, reached = [], set(self.program.results)
        for op in reversed(self.program.ops):
            is_sum = _adds_up(op, count)
            is_product = op.name == "dot_general" and not op.outputs[0].shape  # such as r @ r
            if reached.intersection(op.outputs) and op.varying and (op.is_linear or is_product):
                steps.append(op)
                if is_sum or op.is_linear:
                    reached.difference_update(op.outputs)
                    reached.update(() if is_sum else op.varying)
        return steps, reached

    @property
    def obstacle(self) -> str | None:
        """Why the loss is not a term for each row, plus a small non-linear one in x alone."""
        program, others = self.program, self._last_steps(self.count)[1]
        size = sum(value.size for value in program.variables)
        if self.count <= size:
            return f"it has {size} coordinates, and no sum over more rows than that"
        if not others.isdisjoint(program.variables):
            return "a linear term stands outside the sum, as in `(y @ X) @ w` or `N * log_scale`"
        for op in program.schedule(others):
            if op.varying and op.outputs[0].size > size:
                return f"{op.describe()} goes into no sum over its {self.count} rows"
        for op in program.schedule(value for total in self.sums for value in total.varying):
            has_rows = any(self.count in value.shape for value in op.varying)
            keeps_rows = any(self.count in value.shape for value in op.outputs)
            if has_rows and (not keeps_rows or _adds_up(op, self.count) or self._runs_along(op)):
                return f"{op.describe()} mixes its rows"
        return None

    def _runs_along(self, op: Op) -> bool:
        if op.name not in _ALONG_AN_AXIS:
            return op.name == "scan" and op.params["length"] == self.count
        return (
            op.inputs[0].shape[op.params["dimension" if op.name == "sort" else "axis"]]
            == self.count
        )

    def weighted(
        self, leaves: Arrays, data: Arrays, weights: jax.Array, added: Arrays
    ) -> jax.Array:
        """The loss with a weight on each row, and with a number `added` to each of its sums."""
        additions = dict(zip(self.sums, added, strict=True))

        def run(op: Op, operands: list[jax.Array]) -> Arrays:
            if op not in self.sums:
                return apply(op, operands)
            spread = jax.lax.broadcast_in_dim(weights, op.inputs[0].shape, [self.sums[op]])
            (total,) = apply(
                op,
                [
                    operands[0].astype(op.outputs[0].dtype) * spread.astype(op.outputs[0].dtype),
                    *operands[1:],
                ],
            )
            return [total + additions[op].astype(total.dtype)]

        program = self.program
        given: Known = dict(zip((*program.variables, *program.data), (*leaves, *data), strict=True))
        return program.evaluate(program.results, given, run)[0]


def _summed(op: Op) -> tuple[int, ...]:
    """The axes of its first operand that it adds up."""
    if op.name == "dot_general":
        return op.params["dimension_numbers"][0][0]
    return op.params["axes"] if op.name == "reduce_sum" else ()


def _adds_up(op: Op, count: int) -> bool:
    return any(op.inputs[0].shape[axis] == count for axis in _summed(op))
