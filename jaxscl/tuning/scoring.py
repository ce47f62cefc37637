"""A score of the user's own, on the rows that each fold holds out."""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxscl._types import Array
from jaxscl.backend.devices import is_traced
from jaxscl.losses.base import Loss
from jaxscl.losses.classification import Multinomial
from jaxscl.losses.linear import LinearModel

Score = Callable[..., ArrayLike]


def rows_to_score(score: Score, loss: Loss, counts: np.ndarray) -> list[np.ndarray]:
    """The rows that each fold holds out, but for those that are seen to have no weight."""
    if not callable(score):
        raise TypeError(
            f"`score` must be a function score(z, y), but it is {score!r}. For the mean absolute "
            "error, pass `lambda z, y: abs(z - y).mean()`."
        )
    if not isinstance(loss, LinearModel):
        raise TypeError(
            "`score` needs a loss that knows its targets. Use a linear model from `jaxscl.losses`, "
            "such as `linear_model(row_loss, X, y)`."
        )
    is_used = loss.weights is None or is_traced(loss.weights) or np.asarray(loss.weights) > 0
    return [np.repeat(np.arange(len(test)), test.astype(int) * is_used) for _, test in counts]


def padded(tests: list[np.ndarray]) -> np.ndarray:
    longest = max(map(len, tests))
    return np.array([np.pad(rows, (0, longest - len(rows))) for rows in tests], np.int32)


def apply_score(
    score: Score, loss: LinearModel, tests: list[np.ndarray], predictions: Array, is_solved: Array
) -> Array:
    """The scores, folds by strengths. Outside a transformation, `score` gets NumPy's arrays."""
    inputs = predictions, is_solved, loss.y if loss.targets is None else loss.targets, loss.weights
    xp: ModuleType = jnp if is_traced(inputs) else np
    predictions, is_solved, targets, weights = jax.tree.map(xp.asarray, inputs)
    targets = targets.astype(np.int32) if isinstance(loss.family, Multinomial) else targets

    def of_fold(rows: np.ndarray, predictions: Array, is_solved: Array) -> Array:
        def mean_score(z: Array) -> Array:
            values = xp.asarray(score(z[: len(rows)], targets[rows]), z.dtype)
            if values.shape not in ((), rows.shape):
                raise ValueError(
                    f"`score` must return one number, or one for each of the {len(rows)} held-out "
                    f"rows, but it returned shape {values.shape}. Sum it over its other axes."
                )
            shares = None if weights is None or not values.ndim else weights[rows].astype(z.dtype)
            return xp.average(values, weights=shares)

        if xp is jnp and len(rows):
            return jnp.where(is_solved, jax.vmap(mean_score)(predictions), jnp.nan)
        pairs = zip(predictions, is_solved, strict=True)
        scores = [mean_score(z) if len(rows) and flag else np.nan for z, flag in pairs]
        return np.array(scores, predictions.dtype)

    return xp.stack(list(map(of_fold, tests, predictions, is_solved)))
