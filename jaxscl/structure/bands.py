"""The range of coordinates that each entry of a value depends on, which shows a banded matrix.

A range is kept as two arrays that only ever grow: its last coordinate, and its first counted from
the end. Both are NOBODY for a constant. An unknown operation depends on all that it reads.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxscl.capture.internals import RULE_OF
from jaxscl.linalg.spans import Spans
from jaxscl.structure import primitives
from jaxscl.structure.flattening import body_of
from jaxscl.structure.owners import NOBODY, move
from jaxscl.structure.program import Op, Program
from jaxscl.structure.selections import coordinates_of

Ends = tuple[list[np.ndarray], list[np.ndarray]]  # of the results, and of the non-linear terms


def spans_of_result(program: Program) -> Spans | None:
    """The pattern of a linear program's Jacobian."""
    size, *ends = _both_ends(program)
    last, from_end = (np.broadcast_to(results[0], program.results[0].shape) for results, _ in ends)
    return Spans.of(size - 1 - from_end.ravel(), last.ravel(), size)


def hessian_bandwidth(program: Program) -> int:
    """How far from its diagonal the Hessian can have entries."""
    size, (_, lasts), (_, from_ends) = _both_ends(program)
    widths = (np.max(a + b, initial=0) - (size - 1) for a, b in zip(lasts, from_ends, strict=True))
    return int(max([0, *widths]))


def _both_ends(program: Program) -> tuple[int, Ends, Ends]:
    ids = list(coordinates_of(program).values())
    size = sum(a.size for a in ids)
    return size, _follow(program, ids), _follow(program, [size - 1 - a for a in ids])


def _follow(program: Program, seeds: Sequence[np.ndarray]) -> Ends:
    """The largest seed behind each entry of the results, and of each non-linear term."""
    known, terms = dict(zip(program.variables, seeds, strict=True)), []
    for op in (op for op in program.ops if op.varying):
        given = [np.broadcast_to(known.get(value, NOBODY), value.shape) for value in op.inputs]
        if op.name in RULE_OF:
            varying = [a for a, value in zip(given, op.inputs, strict=True) if value.degree]
            results, inner = _follow(body_of(op), varying)
            terms += inner + results
        else:
            results, term = _through(op, given)
            terms += [] if op.is_linear else [term]
        known.update(zip(op.outputs, results, strict=True))
    return [known.get(value, np.array(NOBODY)) for value in program.results], terms


def _through(op: Op, given: list[np.ndarray]) -> tuple[list[np.ndarray], Any]:
    """As `_follow`, for one operation."""
    if op.name in primitives.MOVES:
        return (moved := move(op, given)), moved[0]
    if op.name in primitives.ENTRYWISE:
        return [result := functools.reduce(np.maximum, given)], result
    if op.name in primitives.REDUCTIONS:
        return [result := given[0].max(tuple(op.params["axes"]), initial=NOBODY)], result
    whole = np.array(max(np.max(ids, initial=NOBODY) for ids in given))
    if (
        op.name == "dot_general"
        and given[0].ndim == given[1].ndim == 1 + len(op.outputs[0].shape) == 1
    ):
        return [whole], np.maximum(*given)
    if op.name == "conv_general_dilated" and op.is_linear and _is_plain_filter(op):
        padded = np.pad(given[0].ravel(), op.params["padding"][0], constant_values=NOBODY)
        windows = np.lib.stride_tricks.sliding_window_view(padded, given[1].size)
        return [windows.max(axis=1).reshape(op.outputs[0].shape)], None
    return [whole] * len(op.outputs), whole


def _is_plain_filter(op: Op) -> bool:
    """Whether a convolution slides constant taps along one signal, a place at a time."""
    params, (signal, taps) = op.params, op.inputs
    steps = *params["window_strides"], *params["lhs_dilation"], *params["rhs_dilation"]
    are_lines = all(value.shape == (1, 1, value.size) for value in (signal, taps, *op.outputs))
    is_usual = all(spec == (0, 1, 2) for spec in params["dimension_numbers"])
    is_whole = min(params["padding"][0]) >= 0 and steps == (1, 1, 1)
    return are_lines and is_usual and is_whole and not taps.degree
