"""Which rows each fold trains and tests on."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxscl._types import Data
from jaxscl.backend.devices import is_traced
from jaxscl.solvers.solve import as_count
from jaxscl.tuning.rows import RiskRows, Rows

Split = tuple[np.ndarray, np.ndarray]

_ROWS_PER_FOLD = 10  # of a stratum: with fewer, a held-out likelihood says little


def fold_counts(rows: Rows, folds: Data, dtype: DTypeLike) -> np.ndarray:
    """How often each row is in each fold's training and test set: shape (folds, 2, rows)."""
    size = rows.count
    if hasattr(folds, "split") and not isinstance(folds, str):
        folds = folds.split(np.arange(size)[:, None], jax.tree.map(np.asarray, rows.targets))
    elif isinstance(folds, str) or not hasattr(folds, "__iter__"):
        folds = _dealt(rows, as_count("folds", folds, least=2))
    splits = as_splits("folds", folds, size)
    if rows.weights is not None and not is_traced(rows.weights):
        require_weight("folds", splits, np.asarray(rows.weights))
    counts = [[np.bincount(part, minlength=size) for part in split] for split in splits]
    return np.array(counts, dtype)


def as_splits(name: str, pairs: Any, size: int) -> list[Split]:
    """(train, test) pairs of indices or masks, as indices from 0 to `size`."""
    rows = np.arange(size)
    try:
        splits = [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in pairs]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a count, or (train, test) pairs of masks or of indices into the "
            f"{size} rows: {error}."
        ) from None
    if not splits or not all(part.ndim == 1 and part.size for split in splits for part in split):
        raise ValueError(f"`{name}` needs at least one split, each with training and test rows.")
    return splits


def require_weight(name: str, splits: list[Split], weights: np.ndarray) -> None:
    if not any(weights[train].any() and weights[test].any() for train, test in splits):
        raise ValueError(
            f"No split of `{name}` has `sample_weight` in both its training and its test rows. "
            "Spread the weighted rows over the folds."
        )


def _dealt(data: Rows, count: int) -> list[Split]:
    if is_traced((data.targets, data.weights)):
        raise TypeError("`folds` cannot be dealt from traced targets or weights. Pass the splits.")
    rows = np.arange(data.count)
    rows = rows if data.weights is None else rows[np.asarray(data.weights) > 0]
    labels = np.asarray(data.targets)[rows] if data.has_classes else np.zeros(len(rows))
    names, sizes = np.unique(labels, return_counts=True)
    if count > sizes.min():
        scarce = f"class {names[sizes.argmin()]} has" if len(names) > 1 else "there are"
        raise ValueError(
            f"{count} `folds` are asked for, but {scarce} only {sizes.min()} rows. Use fewer."
        )
    if isinstance(data, RiskRows):
        risk = data.loss.risk
        blocks = np.zeros(len(rows), int) if is_traced(risk) else risk.blocks()[rows]
        return _deal_events(rows, np.asarray(data.targets)[rows], blocks, count)
    return deal(rows, labels, count)


def _deal_events(
    rows: np.ndarray, events: np.ndarray, blocks: np.ndarray, count: int
) -> list[Split]:
    """Splits with like numbers of events. A block that is too small to share stays whole."""
    sizes = np.bincount(blocks)[blocks]
    is_whole = (sizes < _ROWS_PER_FOLD * count) & (sizes <= len(rows) // count)
    names = np.where(is_whole, -1 - blocks, np.arange(len(rows)))
    _, firsts, units = np.unique(names, return_index=True, return_inverse=True)
    order = np.lexsort((firsts, blocks[firsts], -np.bincount(units, events)))
    fold = (np.argsort(order) % count)[units]
    return [(rows[fold != index], rows[fold == index]) for index in range(count)]


def deal(rows: np.ndarray, labels: np.ndarray, count: int) -> list[Split]:
    """Splits that deal out `rows` in turn, class by class."""
    rows, fold = rows[np.argsort(labels, kind="stable")], np.arange(len(rows)) % count
    return [(rows[fold != index], rows[fold == index]) for index in range(count)]
