"""Cross-validation of a penalty's strength."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data, LossLike, PyTree, Scalar
from jaxscl.backend.programs import run_compiled
from jaxscl.capture.tracing import Hoisted
from jaxscl.linalg.trees import flat_dtype
from jaxscl.losses.base import as_loss
from jaxscl.losses.linear import LinearModel
from jaxscl.prox.layout import has_free_intercept
from jaxscl.solvers.api import minimize
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.solve import checked_start, padding_allowed, report
from jaxscl.solvers.statuses import Status
from jaxscl.tuning.folds import fold_counts
from jaxscl.tuning.paths import (
    Method,
    as_start,
    checked_strengths,
    in_batches,
    laid_out,
    penalty_family,
    split_options,
    walk,
)
from jaxscl.tuning.rows import Rows, at_each, rows_of
from jaxscl.tuning.scoring import Score, apply_score, padded, rows_to_score

_MANY_FOLDS = 16  # from which the fit to all rows is a better start than a fold's own last
_BATCH_ENTRIES = 2**18  # folds times rows, for each strength of a batch


class _Fields(NamedTuple):
    strengths: jax.Array
    scores: jax.Array
    status: jax.Array
    best_strength: jax.Array
    one_se_strength: jax.Array


class CrossValidation(_Fields):
    """The result of `cross_validate`. A strength that failed on any fold is never chosen.

    Attributes:
        strengths: As given.
        scores: The held-out mean loss or `score`, of shape (folds, strengths). NaN where a solve
            failed, and for a fold with no weight to train or test on, which counts for nothing.
        status: The `Status` of each solve, of the same shape.
        best_strength: The strength with the least mean score. NaN if every one failed.
        one_se_strength: The largest whose mean score is within a standard error of that one's.
    """

    # These are leaves of the pytree but no items of the tuple, which users unpack into five.
    _held_out: Array | None = None  # the weight that each fold holds out, or None for equal ones
    _least: Array | None = None  # each fold's score under the saturated model, or None for zeros

    @property
    def mean_score(self) -> jax.Array:
        """Over the folds, each counted by the weight that it holds out."""
        return self._average(self.scores)

    @property
    def standard_error(self) -> jax.Array:
        """Of `mean_score`, from the folds' deviances. Zero for a single split.

        So a term in the targets alone, such as Poisson's y log y − y, adds nothing to it.
        """
        weights, excess = self._weights(), self.scores
        if self._least is not None and self._least.shape == self.scores.shape[:-1]:
            excess = excess - self._least[..., None]
        deviations = self._counted(excess) - self._average(excess)[..., None, :]
        count = (weights > 0).sum(axis=-2).astype(weights.dtype)
        return (self._average(deviations**2) / (count - 1).clip(min=1)) ** 0.5

    def _weights(self) -> Array:
        if self._held_out is None or self._held_out.shape != self.scores.shape[:-1]:
            return np.ones((*self.scores.shape[:-1], 1), self.scores.dtype)
        return self._held_out[..., None]

    def _counted(self, values: Array) -> Array:
        # NumPy's arrays stay with NumPy, where float64 does not depend on JAX's settings.
        weights = self._weights()
        is_numpy = isinstance(values, np.ndarray) and isinstance(weights, np.ndarray)
        return (np if is_numpy else jnp).where(weights > 0, values, 0)

    def _average(self, values: Array) -> Any:
        weights = self._weights()
        return (self._counted(values) * weights).sum(axis=-2) / weights.sum(axis=-2)

    def _replace(self, **changes: Any) -> "CrossValidation":  # type: ignore[override]
        return _unflatten(None, (*super()._replace(**changes), self._held_out, self._least))

    __replace__ = _replace  # type: ignore[assignment]


def _flatten(result: CrossValidation) -> tuple[list[tuple[object, PyTree]], None]:
    names = (*result._fields, "_held_out", "_least")
    return [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names], None


def _unflatten(_: None, children: Any) -> CrossValidation:
    result = CrossValidation(*children[:5])
    result._held_out, result._least = (*children[5:], None)[:2]  # an older export has no `_least`
    return result


jax.tree_util.register_pytree_with_keys(CrossValidation, _flatten, _unflatten)


@jax.jit
def choose(
    strengths: Array, scores: Array, status: Array, held_out: Array, least: Array | None = None
) -> CrossValidation:
    """The result for these scores, from folds that hold out these weights."""
    result = _unflatten(None, (strengths, scores, status, None, None, held_out, least))
    means = jnp.where(jnp.isnan(result.mean_score), jnp.inf, result.mean_score)

    def largest_within(limit: jax.Array) -> jax.Array:
        return jnp.nanmax(jnp.where((means <= limit) & (means < jnp.inf), strengths, jnp.nan))

    return result._replace(
        best_strength=largest_within(means.min()),
        one_se_strength=largest_within(means.min() + result.standard_error[means.argmin()]),
    )


def among_folds(count: int, parts: list[tuple[list[int], CrossValidation]]) -> CrossValidation:
    """One result from those of some of `count` folds. The others count for nothing."""
    strengths = parts[0][1].strengths
    scores = np.full((count, len(strengths)), np.nan)
    status, (held_out, least) = np.full(scores.shape, Status.INVALID.value), np.zeros((2, count))
    for folds, part in parts:
        scores[folds], status[folds], held_out[folds] = part.scores, part.status, part._held_out
        least[folds] = 0 if part._least is None else part._least
    return choose(strengths, scores, status, held_out, least)


def cross_validate(
    loss: LossLike,
    penalty: Callable[..., PyTree],
    strengths: Data,
    x0: PyTree = None,
    *,
    folds: Data = 5,
    score: Score | None = None,
    solver: Callable[..., Solution] = minimize,
    progress: bool = False,
    **options: object,
) -> CrossValidation:
    """Scores each strength by the mean loss on held-out rows, or by a `score` of your own.

    A fold is a set of row weights, so the data is held once and the folds are one sweep. Many
    folds, as in leave-one-out, start from the fit to all rows.

    Args:
        loss: A linear model from `jaxscl.losses`, or your own sum over the rows of a matrix.
        penalty: A function from a strength to a penalty, such as `jaxscl.prox.l1`.
        strengths: A vector, in any order.
        x0: The start for the largest strength. A built-in loss needs none.
        folds: A count, whose folds take the rows in turn (class by class for a built-in
            classifier, and for `cox` with small strata whole and the events spread); or
            (train, test) pairs of row indices or masks; or a scikit-learn splitter.
        score: A function `score(z, y)` of a fold's held-out predictor and targets, where lower is
            better. It returns one number, or one for each row, whose weighted mean is then taken.
            z includes the intercept and the offset. The default is the loss itself.
        solver: The solver to use.
        progress: Whether to show a progress bar on stderr.
        **options: The solver's keywords, such as `tol`.

    >>> loss = jaxscl.losses.squared([[1.0], [2.0], [3.0], [4.0]], [1, 2, 3, 4])
    >>> print(jaxscl.cross_validate(loss, jaxscl.prox.l1, [2.0, 0.5], folds=2).best_strength)
    0.5
    """
    loss = as_loss(loss)
    x0 = checked_start(loss, x0)
    rows, dtype = rows_of(loss, x0), flat_dtype(x0)
    strengths = checked_strengths(strengths, dtype)
    family = penalty_family(penalty, strengths, loss, x0)
    tol, method = split_options(solver, options, progress, (rows, x0))
    counts = fold_counts(rows, folds, dtype)
    tests = None if score is None else rows_to_score(score, loss, counts)
    inputs = rows, family, strengths, x0, counts, tol, tests and padded(tests)
    with padding_allowed(options.get("history", False)):
        result, solutions = run_compiled(_cross_validate, *inputs, method=method)
    report(solutions, loss, stacklevel=3)
    if score is None or tests is None:
        return result
    predictions, status, held_out = result
    scores = apply_score(score, rows.loss, tests, predictions, status == Status.CONVERGED.value)
    return choose(strengths, scores, status, held_out)


def _cross_validate(
    rows: Rows,
    penalty: Hoisted,
    strengths: jax.Array,
    x0: PyTree,
    weights: jax.Array,
    tol: Scalar | None,
    tests: jax.Array | None,
    method: Method,
) -> tuple[Any, Solution]:
    """Given the rows of the `tests`, it leaves the scores to its caller and predicts those."""
    solve, bar = method.bind(tol), method.bar("cross-validation", len(weights) * len(strengths))
    if isinstance(rows.loss, LinearModel) and has_free_intercept(penalty(strengths[0]), x0):
        # Far from the origin, rounding the intercept would move every prediction.
        rows = Rows(rows.loss._centred())
    score, starts = rows.scorer(x0), None
    along_path = functools.partial(
        walk, solve, penalty=penalty, strengths=strengths, x0=x0, batch_size=method.batch_size
    )
    # Without convexity, a start that has seen the held-out rows would choose the solution.
    if len(weights) >= _MANY_FOLDS and rows.loss.convex and laid_out(penalty).is_convex:
        whole = jax.lax.stop_gradient(along_path(rows.loss))
        starts = jax.vmap(as_start, (0, 0, None))(whole.x, whole.status, x0)

    def score_fold(fold: jax.Array, first: jax.Array, last: jax.Array) -> tuple[PyTree, ...]:
        """One of the batch of folds from `first` to `last`."""

        def show(done: jax.Array, strength: jax.Array) -> None:
            assert bar
            bar.count(first * len(strengths) + (last + 1 - first) * done, strength)

        row_weights = jnp.ones_like(weights[0, 0]) if rows.weights is None else rows.weights
        parts = weights[fold] * row_weights[None]
        is_empty = (parts.sum(axis=1) == 0).any()
        # An empty fold runs on all rows and is discarded, so that no 0 / 0 reaches a gradient.
        train, test = jnp.where(is_empty, row_weights[None], parts)
        solutions = along_path(rows.to_train(train), show=show if bar else None, starts=starts)
        if tests is None:
            scores, least = score(train, test, solutions.x)
            scores = jnp.where(solutions.converged & ~is_empty, scores, jnp.nan)
        else:
            scores = at_each(lambda x: rows.loss.predictions(x, tests[fold]), solutions.x)
            least = None
        status = jnp.where(is_empty, Status.INVALID.value, solutions.status)
        to_report = jnp.where(is_empty, Status.CONVERGED.value, solutions.status)
        solutions = dataclasses.replace(solutions, x=None, status=to_report)
        return scores, status, jnp.where(is_empty, 0, parts[1].sum()), least, solutions

    def score_batch(folds: jax.Array) -> PyTree:
        if len(folds) == 1:  # this compiles a smaller program
            return jax.tree.map(lambda a: a[None], score_fold(folds[0], folds[0], folds[0]))
        return jax.vmap(score_fold, (0, None, None))(folds, folds[0], folds[-1])

    batches = in_batches(len(weights), _folds_at_once(len(weights), rows.count, method.batch_size))
    results = jax.lax.map(score_batch, batches)
    *outcome, solutions = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2)[: len(weights)], results)
    return choose(strengths, *outcome) if tests is None else outcome[:3], solutions


def _folds_at_once(num_folds: int, num_rows: int, num_strengths: int) -> int:
    """Even batches of bounded size. A CPU, which takes one strength at a time, needs many folds."""
    if num_strengths == 1 and num_folds < _MANY_FOLDS:
        return 1
    most = max(_BATCH_ENTRIES * num_strengths // num_rows, _MANY_FOLDS)
    return math.ceil(num_folds / math.ceil(num_folds / most))
