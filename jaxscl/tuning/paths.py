"""A warm-started sequence of solves."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxscl._types import Array, Data, LossLike, PyTree, Scalar
from jaxscl.backend.batching import select
from jaxscl.backend.devices import is_traced
from jaxscl.backend.meshes import mesh_of, with_automatic_axes
from jaxscl.backend.programs import run_compiled
from jaxscl.backend.progress import Bar
from jaxscl.capture.tracing import Hoisted, hoist
from jaxscl.data.checks import as_numbers, require_nonnegative
from jaxscl.linalg.trees import flat_dtype, ravel, shapes_of
from jaxscl.losses.base import Loss, as_loss
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.structured import with_structure
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.layout import lay_out
from jaxscl.solvers.api import minimize
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.solve import as_count, checked_start, in_users_terms, padding_allowed, report
from jaxscl.solvers.statuses import Status

_ACCELERATOR_BATCH = 32


def path(
    loss: LossLike,
    penalty: Callable[..., PyTree],
    strengths: Data,
    x0: PyTree = None,
    *,
    solver: Callable[..., Solution] = minimize,
    batch_size: int | None = None,
    progress: bool = False,
    **options: object,
) -> Solution:
    """Solves for each strength, from the largest down, starting each from the one before.

    Args:
        loss: f, as for `minimize`.
        penalty: A function from a strength to a penalty, such as `jaxscl.prox.l1`.
        strengths: A vector, in any order.
        x0: The start for the largest strength.
        solver: The solver to use.
        batch_size: How many strengths to solve at once, all from the last solution of the batch
            before. The default is 1 on a CPU, and 32 on an accelerator.
        progress: Whether to show a progress bar on stderr.
        **options: The solver's keywords, such as `tol` and `derivative`.

    Returns:
        A `Solution` with a leading axis, in the order given. It is differentiable, and one
        compiled program serves all strengths.

    >>> loss = jaxscl.losses.squared([[1.0], [1.0]], [1, 3])
    >>> print(jaxscl.path(loss, jaxscl.prox.l1, [0.5, 3.0, 1.0]).x.round(3).ravel())
    [1.5 0.  1. ]
    """
    loss = as_loss(loss)
    given, x0 = x0, checked_start(loss, x0)
    strengths = checked_strengths(strengths, flat_dtype(x0))
    fitted, family = loss._fit(x0), penalty_family(penalty, strengths, loss, x0)
    tol, method = split_options(solver, options, progress, (fitted, x0))
    if batch_size is not None:
        method = method._replace(batch_size=as_count("batch_size", batch_size, least=1))
    if options.get("step") != "paper":  # here, so that the matrix is laid out once for all solves
        fitted = with_structure(
            fitted, x0, family, strengths, keeps_order=not laid_out(family).is_exact
        )
    with padding_allowed(options.get("history", False)):
        solution = run_compiled(_path, fitted, family, strengths, x0, tol, method=method)
    report(solution, loss, stacklevel=3)
    return in_users_terms(solution, loss, given)


class Method(NamedTuple):
    """The static choices for a sequence of solves."""

    solver: Callable[..., Solution]
    options: tuple[tuple[str, Hashable], ...]
    shows_progress: bool
    batch_size: int  # of strengths

    def bind(self, tol: Scalar | None) -> Callable[..., Solution]:
        return functools.partial(self.solver, tol=tol, **dict(self.options))

    def bar(self, name: str, total: int) -> Bar | None:
        return Bar(name, "solve", "strength", total) if self.shows_progress else None


def split_options(
    solver: Callable[..., Solution], options: dict[str, Any], progress: bool, data: PyTree
) -> tuple[Scalar | None, Method]:
    """`tol`, which may be traced, and the rest, which suit the device that `data` are on."""
    require_nonnegative("tol", options.get("tol"))
    others = tuple(item for item in options.items() if item[0] != "tol")
    arrays = [a for a in jax.tree.leaves(data) if isinstance(a, jax.Array) and not is_traced(a)]
    platform = next(iter(arrays[0].devices())).platform if arrays else jax.default_backend()
    batch_size = 1 if platform == "cpu" else _ACCELERATOR_BATCH
    return options.get("tol"), Method(solver, others, progress, batch_size)


def checked_strengths(strengths: Data, dtype: DTypeLike) -> Array:
    strengths = as_numbers("strengths", strengths)
    if strengths.ndim != 1 or not strengths.size:
        raise ValueError(
            f"`strengths` must be a vector with at least one entry, but it has shape "
            f"{strengths.shape}. For weights, let `penalty` multiply them by the strength."
        )
    if mesh_of(strengths):  # they are taken in turn, so every device needs them all
        strengths = (
            with_automatic_axes(jnp.asarray, strengths)
            if is_traced(strengths)
            else jax.device_get(strengths)
        )
    return strengths.astype(dtype)


def penalty_family(
    penalty: Callable[..., PyTree], strengths: Array, loss: Loss, like: PyTree
) -> Hoisted:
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
    is_by_class = loss._is_by_class()
    return hoist(lambda s: lay_out(penalty(s), like, is_by_class), example, owner=penalty)[0]


def laid_out(family: Hoisted) -> FlatPenalty:
    """A penalty of the family, without its numbers."""
    return jax.tree.unflatten(family.program.outputs, [0] * family.program.outputs.num_leaves)


def walk(
    solve: Callable[..., Solution],
    loss: Loss,
    penalty: Hoisted,
    strengths: jax.Array,
    x0: PyTree,
    batch_size: int,
    show: Callable[[jax.Array, jax.Array], None] | None = None,
    starts: PyTree = None,
) -> Solution:
    """The solves of a path. `show` is told how many are done, and the last strength.

    Given `starts`, with one for each strength, no solve starts from another.
    """
    count, batch_size = len(strengths), min(batch_size, len(strengths))
    # Any other loss may have a domain, which a start beyond the last solution could leave.
    leads = batch_size == 1 and isinstance(loss, LinearModel) and loss.family.is_proven
    leads = leads and laid_out(penalty).is_convex  # or else solutions jump

    def solve_one(strength: jax.Array, place: jax.Array, start: PyTree) -> Solution:
        start = start if starts is None else jax.tree.map(lambda a: a[place], starts)
        return solve(loss, penalty(strength), start)

    def advance(
        known: tuple[PyTree, PyTree], batch: tuple[jax.Array, ...]
    ) -> tuple[tuple[PyTree, PyTree], Solution]:
        (before, start), (done, strengths, places, ratio) = known, batch
        ahead = jax.tree.map(functools.partial(_ahead, ratio), before, start) if leads else start
        if batch_size == 1:  # this compiles a smaller program
            solutions = jax.tree.map(lambda a: a[None], solve_one(strengths[0], places[0], ahead))
        else:
            solutions = jax.vmap(solve_one, (0, 0, None))(strengths, places, ahead)
        if show:
            show(done, strengths[-1])
        x, status = jax.tree.map(lambda a: a[-1], (solutions.x, solutions.status))
        return jax.lax.stop_gradient((start, as_start(x, status, start))), solutions

    order = jnp.argsort(-jax.lax.stop_gradient(strengths))
    ranks, start = in_batches(count, batch_size), jax.tree.map(_with_strong_type, x0)
    ordered = jnp.asarray(strengths)[order[ranks]]
    batches = jnp.asarray(ranks[:, -1] + 1), ordered, order[ranks], _ratios(ordered[:, 0])
    _, solutions = jax.lax.scan(advance, jax.lax.stop_gradient((start, start)), batches)
    batch, member = jnp.divmod(jnp.argsort(order), batch_size)
    return jax.tree.map(lambda leaf: leaf[batch, member], solutions)


def in_batches(count: int, batch_size: int) -> np.ndarray:
    """The numbers below `count`, in rows of `batch_size`. The last is filled up with repeats."""
    return np.minimum(np.arange(count + -count % batch_size), count - 1).reshape(-1, batch_size)


def as_start(x: PyTree, status: jax.Array, otherwise: PyTree) -> PyTree:
    """The end of a solve, unless that ran away."""
    return select(jnp.isfinite(ravel(x)).all() & (status <= Status.STALLED), x, otherwise)


def _with_strong_type(leaf: ArrayLike) -> jax.Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _ratios(strengths: jax.Array) -> jax.Array:
    """Each fall in the strength over the one before, where that is small enough to go by."""
    finite = jnp.minimum(jax.lax.stop_gradient(strengths), float(np.finfo(np.float32).max))
    falls = -jnp.diff(finite, prepend=finite[:1])
    earlier = jnp.append(falls[:1], falls[:-1])
    return jnp.where(falls < 2 * earlier, falls / jnp.where(earlier > 0, earlier, 1), 0)


def _ahead(ratio: jax.Array, before: jax.Array, last: jax.Array) -> jax.Array:
    """The line through two solutions, on which a coefficient stops at zero."""
    x = last + ratio.astype(last.dtype) * (last - before)
    return jnp.where(jnp.sign(x) == jnp.sign(last), x, 0)


def _path(
    loss: Loss,
    penalty: Hoisted,
    strengths: jax.Array,
    x0: PyTree,
    tol: Scalar | None,
    method: Method,
) -> Solution:
    bar = method.bar("path", len(strengths))
    return walk(
        method.bind(tol),
        loss,
        penalty,
        strengths,
        x0,
        method.batch_size,
        bar.count if bar else None,
    )
