"""The pattern of a matrix in which each row's entries lie close together."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxscl.backend.devices import is_visible

WIDEST = 12  # columns in one row, beyond which no pattern is kept


@dataclasses.dataclass(frozen=True)
class Spans:
    """Row i has no entry outside `width` columns from `first[i]` on. It can be a static field."""

    packed: bytes
    width: int
    num_columns: int

    @classmethod
    def of(cls, first: np.ndarray, last: np.ndarray, num_columns: int) -> "Spans | None":
        """None if a row is too wide. An empty row has its `last` before its `first`."""
        width = int(np.max(last - first, initial=0)) + 1
        if width > WIDEST:
            return None
        # An empty row goes beside the last one that is not, so that rows do not crowd one place.
        source = np.maximum.accumulate(np.where(last >= first, np.arange(len(first)), 0))
        first = np.clip(first[source], 0, num_columns - 1)
        return cls(first.astype(np.int32).tobytes(), width, num_columns)

    @classmethod
    def around_diagonal(cls, size: int, bandwidth: int) -> "Spans":
        first = np.maximum(np.arange(size, dtype=np.int32) - bandwidth, 0)
        return cls(first.tobytes(), 2 * bandwidth + 1, size)

    @classmethod
    def stacked(cls, parts: Sequence[tuple["Spans", int]], num_columns: int) -> "Spans":
        """The rows of each part in turn, moved to the right by its number."""
        first = np.concatenate([spans.first + np.int32(start) for spans, start in parts])
        return cls(first.tobytes(), max(spans.width for spans, _ in parts), num_columns)

    @property
    def first(self) -> np.ndarray:
        return np.frombuffer(self.packed, np.int32)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """For each k and row, the column that is k modulo the width. It may lie beyond the last."""
        return (
            self.first + (np.arange(self.width, dtype=np.int32)[:, None] - self.first) % self.width
        )

    @functools.cached_property
    def by_column(self) -> np.ndarray:
        """For each column, its places in the flat `columns`. One past the end stands for none."""
        flat = self.columns.ravel()
        places = np.argsort(flat, kind="stable")[: np.count_nonzero(flat < self.num_columns)]
        ranks = np.arange(len(places)) - np.searchsorted(flat[places], flat[places])
        table = np.full((ranks.max() + 1, self.num_columns), flat.size, np.int32)
        table[ranks, flat[places]] = places
        return table


def spans_of_matrix(matrix: Any) -> Spans | None:
    """Of an array or a SciPy matrix whose entries can be seen, and that has many columns."""
    if len(shape := np.shape(matrix)) != 2 or shape[1] <= 4 * WIDEST:
        return None
    if hasattr(matrix, "tocoo"):
        rows, columns = matrix.nonzero()
    elif is_visible(matrix) and hasattr(matrix, "__array__") and hasattr(matrix, "dtype"):
        if np.count_nonzero(matrix := np.asarray(matrix)) > WIDEST * shape[0]:
            return None
        rows, columns = np.nonzero(matrix)
    else:
        return None
    first, last = np.full(shape[0], shape[1]), np.full(shape[0], -1)
    np.minimum.at(first, rows, columns)
    np.maximum.at(last, rows, columns)
    return Spans.of(first, last, shape[1])
