"""The gain that hides where the curvature is far below D, as it is along nearly equal columns."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Product, Search
from jaxscl.linalg.loops import repeat_while
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import as_separable
from jaxscl.prox.user import FittedCustom, FittedProjection
from jaxscl.solvers.certificate.site import Site
from jaxscl.solvers.residual import default_tol

SOFT_SHARE = 1e-3  # `tol` allows for conditioning, so a gain that was measured counts for less
_CANCELS = 1e6  # xᵀDx over the scale, beyond which large terms must be cancelling in f
_TELLING = 200  # times the error: a short search that gains so much becomes a long one
_SHORT_SEARCH, _LONG_SEARCH = 3, 120  # steps


def search_budget(
    site: Site, num_steps: jax.Array, looks_converged: jax.Array, may_be_final: jax.Array
) -> jax.Array:
    """A long search follows signs of a gain, or ends a solve that has no margin left."""
    sizes, path = site.sizes, site.path
    # F changed far less along the path than D would have it.
    is_soft = jnp.abs(path.fall) + sizes.noise < SOFT_SHARE * path.length
    has_signs = is_soft | (sizes.length > _CANCELS * sizes.scale)
    usual = jnp.where(has_signs, _LONG_SEARCH, _SHORT_SEARCH + (num_steps >> 5))
    return jnp.where(may_be_final, _LONG_SEARCH, jnp.where(looks_converged, usual, 0))


def can_search(penalty: FlatPenalty) -> bool:
    """Held multipliers do not show their constraints, and a user's prox may have no derivative."""

    def is_users(node: Any) -> bool:
        return isinstance(node, FittedCustom | FittedProjection)

    return penalty.is_exact and not any(map(is_users, jax.tree.leaves(penalty, is_users)))


def _on_the_face(site: Site, added: jax.Array) -> tuple[Product, jax.Array]:
    """The Hessian of F plus the diagonal `added`, and its slope, where the penalty is smooth."""
    penalty, steps = site.problem.penalty, site.steps
    if (separable := as_separable(penalty)) is None:
        # The prox's Jacobian is 1 along the face, less where that curves, and 0 across it.
        v = site.point.x - steps * site.point.grad
        jacobian = jax.linearize(lambda v: penalty.prox(v, steps), v)[1]

        def product(d: jax.Array) -> jax.Array:
            free = jacobian(d)
            return (d - free) / steps + jacobian(site.hessian(free)) + added * d

        # The gradient mapping is the same slope, but rounding loses it in a large x.
        return product, jacobian(site.point.grad + jax.grad(penalty.value)(site.target.x))
    x = site.target.x
    slope = jnp.where(x == 0, 0.0, site.slope)  # a kink that is one step away ends the gain
    is_free = separable.is_free(x, slope)
    ridge = added if separable.l2 is None else added + separable.curvature()
    return lambda d: jnp.where(is_free, site.hessian(d) + ridge * d, 0.0), slope


def soft_gain(site: Site, budget: jax.Array) -> jax.Array:
    """What `budget` steps of conjugate gradients gain on the free coordinates."""
    steps, telling = site.steps, _TELLING * site.sizes.error
    # This much curvature is added, lest rounding errors in a singular direction pass for a gain.
    softest = 0.1 * (site.sizes.eps / default_tol(steps.dtype)) ** 2
    product, slope = _on_the_face(site, softest / steps)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        search, old_gain, num_left = carry
        search, step_size = search.advanced(product, lambda r: steps * r)
        is_gain = (num_left > 0) & (step_size > 0)
        gain = jnp.where(is_gain, old_gain + step_size * search.error, old_gain)
        has_found = (old_gain <= telling) & (gain > telling)
        num_left = jnp.where(has_found, _LONG_SEARCH, num_left - 1)
        # No more than the residual over the least curvature is left to gain.
        return search, gain, jnp.where(is_gain & (search.error > softest * telling), num_left, 0)

    first = Search.of(slope), jnp.zeros((), steps.dtype), budget
    return repeat_while(lambda carry: carry[2] > 0, advance, first)[1]
