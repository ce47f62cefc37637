"""A warm-started sequence of solves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import as_numbers, is_traced, require_nonnegative
from jaxscl._tracing import Hoisted, hoist
from jaxscl.linalg.trees import flat_dtype, ravel, select, shapes_of
from jaxscl.losses.base import Loss, as_loss
from jaxscl.prox.base import lay_out
from jaxscl.solvers.api import minimize
from jaxscl.solvers.solution import Solution, Status
from jaxscl.solvers.solve import checked_start, report


def path(
    loss: Any,
    penalty: Callable[[Any], Any],
    strengths: Any,
    x0: Any = None,
    *,
    solver: Callable[..., Solution] = minimize,
    **options: Any,
) -> Solution:
    """Solves for each strength, from the largest down, starting each from the one before.

    Args:
        loss: f, as for `minimize`.
        penalty: A function from a strength to a penalty, such as `jaxscl.prox.l1`.
        strengths: A vector, in any order.
        x0: The start for the largest strength.
        solver: The solver to use.
        **options: The solver's keywords, such as `tol`.

    Returns:
        A `Solution` with a leading axis, in the order given. It is differentiable, and one
        compiled program serves all strengths.

    >>> loss = jaxscl.losses.squared([[1.0], [1.0]], [1, 3])
    >>> print(jaxscl.path(loss, jaxscl.prox.l1, [0.5, 3.0, 1.0]).x.round(3).ravel())
    [1.5 0.  1. ]
    """
    loss = as_loss(loss)
    x0 = checked_start(loss, x0)
    strengths = checked_strengths(strengths, flat_dtype(x0))
    tol = options.pop("tol", None)
    if tol is not None:
        require_nonnegative("tol", tol)
    inputs = loss._fit(x0), penalty_family(penalty, strengths, x0), strengths, x0, tol
    solution = _compiled(jax.tree.structure(inputs), solver, tuple(options.items()))(*inputs)
    report(solution, loss, stacklevel=3)
    return solution


def checked_strengths(strengths: Any, dtype: Any) -> Any:
    strengths = as_numbers("strengths", strengths)
    if strengths.ndim != 1 or not strengths.size:
        raise ValueError(
            f"`strengths` must be a vector with at least one entry, but it has shape "
            f"{strengths.shape}. For weights, let `penalty` multiply them by the strength."
        )
    return strengths.astype(dtype)


def penalty_family(penalty: Callable[[Any], Any], strengths: Any, like: Any) -> Hoisted:
    """The map from a strength to the fitted penalty, as a pytree."""
    if not callable(penalty) or hasattr(penalty, "prox"):
        raise TypeError(
            "`penalty` must map a strength to a penalty. Pass `jaxscl.prox.l1` itself, or a "
            "function such as `lambda s: jaxscl.prox.elastic_net(s, 0.5)`."
        )
    if not is_traced(strengths):  # so that the penalty's own checks see the extremes
        for strength in (np.min(np.asarray(strengths)), np.max(np.asarray(strengths))):
            penalty(strength.item())
    example, like = jax.ShapeDtypeStruct((), strengths.dtype), shapes_of(like)
    return hoist(lambda strength: lay_out(penalty(strength), like), example, owner=penalty)[0]


@functools.lru_cache(maxsize=16)
def _compiled(structure: Any, solver: Any, options: Any) -> Callable[..., Solution]:
    def jaxscl_path(loss: Loss, penalty: Hoisted, strengths: Any, x0: Any, tol: Any) -> Solution:
        def solve(start: Any, strength: jax.Array) -> tuple[Any, Solution]:
            solution = solver(loss, penalty(strength), start, tol=tol, **dict(options))
            is_usable = jnp.isfinite(ravel(solution.x)).all() & (solution.status <= Status.STALLED)
            return jax.lax.stop_gradient(select(is_usable, solution.x, start)), solution

        order = jnp.argsort(-jax.lax.stop_gradient(strengths))
        start = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), x0)
        _, solutions = jax.lax.scan(solve, jax.lax.stop_gradient(start), strengths[order])
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], solutions)

    return jax.jit(jaxscl_path)
