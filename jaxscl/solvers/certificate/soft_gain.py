"""The gain that hides where the curvature is far below D, as it is along nearly equal columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Count, Flag, Scalar
from jaxscl.backend.loops import repeat_while
from jaxscl.backend.sums import anywhere, either, totals
from jaxscl.linalg.cg import Product, Search, with_inverse
from jaxscl.oracles.predictor import Predictor
from jaxscl.prox.separable import as_separable
from jaxscl.prox.user import is_users
from jaxscl.solvers.certificate.measurement import Check, Measurement
from jaxscl.solvers.residual import default_tol, least_share, promised_gap

_SOFT_SHARE = 1e-3  # `tol` allows for conditioning, so a gain that was measured counts for less
_CANCELS = 1e6  # xᵀDx over the scale, beyond which large terms must be cancelling in f
_TELLING = 200  # times the error: a short search that gains so much becomes a long one
_SHORT_SEARCH, _LONG_SEARCH = 3, 120  # steps
_LONG_SOLVE = 1_000  # steps, beside which a long search costs little


_Carry = tuple[Search, jax.Array, jax.Array, jax.Array]  # with its gain, its step, and its budget


class Hidden(NamedTuple):
    gain: Scalar
    error: jax.Array  # the residual's, with that gain
    least_error: jax.Array  # the same with no margin beyond the promise
    num_products: Count = 0
    step: jax.Array | None = None  # that the search found
    is_telling: Flag = False  # whether that gains far more than D shows


def hidden_gain(measured: Measurement, check: Check) -> Hidden:
    (loss, penalty), sizes, tol = measured.problem, measured.sizes, check.tol
    if is_users(penalty):  # which may have no derivative
        return without_search(measured)
    share, error = least_share(measured.steps.dtype), sizes.error
    if (flat := _flat_gain(measured)) is not None:  # which falls only as fast as the residual
        error = jnp.maximum(
            error, share * jnp.minimum(tol.value / default_tol(flat.dtype), 1) * flat
        )
    may_be_final = check.is_stuck & (jnp.abs(measured.path.fall) <= sizes.noise) | check.is_last
    is_suspect = either(_is_free(measured), sizes.length > _CANCELS * sizes.scale)
    budget = search_budget(
        measured, check.run.num_steps, sizes.meets(tol.value), may_be_final, is_suspect
    )
    budget = jnp.where(check.is_wanted & (loss.may_be_collinear | is_suspect), budget, 0)
    gain, step = soft_gain(measured, budget, check.rough_hessian)
    # A last certificate has no margin, so it takes the search's added curvature out again.
    (added,) = totals(_softest(measured) * step * step / measured.steps)
    most, gain = gain / jnp.fmax(1 - added / gain, 0.01), gain - sizes.rounding
    least = jnp.maximum(error, share * (most - sizes.rounding))
    is_telling = gain > _TELLING * sizes.error
    descent = step if check.may_descend else None
    return Hidden(most, jnp.maximum(error, _SOFT_SHARE * gain), least, budget, descent, is_telling)


def _is_free(measured: Measurement) -> Flag:
    """Whether no penalty keeps the coefficients of nearly equal columns from growing apart."""
    (loss, penalty), sizes = measured.problem, measured.sizes
    if not isinstance(loss.predictor, Predictor):
        return False
    is_free = jnp.abs(sizes.objective - measured.point.value) < sizes.scale / 2
    if (g := as_separable(penalty)) is None or g.l2 is None:
        return is_free
    # Even a small ridge bounds the conditioning to what `tol` allows for.
    is_soft = g.curvature() * measured.steps < least_share(measured.steps.dtype)
    return is_free & anywhere(loss.predictor.split(is_soft)[0])


def without_search(measured: Measurement) -> Hidden:
    """Where large terms cancel in f, only a search could tell what is left, so all may be."""
    loss, sizes = measured.problem.loss, measured.sizes
    way = measured.point.x - measured.path.start.x
    curvature = loss.along(measured.point, measured.hessian, way).curvature
    (length,) = totals(measured.estimate.entries * way * way)
    # Terms have cancelled to about half of the digits, and are far larger than F.
    cancels = sizes.eps**0.55 * length > jnp.maximum(curvature, 100 * sizes.scale)
    error = jnp.where(cancels, jnp.maximum(sizes.error, sizes.scale), sizes.error)
    return Hidden(0, error, error)


def _softest(measured: Measurement) -> float:
    """This much of D is added, lest rounding errors in a singular direction pass for a gain."""
    return 0.1 * (measured.sizes.eps / default_tol(measured.steps.dtype)) ** 2


def search_budget(
    measured: Measurement,
    num_steps: jax.Array,
    looks_converged: jax.Array,
    may_be_final: jax.Array,
    is_suspect: Flag,
) -> jax.Array:
    """A long search follows signs of a gain, or ends a solve that has no margin left."""
    sizes, path = measured.sizes, measured.path
    # F changed far less along the path than D would have it.
    is_soft = jnp.abs(path.fall) + sizes.noise < _SOFT_SHARE * path.length
    # Even a short search may cost a thirtieth of the solve.
    usual = jnp.where(is_soft | is_suspect, _LONG_SEARCH, _SHORT_SEARCH + (num_steps >> 5))
    return jnp.where(
        may_be_final | (num_steps > _LONG_SOLVE), _LONG_SEARCH, jnp.where(looks_converged, usual, 0)
    )


def _on_the_face(
    measured: Measurement, added: jax.Array, rough: jax.Array | None, is_long: jax.Array
) -> tuple[Product, Product, jax.Array]:
    """Where the penalty is smooth: F's Hessian plus `added`, a preconditioner, and F's slope."""
    penalty, steps = measured.problem.penalty, measured.steps
    if (separable := as_separable(penalty)) is None:
        # The prox's Jacobian is 1 along the face, less where that curves, and 0 across it.
        v = measured.point.x - steps * measured.point.grad
        jacobian = jax.linearize(lambda v: penalty.prox(v, steps), v)[1]

        def product(d: jax.Array) -> jax.Array:
            free = jacobian(d)
            return (d - free + jacobian(steps * measured.hessian(free))) / steps + added * d

        # The gradient mapping is the same slope, but rounding loses it in a large x.
        slope = measured.point.grad + jax.grad(penalty.value)(measured.target.x)
        return product, lambda r: steps * r, jacobian(steps * slope) / steps
    x = measured.target.x
    slope = jnp.where(x == 0, 0.0, measured.slope)  # a kink that is one step away ends the gain
    is_free = separable.is_free(x, slope)
    ridge = added if separable.l2 is None else added + separable.curvature()
    rough = None if rough is None else rough + jnp.diag(ridge)
    inverse = with_inverse(lambda r: steps * r, rough, is_free, is_long)
    return lambda d: jnp.where(is_free, measured.hessian(d) + ridge * d, 0.0), inverse, slope


def soft_gain(
    measured: Measurement, budget: jax.Array, rough_hessian: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """What `budget` steps of conjugate gradients gain on the free coordinates, and their sum."""
    steps, telling = measured.steps, _TELLING * measured.sizes.error
    softest, sizes = _softest(measured), measured.sizes
    # After a stall the error is mostly rounding, so a gain that is not telling may still count.
    slight = jnp.minimum(telling, sizes.rounding + promised_gap(steps.dtype) * sizes.scale)
    is_long = budget == _LONG_SEARCH
    product, inverse, slope = _on_the_face(measured, softest / steps, rough_hessian, is_long)

    def advance(carry: _Carry) -> _Carry:
        search, old_gain, d, num_left = carry
        search, step_size = search.advanced(product, inverse)
        is_gain = (num_left > 0) & (step_size > 0)
        gain = jnp.where(is_gain, old_gain + step_size * search.error, old_gain)
        has_found = (old_gain <= telling) & (gain > telling)
        num_left = jnp.where(has_found, _LONG_SEARCH, num_left - 1)
        # No more than the residual over the least curvature is left to gain.
        num_left = jnp.where(is_gain & (search.error > softest * slight), num_left, 0)
        return search, gain, d - jnp.where(is_gain, step_size * search.direction, 0), num_left

    first = Search.of(slope), jnp.zeros((), steps.dtype), jnp.zeros_like(slope), budget
    _, gain, d, _ = repeat_while(lambda carry: carry[3] > 0, advance, first)
    return gain, d


def _flat_gain(measured: Measurement) -> jax.Array | None:
    """With L1 on wide data, a slope may meet no curvature, and gain until a coordinate is zero.

    That matters only in float64, whose promised gap is below its `tol`.
    """
    x, g = measured.point.x, as_separable(measured.problem.penalty)
    predictor = measured.problem.loss.predictor
    is_wide = isinstance(predictor, Predictor) and np.less(*predictor.design.shape)
    if not is_wide or g is None or g.l1 is None or x.dtype != jnp.float64:
        return None
    # What the slopes gain on the way to zero, less what their own rounding would.
    (gain,) = totals(jnp.where(g.l1 > 0, jnp.abs(measured.slope * x), 0))
    return gain / 2 - 10 * measured.sizes.eps * measured.sizes.length
