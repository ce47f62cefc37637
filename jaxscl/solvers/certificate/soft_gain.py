"""The gain that hides where the curvature is far below D, as it is along nearly equal columns."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Search
from jaxscl.linalg.loops import repeat_while
from jaxscl.prox.separable import Separable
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


def soft_gain(site: Site, penalty: Separable, budget: jax.Array) -> jax.Array:
    """What `budget` steps of conjugate gradients gain on the free coordinates."""
    x, steps = site.target.x, site.steps
    slope = jnp.where(x == 0, 0.0, site.slope)  # a kink that is one step away ends the gain
    is_free = penalty.is_free(x, slope)
    # This much curvature is added, lest rounding errors in a singular direction pass for a gain.
    softest = 0.1 * (site.sizes.eps / default_tol(x.dtype)) ** 2
    ridge = softest / steps if penalty.l2 is None else softest / steps + penalty.curvature()
    telling = _TELLING * site.sizes.error

    def product(d: jax.Array) -> jax.Array:
        return jnp.where(is_free, site.hessian(d) + ridge * d, 0.0)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        search, old_gain, num_left = carry
        search, step_size = search.advanced(product, lambda r: steps * r)
        is_gain = (num_left > 0) & (step_size > 0)
        gain = jnp.where(is_gain, old_gain + step_size * search.error, old_gain)
        has_found = (old_gain <= telling) & (gain > telling)
        num_left = jnp.where(has_found, _LONG_SEARCH, num_left - 1)
        # No more than the residual over the least curvature is left to gain.
        return search, gain, jnp.where(is_gain & (search.error > softest * telling), num_left, 0)

    first = Search.of(slope), jnp.zeros((), x.dtype), budget
    return repeat_while(lambda carry: carry[2] > 0, advance, first)[1]
