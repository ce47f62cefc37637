"""Which one row, or coordinate, each entry of a value depends on.

A value's owners are an integer array that broadcasts to its shape, with NOBODY for a constant
entry. They are None if some entry has several. A loss is a sum of one term for each owner if only
linear operations make or read such a mixed value.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxscl.capture.internals import RULE_OF
from jaxscl.structure import primitives
from jaxscl.structure.flattening import body_of
from jaxscl.structure.program import Key, Op, Program, Value

NOBODY = -1
PICKED = 2**32  # from each multiple of this on, numbers stand for the owners that data picked out

Owners = np.ndarray | None


def numbered(value: Value, first: int = 0) -> np.ndarray:
    return np.arange(first, first + value.size).reshape(value.shape)


def compact(ids: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`ids` for this shape, cut to length one along each axis where they do not change."""
    ids = np.broadcast_to(ids, shape)
    ids = ids[(..., *(slice(None if stride else 1) for stride in ids.strides))]
    for axis in range(ids.ndim):
        first = ids[(*[slice(None)] * axis, slice(1))]
        ids = first if (ids == first).all() else ids
    return ids


def move(op: Op, given: Sequence[np.ndarray]) -> list[np.ndarray]:
    """What an operation that only moves entries does to arrays of numbers."""
    arrays = [np.broadcast_to(a, v.shape) for a, v in zip(given, op.inputs, strict=True)]
    first, params, shape = arrays[0], op.params, op.outputs[0].shape
    moved: Any
    match op.name:
        case "broadcast_in_dim":
            kept = params["broadcast_dimensions"]  # in any order, so it may transpose
            new = tuple(set(range(len(shape))) - set(kept))
            moved = [np.expand_dims(first.transpose(np.argsort(kept)), new)]
        case "reshape":
            order = params["dimensions"] or range(first.ndim)
            moved = [first.transpose(order).reshape(shape)]
        case "squeeze":
            moved = [first.squeeze(params["dimensions"])]
        case "transpose":
            moved = [first.transpose(params["permutation"])]
        case "rev":
            moved = [np.flip(first, params["dimensions"])]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            moved = [first[*map(slice, params["start_indices"], params["limit_indices"], strides)]]
        case "split":
            moved = np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            moved = list(np.moveaxis(first, params["axis"], 0))
        case "concatenate":
            moved = [np.concatenate(arrays, params["dimension"])]
        case "stack":
            moved = [np.stack(arrays, params["axis"])]
        case "tile":
            moved = [np.tile(first, params["reps"])]
        case "pad":
            moved = [_padded(first, arrays[1], params["padding_config"], shape)]
        case _:
            moved = [first]
    return [compact(a, value.shape) for a, value in zip(moved, op.outputs, strict=True)]


def _padded(
    ids: np.ndarray,
    filling: np.ndarray,
    config: Sequence[tuple[int, int, int]],
    shape: tuple[int, ...],
) -> np.ndarray:
    places = [
        low + (gap + 1) * np.arange(n) for n, (low, _, gap) in zip(ids.shape, config, strict=True)
    ]
    stays = [(place >= 0) & (place < n) for place, n in zip(places, shape, strict=True)]
    padded = np.full(shape, filling)
    padded[np.ix_(*(a[b] for a, b in zip(places, stays, strict=True)))] = ids[np.ix_(*stays)]
    return padded


def merge(given: Sequence[Owners]) -> Owners:
    """The owners of an entrywise function of values with these."""
    if any(ids is None for ids in given):
        return None
    arrays: list[Any] = [ids for ids in given if np.any(ids != NOBODY)] or [np.array(NOBODY)]
    if math.prod(np.broadcast_shapes(*map(np.shape, arrays))) > max(map(np.size, arrays)):
        return None  # they vary along different axes
    merged = functools.reduce(np.maximum, arrays)
    return merged if all(np.all((a == merged) | (a == NOBODY)) for a in arrays) else None


def _collapse(ids: Owners, axes: int | tuple[int, ...]) -> Owners:
    """The owners of a function of all entries along these axes, which keep a length of one."""
    if ids is None:
        return None
    largest = np.max(ids, axis=axes, keepdims=True, initial=NOBODY)
    return largest if np.all((ids == largest) | (ids == NOBODY)) else None


def _contract(op: Op, given: Sequence[np.ndarray]) -> tuple[Owners, Owners]:
    """The owners of the terms of a `dot_general`, and of their sums."""
    summed, batch = op.params["dimension_numbers"]
    free = [[a for a in range(given[i].ndim) if a not in (*summed[i], *batch[i])] for i in (0, 1)]
    left, right = (given[i].transpose([*batch[i], *free[i], *summed[i]]) for i in (0, 1))
    start, middle, end = np.cumsum([len(batch[0]), len(free[0]), len(free[1])])
    left = np.expand_dims(left, tuple(range(middle, end)))
    terms = merge([left, np.expand_dims(right, tuple(range(start, middle)))])
    axes = tuple(range(end, left.ndim))
    sums = (
        None
        if terms is None
        else _collapse(compact(terms, np.broadcast_shapes(terms.shape, left.shape)), axes)
    )
    return terms, None if sums is None else sums.squeeze(axes)


class Ownership(NamedTuple):
    owners: dict[Key, Owners]
    coupler: Op | None  # the operation that mixed several owners for a non-linear one


def trace_owners(
    program: Program, seeds: dict[Key, np.ndarray], picks: Iterator[int] | None = None
) -> Ownership:
    """Follows the owners of the inputs in `seeds` through the program."""
    picks = picks or itertools.count(PICKED, PICKED)
    owners: dict[Key, Owners] = dict(seeds)
    mixers: dict[Key, Op] = {}
    for op in program.schedule(program.results, seeds):
        if not op.varying:
            continue
        given = [owners.get(key, np.array(NOBODY)) for key in op.reads(seeds)]
        results, couples = _follow(op, _shaped(given, op.inputs), picks)
        mixer = next((mixers[key] for key in op.reads(seeds) if key in mixers), op)
        if couples and not op.is_linear:
            return Ownership(owners, mixer)
        mixers.update((v, mixer) for v, ids in zip(op.outputs, results, strict=True) if ids is None)
        owners.update(zip(op.outputs, _shaped(results, op.outputs), strict=True))
    return Ownership(owners, None)


def _shaped(given: Sequence[Owners], values: Sequence[Value]) -> list[Owners]:
    pairs = zip(given, values, strict=True)
    return [None if ids is None else compact(ids, value.shape) for ids, value in pairs]


def _follow(op: Op, given: list[Any], picks: Iterator[int]) -> tuple[Sequence[Owners], bool]:
    """The owners of the results, and whether entries of several owners meet other than in a sum."""
    count = len(op.outputs)
    if any(ids is None for ids in given):
        return [None] * count, True
    if op.name in primitives.MOVES:
        return move(op, given), False
    if (sole := merge([_collapse(ids.ravel(), 0) for ids in given])) is not None:
        return [sole.reshape(())] * count, False
    result: Any = None
    if op.name in primitives.ENTRYWISE:
        result = merge(given)
    elif op.name in primitives.REDUCTIONS:
        result = _collapse(given[0], axes := tuple(op.params["axes"]))
        result = None if result is None else result.squeeze(axes)
    elif op.name in primitives.CUMULATIVE:
        result = _collapse(given[0], op.params["axis"])
    elif op.name == "dot_general":
        terms, sums = _contract(op, given)
        return [sums], terms is None
    elif op.name == "gather" and op.is_linear:
        result = numbered(op.outputs[0], next(picks))
    elif op.name in RULE_OF:
        return _follow_body(op, given, picks)
    return [result] * count, result is None


def _follow_body(op: Op, given: list[Any], picks: Iterator[int]) -> tuple[Sequence[Owners], bool]:
    """A derivative rule is taken to mix no more entries than its function does."""
    body = body_of(op)
    varying = [ids for ids, value in zip(given, op.inputs, strict=True) if value.degree]
    owners, coupler = trace_owners(body, dict(zip(body.variables, varying, strict=True)), picks)
    results = [owners.get(value, np.array(NOBODY)) for value in body.results]
    return results, coupler is not None or any(ids is None for ids in results)
