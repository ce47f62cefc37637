"""The values in which each entry is a multiple of one coordinate of x, plus a constant."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxscl.structure import primitives
from jaxscl.structure.owners import NOBODY, compact, merge, move, numbered
from jaxscl.structure.program import Op, Program, Value


class Selection(NamedTuple):
    coordinates: np.ndarray  # in the flat x, as owners are
    is_scaled: bool = False
    is_uneven: bool = False  # whether one coordinate may have several factors
    has_constants: bool = False  # whether it may differ from zero at x = 0
    is_shifted: bool = False  # and that by adding a constant to a coordinate


def coordinates_of(program: Program) -> dict[Value, np.ndarray]:
    firsts = itertools.accumulate((value.size for value in program.variables), initial=0)
    return {v: numbered(v, first) for v, first in zip(program.variables, firsts, strict=False)}


def find_selections(program: Program) -> dict[Value, Selection]:
    found = {value: Selection(ids) for value, ids in coordinates_of(program).items()}
    for op in program.ops:
        is_real = op.varying and op.is_linear and op.outputs[0].dtype.kind == "f"
        if not is_real or not all(value in found for value in op.varying):
            continue
        given = [found[v].coordinates if v.degree else np.array(NOBODY) for v in op.inputs]
        if op.name in primitives.MOVES:
            results = move(op, given)
        elif op.name in primitives.ENTRYWISE and (merged := merge(given)) is not None:
            results = [compact(merged, op.outputs[0].shape)]
        else:
            continue
        for value, ids in zip(op.outputs, results, strict=True):
            found[value] = _after(op, [found[v] for v in op.varying], ids, value.size)
    return found


def _after(op: Op, sources: list[Selection], ids: np.ndarray, size: int) -> Selection:
    meets_constant, is_joined = len(sources) < len(op.inputs), len(sources) > 1
    shifts = op.name in primitives.SUMS and meets_constant
    is_negated = op.name == "sub" and op.inputs[1].degree > 0
    scales = op.name in primitives.ENTRYWISE and (is_negated or not shifts)
    is_scaled = scales or any(s.is_scaled for s in sources)
    is_uneven = any(s.is_uneven for s in sources)
    is_sign_alone = shifts or op.name == "neg"
    if (scales and not is_sign_alone) or (is_scaled and is_joined):
        is_uneven |= ids.size < size or not are_distinct(ids[ids != NOBODY])
    fills = meets_constant and op.name not in ("mul", "div")
    has_constants = fills or any(s.has_constants for s in sources)
    is_shifted = shifts or any(s.is_shifted for s in sources)
    return Selection(ids, is_scaled, is_uneven, has_constants, is_shifted)


def are_distinct(coordinates: np.ndarray) -> bool:
    return len(np.unique(coordinates)) == coordinates.size
