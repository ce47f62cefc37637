"""Writes a fitted penalty as separable pieces on linear maps, and those as one `Polyhedral`."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxscl._types import Numbers
from jaxscl.backend.ranges import extreme
from jaxscl.backend.sums import anywhere
from jaxscl.linalg.spans import Spans
from jaxscl.prox.axes import EachSlice
from jaxscl.prox.balls import Simplex
from jaxscl.prox.base import Penalty
from jaxscl.prox.composition import spans_of
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.inexact import Inexact
from jaxscl.prox.linear import FittedAffine, Halfspace
from jaxscl.prox.maps import ArrayMap, Chain, Differences, Identity, Map, Totals
from jaxscl.prox.operator import Absent
from jaxscl.prox.separable import Separable, as_separable
from jaxscl.prox.sums import Composite
from jaxscl.prox.variation import AlongLine, PointNorms
from jaxscl.solvers.interior.explicit import BandMatrix, DenseMatrix, Explicit
from jaxscl.solvers.interior.polyhedral import Kinks, Polyhedral, Rows, finite, joined


class Piece(NamedTuple):
    penalty: Separable | Kinks
    map: Map
    start: int = 0  # the first coordinate that the map reads

    def read(self, x: jax.Array) -> jax.Array:
        return x[self.start : self.start + self.map.num_columns]


class _Curved(Exception):
    """The penalty is not piecewise linear."""


def pieces_of(penalty: FlatPenalty) -> list[Piece] | None:
    """None if it is not piecewise linear, apart from a ridge. This computes nothing."""
    starts = np.cumsum([0, *penalty.sizes]).tolist()
    try:
        return [
            piece._replace(start=start)
            for part, size, start in zip(penalty.parts, penalty.sizes, starts, strict=False)
            for piece in _pieces(part, size)
        ]
    except _Curved:
        return None


def _pieces(penalty: Any, size: int) -> list[Piece]:
    whole = penalty if isinstance(penalty, EachSlice) else EachSlice(penalty, (size,), (0,))
    own, shape, axes = Identity(size, size), whole.shape, whole.axes
    match whole.inner:
        case None | Absent():
            return []
        case Separable():
            return [Piece(penalty, own)]
        case Composite(core=core, simple=simple):
            return _pieces(core, size) + _pieces(simple, size)
        case Inexact(split=split):
            mapped = [
                Piece(g, _after(D, inner))
                for term, D in split.terms
                for g, inner, _ in _pieces(term, D.num_rows)
            ]
            return _pieces(split.core, size) + mapped
        case Halfspace(a=a, b=b):
            return [Piece(Separable(lower=-np.inf, upper=b), ArrayMap(1, size, a))]
        case FittedAffine(A=A, b=b):
            return [Piece(Separable(lower=b, upper=b), ArrayMap(len(A), size, A))]
        case Simplex(total=total):
            sums = Totals(size // math.prod(shape[axis] for axis in axes), size, shape, axes)
            floor = Separable(lower=0.0, upper=np.inf)
            return [Piece(floor, own), Piece(Separable(lower=total, upper=total), sums)]
        case AlongLine(strength=strength) if axes:
            return [Piece(Separable(l1=strength), Differences.along(shape, axes))]
        case PointNorms(strength=strength, width=1):
            return [Piece(Separable(l1=strength), own)]
    raise _Curved


def _after(first: Map, second: Map) -> Map:
    if isinstance(first, Identity) or isinstance(second, Identity):
        return second if isinstance(first, Identity) else first
    return Chain(second.num_rows, first.num_columns, first, second)


def mapped(pieces: list[Piece]) -> list[Piece]:
    return [piece for piece in pieces if not isinstance(piece.map, Identity)]


def band_of(pieces: list[Piece], size: int) -> Spans | None:
    """The pattern of all rows that are not the identity's, if they have one."""
    parts: list[Any] = [(spans_of(piece.map), piece.start) for piece in mapped(pieces)]
    return Spans.stacked(parts, size) if parts and all(spans for spans, _ in parts) else None


def as_polyhedral(pieces: list[Piece], size: int, dtype: DTypeLike, is_banded: bool) -> Polyhedral:
    others, zeros = mapped(pieces), jnp.zeros(size, dtype)
    kinks = [(each, size) for each in _kinks(_own_terms(pieces, size), dtype)]
    ranges, start = [(0, size)] * len(kinks), size
    for piece in others:
        constant, count = piece.map.constant(piece.read(zeros)), piece.map.num_rows
        for each in _kinks(piece.penalty, dtype):
            kinks.append((each._replace(at=each.at - constant), count))
            ranges.append((start, start + count))
        start += count
    matrix = _matrix(others, zeros, band_of(pieces, size) if is_banded else None)
    faults = [piece.penalty._is_invalid() for piece in pieces if isinstance(piece.penalty, Penalty)]
    rows = Rows(matrix, size, start - size, tuple(ranges))
    return Polyhedral(rows, joined(kinks, dtype), anywhere(faults))


def _matrix(pieces: list[Piece], zeros: jax.Array, spans: Spans | None) -> Explicit:
    if spans is not None:

        def product(d: jax.Array) -> jax.Array:
            return jnp.concatenate([piece.map.times(piece.read(d)) for piece in pieces])

        return BandMatrix.of(product, spans, zeros.dtype)
    blocks = [
        jnp.pad(M.columns(zeros.dtype), ((start, len(zeros) - start - M.num_columns), (0, 0)))
        for _, M, start in pieces
    ]
    return DenseMatrix(jnp.hstack(blocks or [zeros[:, None][:, :0]]))


def _own_terms(pieces: list[Piece], size: int) -> Separable:
    """The sum of the pieces on x itself."""

    def on_all(piece: Piece) -> Any:
        blocks = (piece.start, piece.map.num_rows, size - piece.start - piece.map.num_rows)
        parts = zip((Separable(), piece.penalty, Separable()), blocks, strict=True)
        return as_separable(FlatPenalty(*zip(*(part for part in parts if part[1]), strict=True)))

    own = (on_all(piece) for piece in pieces if isinstance(piece.map, Identity))
    return functools.reduce(Separable._plus, own, Separable())  # type: ignore[arg-type]


def _or_none(bound: Numbers, side: int, dtype: DTypeLike) -> jax.Array:
    """One whose square is out of range, as 1e20 is in float32, stands for no bound."""
    return jnp.where(side * bound > extreme(dtype, -0.5), side * np.inf, bound)


def _kinks(penalty: Separable | Kinks, dtype: DTypeLike) -> list[Kinks]:
    if isinstance(penalty, Kinks):
        return [penalty]
    kinks = [] if penalty.l1 is None else [Kinks(0.0, -penalty.l1, penalty.l1)]  # type: ignore[arg-type]
    if (strength := penalty.l2) is not None:
        slope = jnp.where(strength > 0, np.inf, 0)
        softness = 1 / jnp.where(strength > 0, strength, np.inf)
        kinks.append(Kinks(0.0, -slope, slope, softness))  # type: ignore[arg-type]
    if (lower := penalty.lower) is not None:
        upper, is_same = penalty.upper, lower is penalty.upper
        lower, upper = (_or_none(bound, side, dtype) for bound, side in ((lower, -1), (upper, 1)))
        floor, ceiling = (jnp.where(jnp.isinf(bound), 0, np.inf) for bound in (lower, upper))
        is_equal = lower == upper  # then two bounds would leave no interior
        at = jnp.where(is_equal, finite(lower) / 2 + finite(upper) / 2, finite(upper))
        kinks.append(Kinks(at, jnp.where(is_equal, -floor, 0), ceiling))
        if not is_same:
            kinks.append(Kinks(finite(lower), jnp.where(is_equal, 0, -floor), 0.0))  # type: ignore[arg-type]
    return kinks
