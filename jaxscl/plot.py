"""Pictures of solves, with matplotlib. Each draws on `ax`, or a new one, and returns it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxscl._optional import import_optional
from jaxscl.data.checks import require_shape
from jaxscl.linalg.trees import LinearParams
from jaxscl.solvers.solution import Solution
from jaxscl.tuning.validation import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cross_validation", "path"]


def _axes(ax: "Axes | None", **labels: str) -> "Axes":
    if ax is None:
        ax = import_optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(**labels)
    return ax


def _strength_axes(
    ax: "Axes | None", strengths: ArrayLike, ylabel: str
) -> tuple["Axes", np.ndarray]:
    scale = "log" if np.min(strengths) > 0 else "linear"
    return _axes(ax, xlabel="strength", ylabel=ylabel, xscale=scale), np.argsort(strengths)


def convergence(solution: Solution, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The residual at each step of a solve made with `history=True`; for a batch, of each member.

    >>> solution = jaxscl.prox_gradient(jnp.cosh, None, 1.0, history=True, max_steps=50)
    >>> ax = jaxscl.plot.convergence(solution, label="gradient")
    """
    if solution.history is None:
        raise ValueError("`solution` has no history. Solve with `history=True`.")
    ax = _axes(ax, xlabel="step", ylabel="residual", yscale="log")
    rows = np.asarray(solution.history.residual).reshape(np.size(solution.residual), -1)
    ends = np.ravel(np.asarray(solution.num_steps)), np.ravel(np.asarray(solution.residual))
    for row, count, last in zip(rows, *ends, strict=True):
        ax.plot(np.append(row[:count], last), **style)
    return ax


def path(
    solution: Solution,
    strengths: ArrayLike,
    *,
    names: Iterable[object] | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Each coefficient that is ever nonzero, against the strength, for a path or a sweep.

    `names`, such as a frame's columns, go into a legend as they are.

    >>> loss, strengths = jaxscl.losses.squared([[1.0], [1.0]], [1, 3]), [0.5, 3.0, 1.0]
    >>> ax = jaxscl.plot.path(jaxscl.path(loss, jaxscl.prox.l1, strengths), strengths)
    """
    strengths = np.asarray(strengths)
    if strengths.ndim != 1 or np.shape(solution.status) != strengths.shape:
        raise ValueError(
            f"`strengths` has shape {strengths.shape}, but `solution` is a batch of shape "
            f"{np.shape(solution.status)}. Pass the strengths that it was solved for."
        )
    ax, order = _strength_axes(ax, strengths, "coefficient")
    x = solution.x.coef if isinstance(solution.x, LinearParams) else solution.x
    coef = np.hstack([np.reshape(leaf, (len(order), -1)) for leaf in jax.tree.leaves(x)])
    coef = np.where(np.asarray(solution.converged)[:, None], coef, np.nan)  # a failure is a gap
    is_drawn = np.nan_to_num(coef).any(axis=0)
    lines = ax.plot(strengths[order], coef[order][:, is_drawn], **style)
    if names is not None:
        labels = np.array(list(map(str, names)))
        require_shape("names", labels, is_drawn.shape, "a name for each coefficient")
        # Matplotlib would hide a label that begins with "_", and typeset one with "$" as maths.
        texts = ax.legend(lines, [" "] * len(lines)).get_texts()
        for text, label in zip(texts, labels[is_drawn], strict=True):
            text.set(text=label, parse_math=False)
    return ax


def cross_validation(result: CrossValidation, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The mean held-out loss with its standard error, and the two strengths that it suggests.

    >>> loss = jaxscl.losses.squared([[1.0], [2.0], [3.0], [4.0]], [1, 2, 3, 4])
    >>> result = jaxscl.cross_validate(loss, jaxscl.prox.l1, [2.0, 0.5], folds=2)
    >>> ax = jaxscl.plot.cross_validation(result)
    """
    ax, order = _strength_axes(ax, np.asarray(result.strengths), "held-out loss")
    curve = (
        np.asarray(a)[order] for a in (result.strengths, result.mean_score, result.standard_error)
    )
    ax.errorbar(*curve, **{"marker": "o", "markersize": 3, "capsize": 2, **style})
    ax.axvline(float(result.best_strength), color="grey", label="best")
    ax.axvline(float(result.one_se_strength), color="grey", ls="--", label="one standard error")
    ax.legend()
    return ax
