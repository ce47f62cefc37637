"""The largest strength that is of any use."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl import prox
from jaxscl._types import LossLike, PyTree, Scalar
from jaxscl.backend.precision import full_precision
from jaxscl.backend.programs import run_compiled
from jaxscl.backend.ranges import extreme
from jaxscl.capture.tracing import Hoisted
from jaxscl.linalg.bisection import least_where
from jaxscl.linalg.trees import cast_floats, flat_dtype, ravel, unraveller
from jaxscl.losses.base import Loss, as_loss
from jaxscl.losses.structured import with_structure
from jaxscl.oracles.outer import off_zero
from jaxscl.prox.base import Penalty
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.orthogonal import Rotated
from jaxscl.prox.separable import Separable
from jaxscl.solvers.api import prox_newton
from jaxscl.solvers.posing import gradient_at
from jaxscl.solvers.residual import tight_tol
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.solve import checked_start, report
from jaxscl.tuning.largest_at_kinks import lambda_max_at_kinks
from jaxscl.tuning.paths import laid_out, penalty_family


def lambda_max(
    loss: LossLike, penalty: Callable[..., PyTree] = prox.l1, x0: PyTree = None
) -> jax.Array:
    """The least strength at which the penalised coefficients are all zero.

    Where a box excludes zero, they are at its nearer bound instead. What the penalty leaves free,
    such as an intercept, is fitted first. The result is inf if some coefficient shrinks but never
    gets there, as under ridge, and NaN if that fit fails. It is differentiable.

    Args:
        loss: f, as for `minimize`.
        penalty: A function from a strength to a penalty.
        x0: A point of the variable's shape, inside the loss's domain if zero is not. A built-in
            loss does not need it.

    >>> print(f"{jaxscl.lambda_max(jaxscl.losses.squared([[1.0], [1.0]], [1, 3])):.3f}")
    2.000
    """
    loss = as_loss(loss)
    x0 = checked_start(loss, x0)
    family = penalty_family(penalty, np.ones(1, flat_dtype(x0)), loss, x0)
    if not laid_out(family).is_exact:
        raise ValueError(
            "`penalty` has no exact prox, so the strength at which all is zero cannot be found. "
            "Start a grid from `lambda_max` of its L1 or group term alone."
        )
    if not loss._has_kinks() and any(
        map(_is_rotated, jax.tree.leaves(laid_out(family), _is_rotated))
    ):
        return _in_coefficients(loss._fit(x0), family, x0)
    if loss._has_kinks() and not all(isinstance(p, Separable) for p in laid_out(family).parts):
        raise ValueError(
            "With `quantile` or `hinge`, `penalty` must be of `l1`, `ridge` and `box`."
        )
    fitted = with_structure(loss._fit(x0), x0, family)
    find = lambda_max_at_kinks if loss._has_kinks() else _lambda_max
    strength, null_fit = run_compiled(find, fitted, family, x0)
    report(null_fit, loss, stacklevel=3)
    return strength


def _is_rotated(part: object) -> bool:
    return isinstance(part, Rotated)


def _in_coefficients(loss: Loss, family: Hoisted, x0: PyTree) -> jax.Array:
    """`lambda_max` in the coefficients of an orthogonal transform, where the zeros are."""
    whole = family(jnp.ones((), flat_dtype(x0)))
    rotated = [part for part in whole.parts if _is_rotated(part)]
    if not rotated or not all(part.is_square for part in rotated):
        raise ValueError(
            "`penalty` adds to an orthogonal transform, or holds only a part of one. Start a grid "
            "from `lambda_max` of a penalty on the whole transform alone."
        )

    def of_coefficients(u: jax.Array) -> jax.Array:
        blocks = [part.restore(a) if _is_rotated(part) else a for part, a in whole.blocks(u)]
        return loss(unraveller(x0)(jnp.concatenate(blocks)))

    def penalty(strength: Scalar) -> FlatPenalty:
        parts = family(jnp.asarray(strength, flat_dtype(x0))).parts
        return FlatPenalty(tuple(p.inner if _is_rotated(p) else p for p in parts), whole.sizes)

    start = [part.map(a) if _is_rotated(part) else a for part, a in whole.blocks(ravel(x0))]
    return lambda_max(Loss(of_coefficients, convex=loss.convex), penalty, jnp.concatenate(start))


def _lambda_max(loss: Loss, family: Hoisted, x0: PyTree) -> tuple[jax.Array, Solution]:
    dtype = flat_dtype(x0)
    info = jnp.finfo(dtype)
    tiny, huge = jnp.asarray(extreme(dtype, 1)), jnp.asarray(extreme(dtype, -0.5))

    def penalty(strength: jax.Array) -> FlatPenalty:
        # Anything less is flushed to zero, which an infinite weight would turn into NaN.
        return cast_floats(family(jnp.maximum(strength, tiny)).convex(), dtype)

    strongest, is_pinned = _pin_to_bounds(penalty(jnp.ones_like(huge)), penalty(huge))
    with full_precision():
        start = _better_start(loss, strongest, x0)
        null_fit = prox_newton(loss, strongest, start, tol=tight_tol(dtype))
        x, grad = ravel(null_fit.x), gradient_at(loss, strongest, null_fit.x)

    # The step is long enough that the gradient keeps its digits beside a bound.
    bound, pull = (jnp.abs(jnp.where(is_pinned, a, 0)).max() for a in (x, grad))
    length = jax.lax.stop_gradient(jnp.clip(bound / jnp.where(pull > 0, pull, 1), 1, huge**0.5))
    pulled = x - length * grad

    def step(strength: jax.Array) -> jax.Array:
        return penalty(strength).prox(pulled, jnp.full_like(x, length))

    limit = strongest.prox(pulled, jnp.full_like(x, length))
    is_held = is_pinned | (limit == 0)
    rounding = 64 * info.eps * jnp.maximum(jnp.abs(pulled), jnp.abs(limit))
    only_shrinks = ~is_held & (jnp.abs(step(tiny) - limit) > rounding)

    def escape(strength: jax.Array) -> jax.Array:
        """How far a proximal gradient step from the null fit moves the held coordinates."""
        return jnp.sum(jnp.where(is_held, jnp.abs(step(strength) - limit), 0))

    least = least_where(lambda strength: jax.lax.stop_gradient(escape(strength)) == 0, huge, dtype)
    exists = is_held.any() & ~only_shrinks.any() & (least < huge)

    # Just below that strength, `escape` is linear. One Newton step carries its root's derivative.
    below = least * (1 - info.eps**0.5)
    distance, slope = jax.jvp(escape, (below,), (jnp.ones_like(below),))
    slope = jax.lax.stop_gradient(jnp.where(slope < 0, slope, -jnp.inf))
    least = jnp.where(least > tiny, least - (distance - jax.lax.stop_gradient(distance)) / slope, 0)
    return jnp.where(null_fit.converged, jnp.where(exists, least, jnp.inf), jnp.nan), null_fit


def _better_start(loss: Loss, strongest: FlatPenalty, x0: PyTree) -> PyTree:
    """Zero, or what the penalty leaves of `x0` if the loss is lower there."""
    loss, strongest, x0 = jax.lax.stop_gradient((loss, strongest, x0))
    given = ravel(x0)
    starts = [strongest.prox(a, jnp.ones_like(a)) for a in (jnp.zeros_like(given), given)]
    at_zero, at_given = (loss(unraveller(x0)(off_zero(a, is_uneven=True))) for a in starts)
    is_better = (at_given < at_zero) | ~jnp.isfinite(at_zero)
    return unraveller(x0)(jnp.where(is_better, starts[1], starts[0]))


def _pin_to_bounds(weak: FlatPenalty, strong: FlatPenalty) -> tuple[FlatPenalty, jax.Array]:
    """`strong` with a constraint for each huge term that a box keeps off zero, and where those are.

    Such a term would drown the loss in rounding errors.
    """

    def pin(weak: Separable, strong: Penalty, size: int) -> tuple[Penalty, jax.Array]:
        is_pinned = jnp.zeros(size, bool)
        if not isinstance(strong, Separable) or strong.lower is None:
            return strong, is_pinned
        terms, lower, upper = (strong.l1, strong.l2), strong.lower, strong.upper
        grows = jax.tree.leaves(jax.tree.map(jnp.greater, terms, (weak.l1, weak.l2)))
        is_pinned = functools.reduce(jnp.logical_or, grows, is_pinned)
        is_pinned &= ((lower > 0) | (upper < 0)) & (lower <= upper)
        nearest = jnp.where(lower > 0, lower, upper)
        l1, l2 = jax.tree.map(lambda term: jnp.where(is_pinned, 0, term), terms)
        lower, upper = (jnp.where(is_pinned, nearest, bound) for bound in (lower, upper))
        return Separable(l1, l2, lower, upper), is_pinned

    parts, masks = zip(*map(pin, weak.parts, strong.parts, strong.sizes), strict=True)
    return FlatPenalty(parts, strong.sizes), jnp.concatenate(masks)
