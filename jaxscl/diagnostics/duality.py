"""A bound on the distance to the optimum, by weak duality.

For f(x) = Σ wᵢ ℓᵢ((Ax)ᵢ + oᵢ) and any θ, F* ≥ Σ wᵢ (θᵢoᵢ − ℓᵢ*(θᵢ)) − g*(−Aᵀ(wθ)). The slopes ℓ'
at x are a good θ, once they are brought to where g* is finite.
"""

from typing import cast

import jax
import jax.numpy as jnp

from jaxscl._types import LossLike, PyTree, Scalar
from jaxscl.backend.meshes import with_automatic_axes
from jaxscl.backend.precision import full_precision
from jaxscl.backend.ranges import extreme
from jaxscl.linalg.bisection import least_where
from jaxscl.linalg.trees import cast_floats, flat_dtype, ravel
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.survival import CoxModel
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.layout import lay_out
from jaxscl.prox.separable import Separable
from jaxscl.solvers.api import prox_newton
from jaxscl.solvers.residual import tight_tol
from jaxscl.solvers.solve import checked_start


def duality_gap(loss: LossLike, prox: PyTree, x: PyTree) -> jax.Array:
    """An upper bound on F(x) − F*, up to rounding, for a linear model.

    It is zero at the solution for L1, group lasso, SLOPE, the nuclear norm, anything with a ridge
    term, and bounded constraint sets. For other penalties it is valid, but may stay large. It
    shrinks like the residual, whereas F(x) − F* shrinks like its square.

    >>> loss, penalty = jaxscl.losses.squared([[1.0], [1.0]], [1, 3]), jaxscl.prox.l1(1.0)
    >>> print(f"{jaxscl.diagnostics.duality_gap(loss, penalty, jnp.zeros(1)):.3f}")  # truly 0.5
    0.625
    """
    if not isinstance(loss, LinearModel) or isinstance(loss, CoxModel) or loss._has_kinks():
        raise TypeError(
            "`loss` must be a linear model from `jaxscl.losses` that is a smooth sum over rows, "
            "since others have no known dual. For your own row loss, use `losses.linear_model`."
        )
    x = checked_start(loss, x, "x")
    penalty = lay_out(prox, x, loss._is_by_class())
    if not (penalty.is_convex and penalty.is_exact):
        raise TypeError("`prox` must be convex with an exact prox. Go by `Solution.residual`.")
    return with_automatic_axes(_gap, loss._fit(x), penalty, x)


@jax.jit
def _gap(model: LinearModel, penalty: FlatPenalty, x: PyTree) -> jax.Array:
    model, penalty = cast_floats((model, penalty), flat_dtype(x))
    flat = ravel(x)
    if (value := penalty.value(flat)) is None:
        raise TypeError("`prox` has no value, so F is unknown. Pass `value=` to `prox.custom`.")
    with full_precision():
        gap = model(x) + value - _lower_bound(model, penalty, x)
    gap = jnp.where(penalty.contains(flat), jnp.maximum(gap, 0), jnp.inf)
    return jnp.where(model._is_invalid() | penalty.is_invalid(), jnp.nan, gap)


def _lower_bound(model: LinearModel, penalty: FlatPenalty, x: PyTree) -> jax.Array:
    flat, huge = ravel(x), extreme(flat_dtype(x), -0.25)

    def prox(v: jax.Array, step: Scalar) -> jax.Array:
        return penalty.prox(v, jnp.full_like(v, step))

    # g* is finite only if the gradient vanishes where g is absent, so fit those coordinates first.
    probe = huge * (2 + jnp.cos(jnp.arange(flat.size, dtype=flat.dtype)))
    is_free = (prox(probe, huge**2) == probe) & (prox(-probe, huge**2) == -probe)
    held = Separable(
        lower=jnp.where(is_free, -jnp.inf, flat), upper=jnp.where(is_free, jnp.inf, flat)
    )
    refit = prox_newton(model, FlatPenalty((held,), (flat.size,)), x, tol=tight_tol(flat.dtype))

    predictor = model._predictor()
    z = model.inputs(predictor(ravel(refit.x)))
    slopes = jax.grad(lambda z: model.family.losses(z, model.y).sum())(z)
    weights = model.row_weights() / model.row_weights().sum()
    pull = jnp.where(is_free, 0, -predictor.transposed(jnp.broadcast_to(weights, z.shape) * slopes))

    def dual(factor: Scalar, maximiser: jax.Array) -> jax.Array:
        rows = -model.family.conjugate(factor * slopes, model.y)
        if model.offset is not None:
            rows += (factor * slopes * model.offset).reshape(-1, len(rows)).sum(axis=0)
        conjugate = factor * pull @ maximiser - cast(jax.Array, penalty.value(maximiser))
        return weights @ jnp.where(weights > 0, rows, 0) - conjugate

    # For a norm, shrink θ until its pull is a subgradient at zero.
    divisor = least_where(
        lambda c: jnp.all(prox(pull / jnp.maximum(c, 1), 1) == 0), huge, flat.dtype
    )
    shrunk = dual(1 / jnp.maximum(divisor, 1), jnp.zeros_like(flat))
    # Otherwise g* is attained where a prox with a huge step settles, if it does.
    near, far = prox(huge * pull, huge), prox(huge**1.5 * pull, huge**1.5)
    settles = jnp.abs(far - near).max() <= jnp.finfo(flat.dtype).eps ** 0.5 * jnp.abs(near).max()
    bounds = jnp.stack([shrunk, dual(1, far)])
    is_valid = jnp.stack([divisor < huge, settles & penalty.contains(far)]) & refit.converged
    return jnp.where(is_valid, bounds, -jnp.inf).max()
