"""The largest strength that is of any use."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl import prox
from jaxscl._tracing import Hoisted, full_precision
from jaxscl.linalg.bisection import least_where
from jaxscl.linalg.trees import cast_floats, flat_dtype, ravel
from jaxscl.losses.base import Loss, as_loss
from jaxscl.solvers.api import prox_newton
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.solve import checked_start, report
from jaxscl.solvers.stopping import tight_tol
from jaxscl.tuning.paths import penalty_family


def lambda_max(loss: Any, penalty: Callable[[Any], Any] = prox.l1, x0: Any = None) -> jax.Array:
    """The least strength at which the penalised coefficients are all zero.

    What the penalty leaves free, such as an intercept, is fitted first. The result is inf for a
    penalty that never gives zeros, such as ridge, and NaN if that fit fails. It is differentiable.

    Args:
        loss: f, as for `minimize`.
        penalty: A function from a strength to a penalty.
        x0: Any point of the variable's shape. A built-in loss does not need it.

    >>> print(f"{jaxscl.lambda_max(jaxscl.losses.squared([[1.0], [1.0]], [1, 3])):.3f}")
    2.000
    """
    loss = as_loss(loss)
    x0 = checked_start(loss, x0)
    family = penalty_family(penalty, np.ones(1, flat_dtype(x0)), x0)
    strength, null_fit = _lambda_max(loss._fit(x0), family, x0)
    report(null_fit, loss, stacklevel=3)
    return strength


@jax.jit
def _lambda_max(loss: Loss, family: Hoisted, x0: Any) -> tuple[jax.Array, Solution]:
    dtype = flat_dtype(x0)
    huge = jnp.asarray(jnp.finfo(dtype).max ** 0.5, dtype)
    zeros = jax.tree.map(jnp.zeros_like, x0)
    null_fit = prox_newton(loss, family(huge), zeros, tol=tight_tol(dtype))
    with full_precision():
        x, grad = ravel(null_fit.x), ravel(jax.grad(loss)(null_fit.x))

    def step(strength: jax.Array, v: jax.Array) -> jax.Array:
        return cast_floats(family(strength), dtype).prox(v, jnp.ones_like(v))

    is_held = step(huge, jnp.cos(jnp.arange(x.size, dtype=dtype))) == 0

    def escape(strength: jax.Array) -> jax.Array:
        """How far a proximal gradient step from the null fit moves the held coordinates."""
        return jnp.sum(jnp.where(is_held, jnp.abs(step(strength, x - grad)), 0))

    least = least_where(lambda strength: jax.lax.stop_gradient(escape(strength)) == 0, huge, dtype)

    # Just below that strength, `escape` is linear. One Newton step carries its root's derivative.
    below = least * (1 - jnp.finfo(dtype).eps ** 0.5)
    distance, slope = jax.jvp(escape, (below,), (jnp.ones_like(below),))
    slope = jax.lax.stop_gradient(jnp.where(slope < 0, slope, -jnp.inf))
    least -= (distance - jax.lax.stop_gradient(distance)) / slope
    least = jnp.where(is_held.any(), least, jnp.inf)
    return jnp.where(null_fit.converged, least, jnp.nan), null_fit
