"""A grid of elastic-net strengths that grows until it holds the best one."""

from collections.abc import Callable, Generator
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse

from jaxscl.solvers.failures import collected_failures, warn_of_failure
from jaxscl.tuning.validation import CrossValidation, choose

Matrix: TypeAlias = np.ndarray | scipy.sparse.sparray
Growth: TypeAlias = Generator[np.ndarray, CrossValidation, CrossValidation]

SPAN = 0.01  # of a block's least strength to its largest
_LEAST_RATIO = 1e-3  # as in glmnet, a grid for ridge starts where one for this `l1_ratio` would
_MOST_BLOCKS = 16  # on each side
_LEAST_GAIN = 0.01  # for which another block is worth it, as a share of the gain so far
_LEAST_FALL = 1e-3  # of the deviance from one strength to the next, for the same in a regression


def search(
    sweep: Callable[[np.ndarray], list[CrossValidation]], growths: list[Growth]
) -> list[CrossValidation]:
    """Scores the next block of every grid in one sweep, so that all share one compilation."""
    blocks = np.array([next(growth) for growth in growths])
    scored, tops = sweep(blocks.copy()), blocks[:, 0].copy()
    results: dict[int, CrossValidation] = {}
    with collected_failures() as failures:
        while True:
            for row in set(range(len(growths))) - results.keys():
                try:
                    blocks[row] = growths[row].send(scored[row])
                except StopIteration as end:  # from now on it idles where solves are short
                    results[row], blocks[row] = end.value, tops[row]
            if len(results) == len(growths):
                break
            scored = sweep(blocks.copy())

    # Nobody asked for the added strengths, so their failures matter only beside the best.
    if any(map(_fails_near_best, results.values())):
        for message in failures:
            warn_of_failure(message, stacklevel=2)
    return [results[row] for row in range(len(growths))]


def growth(
    size: int,
    tops: tuple[float, float],
    l1_ratio: float,
    ranges: np.ndarray,
    factors: np.ndarray,
    is_regression: bool,
) -> Growth:
    """Yields `size` falling strengths, is sent their scores, and goes on with further such blocks.

    `tops` are the lasso's `lambda_max`, as it is and with an intercept. The columns have these
    `ranges`, and these `factors` on their penalty.
    """
    # Without one, no column is of any use.
    lasso_max, centred_max = (top if 0 < top < np.inf else 1.0 for top in tops)
    top = lasso_max / max(l1_ratio, _LEAST_RATIO)
    result = yield top * np.geomspace(1, SPAN, size)
    acts = (ranges > 0) & (factors > 0) & (factors < np.inf)
    if size == 1 or not acts.any():
        return result
    steps = SPAN ** (np.arange(1, size + 1) / (size - 1))

    # Between columns of unlike units the scores are flat, and the best so far says nothing of
    # what lies beyond. So the grid must at least reach the strengths at which each column acts.
    with np.errstate(divide="ignore", invalid="ignore"):
        units, squares = (ranges / factors)[acts], (ranges**2 / factors)[acts]
        lowest = min(
            0.1 * centred_max * units.min() / units.max() / np.float64(l1_ratio),
            0.01 * squares.min() / np.float64(1 - l1_ratio),
        )
        all_zero = lasso_max / np.float64(l1_ratio)
    highest = min(squares.max(), all_zero)

    for _ in range(_MOST_BLOCKS):
        edge, means = np.asarray(result.strengths)[-1], _deviances(result)
        falls = _falls_steeply(means) if is_regression else _falls_to_the_end(means, size)
        if np.isnan(means[-1]) or not (edge > lowest or falls):
            break
        result = _join(result, (yield edge * steps))
    for _ in range(_MOST_BLOCKS if l1_ratio < _LEAST_RATIO else 0):
        edge, means = np.asarray(result.strengths)[0], _deviances(result)
        if edge >= all_zero or not (edge < highest or _falls_to_the_end(means[::-1], size)):
            break
        result = _join((yield edge / steps[::-1]), result)
    return result


def _fails_near_best(result: CrossValidation) -> bool:
    best = np.argmax(np.asarray(result.strengths) == float(result.best_strength))
    return bool(np.isnan(_deviances(result)[max(best - 1, 0) : best + 2]).any())


def column_ranges(X: Any) -> tuple[np.ndarray, bool]:
    """The range of each column, or 0 if that is rounding, and whether any is to one side of 0."""
    ends = X.min(axis=0), X.max(axis=0)
    low, high = (np.ravel(end.toarray() if scipy.sparse.issparse(end) else end) for end in ends)
    return (high - low) * (high - low > 1e-14 * np.abs(high)), bool(np.any((low > 0) | (high < 0)))


def _deviances(result: CrossValidation) -> np.ndarray:
    """The mean scores, measured from the least that any model could have."""
    result = jax.device_get(result)
    least = 0 if result._least is None else result._average(result._least[:, None])
    return np.asarray(result.mean_score - least)


def _falls_steeply(means: np.ndarray) -> bool:
    """A regression's noise may be any tiny share of its signal, so a gain counts against that."""
    if np.isnan(means[-2:]).any() or means[-1] > np.nanmin(means):
        return False
    return bool(means[-2] - means[-1] > max(_LEAST_FALL * means[-1], 1e-12 * np.nanmax(means)))


def _falls_to_the_end(means: np.ndarray, size: int) -> bool:
    if np.isnan(means[-1]) or means[-1] > np.nanmin(means):
        return False
    # On separable data the score falls for ever, but never below zero.
    hoped_for = min(np.nanmax(means[-size:]) - means[-1], means[-1])
    worst = np.nanmax(means)
    return bool(hoped_for > max(_LEAST_GAIN * (worst - means[-1]), 1e-6 * worst))


def _join(first: CrossValidation, second: CrossValidation) -> CrossValidation:
    strengths, scores, status = map(np.hstack, zip(first[:3], second[:3], strict=True))
    return choose(strengths, scores, status, first._held_out, first._least)
