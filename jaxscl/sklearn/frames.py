"""From a data frame to a matrix, with a column for each level of its text and its categories."""

import itertools
from collections import Counter
from collections.abc import Hashable
from typing import Any, TypeAlias

import narwhals
import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_array

from jaxscl._types import Data
from jaxscl.data.checks import column_types, refuse
from jaxscl.sklearn.grid import Matrix
from jaxscl.solvers.statuses import first_few

Levels: TypeAlias = dict[int, list[str]]  # the labels of each coded column, by its place

_MOST_DENSE = 6  # coded columns for each of the frame's: with more, a sparse matrix is faster


class Frame:
    """A frame's columns: its numbers as one matrix, and each other as labels and their codes."""

    def __init__(self, X: Any, types: list[tuple[Hashable, str]]) -> None:
        self.names = [str(label) for label, _ in types]
        for name, (_, kind) in zip(self.names, types, strict=True):
            if kind == "dates or durations":
                refuse("X", f"its column {name!r}", kind)
        self.frame = narwhals.from_native(X, eager_only=True)
        self.factors = {i: self._factorised(i) for i, t in enumerate(types) if t[1] != "numbers"}

    def __len__(self) -> int:
        return len(self.frame)

    def _factorised(self, place: int) -> tuple[list[str], np.ndarray]:
        """The labels, in the order of the column's type or else sorted, and each row's code."""
        column: Any = self.frame[:, place]
        if num_missing := column.null_count():
            raise ValueError(
                f"The column {self.names[place]!r} of `X` has {num_missing} missing values. Drop "
                'those rows, or fill in a level such as "unknown".'
            )
        if self.frame.implementation.is_pandas_like():  # its labels may be of any type
            codes, distinct = column.to_native().factorize(sort=True)
            is_text = [isinstance(label, str | bytes) for label in distinct]
            is_category = column.dtype in (narwhals.Categorical, narwhals.Enum)
            if any(is_text) and not all(is_text) and not is_category:
                raise TypeError(
                    f"The column {self.names[place]!r} of `X` mixes text and numbers. Cast it to "
                    "floats if it holds amounts, and else to text."
                )
            return list(map(_as_label, distinct)), codes
        if column.dtype == narwhals.Categorical:
            column = column.cast(narwhals.String)
        distinct = column.unique().sort().to_list()
        codes = column.replace_strict(distinct, range(len(distinct)), return_dtype=narwhals.Int32)
        return list(map(_as_label, distinct)), codes.to_numpy()

    def levels(self, is_used: np.ndarray) -> Levels:
        """Those that occur in the rows that count."""
        return {
            place: list(itertools.compress(labels, np.bincount(codes, is_used, len(labels))))
            for place, (labels, codes) in self.factors.items()
        }

    def coded(self, levels: Levels, is_kept: np.ndarray, is_used: np.ndarray | bool) -> Matrix:
        """The coded columns that are kept. Only a row that `is_used` must have a known level."""
        if strays := [self.names[place] for place in self.factors if place not in levels]:
            raise TypeError(
                f"The column {strays[0]!r} of `X` held numbers at `fit`, and now holds categories "
                "or text. Cast it to floats."
            )
        amounts = [place for place in range(len(self.names)) if place not in levels]
        numbers = np.empty((len(self.frame), 0))
        if amounts:
            part = self.frame[:, amounts].to_native()
            numbers = check_array(part, accept_sparse="csc", dtype=float, ensure_all_finite=False)
        sums = np.ravel(abs(numbers).sum(axis=0))
        if strays := [self.names[amounts[i]] for i in np.flatnonzero(~np.isfinite(sums))]:
            raise ValueError(
                f"The column {strays[0]!r} of `X` has missing values, NaN or infinity. Drop those "
                "rows, or fill them in."
            )
        if not levels:
            return numbers
        numbers, own = scipy.sparse.csc_array(numbers), itertools.count()
        sources = coded_names(self.names, levels)[1]
        blocks = [
            self._indicators(place, levels[place], is_kept[sources == place], is_used)
            if place in levels
            else numbers[:, [next(own)]]
            for place in range(len(self.names))
        ]
        matrix = scipy.sparse.hstack(blocks, format="csc", dtype=float)
        return matrix.toarray() if matrix.shape[1] <= _MOST_DENSE * len(blocks) else matrix

    def _indicators(
        self, place: int, levels: list[str], is_kept: np.ndarray, is_used: np.ndarray | bool
    ) -> scipy.sparse.csc_array:
        labels, codes = self.factors.get(place) or self._factorised(place)
        index = {level: i for i, level in enumerate(levels)}
        columns = np.array([index.get(label, -1) for label in labels], np.int32)[codes]
        if (unseen := np.unique(codes[(columns < 0) & is_used])).size:
            raise ValueError(
                f"The column {self.names[place]!r} of `X` has levels that `fit` did not see: "
                f"{first_few([repr(labels[code]) for code in unseen])}. Drop those rows, or pool "
                "rare levels before the fit."
            )
        starts = np.arange(len(codes) + 1, dtype=np.int32)
        rows = columns >= 0, np.maximum(columns, 0), starts  # as bytes, until they are all joined
        block = scipy.sparse.csr_array(rows, shape=(len(codes), len(levels))).tocsc()
        return block if is_kept.all() else block[:, is_kept]


def in_order(X: Any, names: list[str]) -> Data:
    """A frame of just these columns, in this order. Anything else is left as it is."""
    labels = [label for label, _ in column_types(X)]
    if labels == names or Counter(labels) != Counter(set(names)):
        return X
    return narwhals.from_native(X).select(names).to_native()


def _as_label(level: object) -> str:
    """As text, so that 7, 7.0 and "7" are one level in any kind of frame."""
    is_whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return f"{level:.0f}" if is_whole else str(level)


def coded_names(names: list[str], levels: Levels) -> tuple[np.ndarray, np.ndarray]:
    """The name of each coded column, references included, and the place of its source."""
    columns = [
        [f"{name}[{level}]" for level in levels[place]] if place in levels else [name]
        for place, name in enumerate(names)
    ]
    sources = np.repeat(np.arange(len(names)), list(map(len, columns)))
    return np.array(list(itertools.chain(*columns)), object), sources
