"""Cross-validation of a linear model's strength."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import is_traced
from jaxscl._progress import Bar
from jaxscl._tracing import Hoisted
from jaxscl.losses.linear import LinearModel
from jaxscl.solvers.api import minimize
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.solve import as_count, padding_allowed, report
from jaxscl.tuning.paths import checked_strengths, penalty_family, split_options, walk


class CrossValidation(NamedTuple):
    """The result of `cross_validate`. A strength that failed on any fold is never chosen.

    Attributes:
        strengths: As given.
        scores: The held-out mean loss, of shape (folds, strengths). NaN where a solve failed.
        status: The `Status` of each solve, of the same shape.
        best_strength: The strength with the least mean score. NaN if every one failed.
        one_se_strength: The largest whose mean score is within a standard error of that one's.
    """

    strengths: jax.Array
    scores: jax.Array
    status: jax.Array
    best_strength: jax.Array
    one_se_strength: jax.Array

    @property
    def mean_score(self) -> jax.Array:
        return self.scores.mean(axis=0)

    @property
    def standard_error(self) -> jax.Array:
        """Of `mean_score`. Zero for a single split."""
        return self.scores.std(axis=0) / max(len(self.scores) - 1, 1) ** 0.5


def cross_validate(
    loss: Any,
    penalty: Callable[[Any], Any],
    strengths: Any,
    *,
    folds: Any = 5,
    solver: Callable[..., Solution] = minimize,
    progress: bool = False,
    **options: Any,
) -> CrossValidation:
    """Scores each strength by the mean loss on held-out rows.

    A fold is a set of row weights, so the data is held once and everything compiles once.

    Args:
        loss: A linear model from `jaxscl.losses`.
        penalty: A function from a strength to a penalty, such as `jaxscl.prox.l1`.
        strengths: A vector, in any order.
        folds: A count, whose folds take the rows in turn (class by class for a classifier); or
            (train, test) pairs of row indices or masks; or a scikit-learn splitter.
        solver: The solver to use.
        progress: Whether to show a progress bar on stderr.
        **options: The solver's keywords, such as `tol`.

    >>> loss = jaxscl.losses.squared([[1.0], [2.0], [3.0], [4.0]], [1, 2, 3, 4])
    >>> print(jaxscl.cross_validate(loss, jaxscl.prox.l1, [2.0, 0.5], folds=2).best_strength)
    0.5
    """
    if not isinstance(loss, LinearModel):
        raise TypeError(
            "`loss` must be a linear model from `jaxscl.losses`, whose rows can be held out. For "
            "your own row loss, use `jaxscl.losses.linear_model`."
        )
    strengths = checked_strengths(strengths, loss.design.dtype)
    family, (tol, static) = (
        penalty_family(penalty, strengths, loss._zeros()),
        split_options(options),
    )
    inputs = loss, family, strengths, _fold_weights(loss, folds), tol
    program = _compiled(jax.tree.structure(inputs), solver, static, progress)
    with padding_allowed(options.get("history", False)):
        result, solutions = program(*inputs)
    report(solutions, loss, stacklevel=3)
    return result


def _fold_weights(loss: LinearModel, folds: Any) -> np.ndarray:
    """How often each row is in each fold's training and test set: shape (folds, 2, rows)."""
    rows = np.arange(len(loss.y))
    if hasattr(folds, "split") and not isinstance(folds, str):
        folds = folds.split(rows[:, None], np.asarray(loss.y))
    elif isinstance(folds, str) or not hasattr(folds, "__iter__"):
        folds = _dealt(loss, as_count("folds", folds, least=2))
    try:
        splits = [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in folds]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"`folds` must be a count, or (train, test) pairs of indices into the {len(rows)} "
            f"rows: {error}."
        ) from None
    if not splits or not all(len(part) for split in splits for part in split):
        raise ValueError("`folds` needs at least one split, each with training and test rows.")
    counts = [[np.bincount(part, minlength=len(rows)) for part in split] for split in splits]
    return np.array(counts, loss.design.dtype)


def _dealt(loss: LinearModel, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    if is_traced((loss.y, loss.weights)):
        raise TypeError("`folds` cannot be dealt from traced targets or weights. Pass the splits.")
    rows = np.arange(len(loss.y))
    rows = rows if loss.weights is None else rows[np.asarray(loss.weights) > 0]
    labels = np.asarray(loss.y)[rows] if loss.family.has_classes else np.zeros(len(rows))
    return deal(rows, labels, count)


def deal(rows: np.ndarray, labels: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Splits that deal out `rows` in turn, class by class."""
    names, sizes = np.unique(labels, return_counts=True)
    if count > sizes.min():
        scarce = f"class {names[sizes.argmin()]} has" if len(names) > 1 else "there are"
        raise ValueError(
            f"{count} `folds` are asked for, but {scarce} only {sizes.min()} rows. Use fewer."
        )
    rows, fold = rows[np.argsort(labels, kind="stable")], np.arange(len(rows)) % count
    return [(rows[fold != index], rows[fold == index]) for index in range(count)]


@functools.lru_cache(maxsize=16)
def _compiled(structure: Any, solver: Any, options: Any, progress: bool) -> Callable[..., Any]:
    def jaxscl_cross_validate(
        loss: LinearModel, penalty: Hoisted, strengths: Any, weights: jax.Array, tol: Any
    ) -> tuple[CrossValidation, Solution]:
        solve = functools.partial(solver, tol=tol, **dict(options))
        total = len(weights) * len(strengths)
        bar = Bar("cross-validation", "solve", "strength", total) if progress else None

        def on_rows(counts: jax.Array) -> LinearModel:
            part = copy.copy(loss)
            part.weights = counts if loss.weights is None else counts * loss.weights
            return part

        def score_fold(fold: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Solution]:
            index, (train, test) = fold[0], map(on_rows, fold[1])
            solutions = walk(
                solve, train, penalty, strengths, loss._zeros(), bar, index * len(strengths)
            )
            scores = jnp.where(solutions.converged, jax.lax.map(test, solutions.x), jnp.nan)
            return scores, dataclasses.replace(solutions, x=None)

        scores, solutions = jax.lax.map(score_fold, (jnp.arange(len(weights)), weights))
        return _choose(CrossValidation(strengths, scores, solutions.status, tol, tol)), solutions

    return jax.jit(jaxscl_cross_validate)


def _choose(result: CrossValidation) -> CrossValidation:
    means = jnp.where(jnp.isnan(result.mean_score), jnp.inf, result.mean_score)

    def largest_within(limit: jax.Array) -> jax.Array:
        return jnp.nanmax(
            jnp.where((means <= limit) & (means < jnp.inf), result.strengths, jnp.nan)
        )

    return result._replace(
        best_strength=largest_within(means.min()),
        one_se_strength=largest_within(means.min() + result.standard_error[means.argmin()]),
    )
