"""What was found in a loss, and what stood in the way of more."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxscl.backend.jaxprs import Arrays
from jaxscl.capture.internals import equations, inner_programs
from jaxscl.capture.tracing import TracedProgram
from jaxscl.structure import primitives
from jaxscl.structure.bands import hessian_bandwidth
from jaxscl.structure.flattening import flatten
from jaxscl.structure.matrix import MOST_PARTS, Matrix
from jaxscl.structure.predictors import Sum, find_sums
from jaxscl.structure.products import find_products
from jaxscl.structure.program import Op, Program, Value
from jaxscl.structure.selections import find_selections


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    program: Program
    images: tuple[Value, ...]  # z = Ax + b, for any costly linear map A
    matrix: Matrix | None
    has_effects: bool = False

    def split(
        self, data: Arrays
    ) -> tuple[Callable[..., list[jax.Array]], Callable[..., jax.Array]]:
        """The map from the leaves of x to z, and h as a function of z and those leaves."""
        program, known = self.program, self.program.constants(data)

        def image(leaves: Sequence[jax.Array]) -> list[jax.Array]:
            given = dict(zip(program.variables, leaves, strict=True))
            return program.evaluate(self.images, known | given)

        def h(z: Sequence[jax.Array], leaves: Sequence[jax.Array]) -> jax.Array:
            given = dict(zip((*self.images, *program.variables), (*z, *leaves), strict=True))
            return program.evaluate(program.results, known | given)[0]

        return image, h

    @property
    def has_direct_term(self) -> bool:
        """Whether h reads x itself, and not only z."""
        needed = self.program.needs(self.program.results, self.images)
        return not needed.isdisjoint(self.program.variables)

    @property
    def is_quadratic(self) -> bool:
        return self.program.results[0].degree <= 2 and not self.has_effects

    @functools.cached_property
    def hessian_bandwidth(self) -> int:
        return hessian_bandwidth(self.program)

    @functools.cached_property
    def has_barrier(self) -> bool:
        """Whether it takes a logarithm, a root or the like of coordinates, as entropy does."""
        selections = find_selections(self.program)
        return any(
            _may_be_singular(op) and any(value in selections for value in op.varying)
            for op in self.program.ops
        )

    @property
    def obstacle(self) -> Op | None:
        """The operation that kept the loss from the next faster path, if one did."""
        if self.matrix:
            return self.matrix.by_row.coupler
        varying = [op for op in self.program.ops if op.varying]
        if self.images:
            needed = self.program.schedule(self.images)
            return [op for op in needed if op.varying and op.name in primitives.COSTLY][-1]
        costly = [op.outputs[0] for op in varying if _has_costly_map(op)]
        on_the_way = self.program.schedule(costly[:1])
        return next((op for op in on_the_way if op.outputs[0].degree > 1), None)


def _may_be_singular(op: Op) -> bool:
    inner = [eqn.primitive.name for eqn in equations(*inner_programs(op.params))]
    return not op.is_linear and not primitives.SINGULAR.isdisjoint([op.name, *inner])


def _has_costly_map(op: Op) -> bool:
    inner = [eqn.primitive.name for eqn in equations(*inner_programs(op.params))]
    is_map = op.name in primitives.COSTLY and op.outputs[0].size > 1
    return is_map or not primitives.COSTLY.isdisjoint(inner)


@functools.lru_cache(maxsize=32)
def read(traced: TracedProgram, num_captured: int, num_args: int) -> Structure:
    """The structure of a hoisted function. The leaves of x come between its two kinds of data."""
    jaxpr = traced.jaxpr
    count = len(jaxpr.constvars) + len(jaxpr.invars)
    varies = [num_captured <= index < count - num_args for index in range(count)]
    program = flatten(jaxpr, varies, traced.twins)
    if jaxpr.effects:  # a part that is evaluated alone would drop or repeat them
        return Structure(program, (), None, has_effects=True)
    return Structure(program, _find_images(program), _find_matrix(program))


def _find_images(program: Program) -> tuple[Value, ...]:
    """The results of costly linear maps, or what later steps that do not enlarge them make."""
    found: dict[Value, None] = {}
    for op in program.ops:
        result = op.outputs[0]
        if result.degree != 1 or result.size <= 1 or op.outputs[1:]:
            continue
        source, *others = op.varying
        is_only_use = source in found and not others and program.num_uses[source] == 1
        if op.name in primitives.COSTLY or (is_only_use and _bytes(result) <= _bytes(source)):
            found[result] = None
    needed = program.needs(program.results, found)
    return tuple(value for value in found if value in needed)


def _bytes(value: Value) -> int:
    return value.size * value.dtype.itemsize


def _find_matrix(program: Program) -> Matrix | None:
    selections = find_selections(program)
    sums = find_sums(program, selections, find_products(program, selections))
    if not sums:
        return None
    main = max(sums, key=lambda total: total.lead.num_rows * total.coordinates.size)
    stack = (main, *(total for total in sums if total is not main and _can_stack(main, total)))
    if sum(total.lead.op.name == primitives.DESIGN_PRODUCT for total in stack) > MOST_PARTS:
        return None  # built-in losses keep their own matrices, and each would get its own loops
    return None if _is_mapped_again(program, stack) else Matrix(program, selections, stack)


def _can_stack(first: Sum, second: Sum) -> bool:
    return (
        np.array_equal(first.coordinates, second.coordinates)
        and (first.intercept is None) == (second.intercept is None)
        and not (first.is_scaled or second.is_scaled)
    )


def _is_mapped_again(program: Program, sums: Sequence[Sum]) -> bool:
    """Whether z only begins a longer map, as in A @ x @ B. Then the end of that is worth more."""
    affine = {total.lead.result for total in sums}
    for op in program.ops:
        if op.outputs[0].degree == 1 and not affine.isdisjoint(op.inputs):
            if op.name in primitives.DENSE_MAPS and op.outputs[0].size > 1:
                return True
            affine.update(op.outputs)
    return False
