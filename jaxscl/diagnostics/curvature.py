"""Diagnostics from a loss's second and third derivatives."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from jaxscl._types import LossLike, PyTree
from jaxscl.backend.batching import select
from jaxscl.backend.meshes import mesh_of, with_automatic_axes
from jaxscl.backend.precision import full_precision
from jaxscl.linalg.diagonal import as_matrix
from jaxscl.linalg.trees import cast_floats, ravel, size_of, unraveller
from jaxscl.losses.base import Loss, as_loss
from jaxscl.losses.linear import LinearModel
from jaxscl.oracles.oracle import Oracle
from jaxscl.prox.layout import lay_out
from jaxscl.solvers.problem import prox_step
from jaxscl.solvers.solve import checked_start

F = TypeVar("F", bound=Callable[..., jax.Array])

_DENSE_UP_TO = 5_000  # coordinates
_NUM_SEARCHES, _SEARCH_STEPS = 16, 60


def _on_any_mesh(diagnose: F) -> F:
    """A linear model is not written for explicit axes, as a user's own function would be."""

    @functools.wraps(diagnose)
    def wrapped(loss: LossLike, *args: PyTree, **keywords: object) -> jax.Array:
        if not isinstance(loss, LinearModel) or mesh_of(loss) is None:
            return diagnose(loss, *args, **keywords)
        # Eagerly, JAX 0.10 can lose the mesh on the way to a scalar, and then fail to replicate it.
        return with_automatic_axes(jax.jit(lambda loss: diagnose(loss, *args, **keywords)), loss)

    return cast(F, wrapped)


def _flatten(loss: Loss, x: PyTree) -> tuple[Oracle, jax.Array]:
    x = checked_start(loss, x, "x")
    fitted, flat, unravel = loss._fit(x), ravel(x), unraveller(x)
    return Oracle.of(lambda v: fitted(unravel(v)).astype(flat.dtype)), flat


def _require_small(x: PyTree, alternative: str) -> None:
    if (size := size_of(x)) > _DENSE_UP_TO:
        raise ValueError(
            f"This diagnostic forms the Hessian and is limited to {_DENSE_UP_TO:,} coordinates, "
            f"but `x` has {size:,}. {alternative}"
        )


def _along(fun: Callable[[jax.Array], jax.Array], u: jax.Array) -> Callable[..., jax.Array]:
    return lambda x: jax.jvp(fun, (x,), (u,))[1]


@_on_any_mesh
def estimate_M_f(loss: LossLike, x: PyTree, key: jax.Array) -> jax.Array:
    """A lower bound on M_f: the largest |φ'''| / (‖u‖ φ'') found along lines at and near x.

    Directions start at random and climb that ratio. A result above the declared M_f proves it too
    small; one below proves nothing, so try a few points.

    >>> loss = lambda x: jnp.exp(3 * x).sum()
    >>> print(f"{jaxscl.diagnostics.estimate_M_f(loss, jnp.zeros(2), jax.random.key(0)):.2f}")
    3.00
    """
    oracle, x = _flatten(as_loss(loss), x)

    def curvature(point: jax.Array, u: jax.Array) -> jax.Array:
        return _along(_along(oracle.value, u), u)(point)

    def search(u: jax.Array, is_moved: jax.Array) -> jax.Array:
        u = u / jnp.linalg.norm(u)
        typical = curvature(x, u)
        # Half of the searches move a little, since φ''' may vanish at x, as a logistic's does at 0.
        distance = jnp.sqrt(jnp.abs(oracle.value(x)) / typical)
        point = x + jnp.where(is_moved & jnp.isfinite(distance), distance, 0) * u

        def ratio(u: jax.Array) -> jax.Array:
            second, third = jax.jvp(lambda point: curvature(point, u), (point,), (u,))
            # A curvature that has all but vanished is mostly rounding error.
            is_sound = second > jnp.finfo(x.dtype).eps ** 0.3 * jnp.abs(typical)
            found = jnp.abs(third) / (jnp.where(is_sound, second, 1) * jnp.linalg.norm(u))
            return jnp.where(is_sound & jnp.isfinite(found), found, 0)

        def climb(
            _: object, state: tuple[tuple[jax.Array, ...], jax.Array]
        ) -> tuple[tuple[jax.Array, ...], jax.Array]:
            (u, best, slope), angle = state
            trial = u + angle * jnp.nan_to_num(slope / jnp.linalg.norm(slope))
            trial /= jnp.linalg.norm(trial)
            found, found_slope = jax.value_and_grad(ratio)(trial)
            kept = select(found > best, (trial, found, found_slope), (u, best, slope))
            return kept, jnp.where(found > best, jnp.minimum(1.5 * angle, 1), angle / 3)

        start = (u, -jnp.ones_like(typical), jnp.zeros_like(u)), jnp.full_like(typical, 0.5)
        return jax.lax.fori_loop(0, _SEARCH_STEPS, climb, start)[0][1]

    with full_precision():
        directions = jax.random.normal(key, (_NUM_SEARCHES, x.size), x.dtype)
        return jax.vmap(search)(directions, jnp.arange(_NUM_SEARCHES) % 2 == 1).max()


@_on_any_mesh
def existence_certificate(loss: LossLike, prox: PyTree, x: PyTree) -> jax.Array:
    """True if Lemma 1 of the paper proves that f + g has one minimiser. False proves nothing.

    The lemma asks that M_f ‖∇f + v‖* < √σ at some point, where v ∈ ∂g, ‖·‖* is the norm of the
    inverse Hessian and σ > 0 is the Hessian's least eigenvalue. The point is one short proximal
    gradient step from x, which supplies v. So x should be near the solution.

    >>> loss = jaxscl.Loss(lambda x: jnp.exp(x) - 2 * x, M_f=1.0)
    >>> print(jaxscl.diagnostics.existence_certificate(loss, None, 0.7))
    True
    """
    loss = as_loss(loss)
    if (M_f := loss.M_f) is None:
        raise ValueError("`loss` has no M_f, on which the lemma rests. Declare it with `Loss`.")
    _require_small(x, "Solve the problem instead, and see whether it ends UNBOUNDED.")
    oracle, flat = _flatten(loss, x)
    penalty = cast_floats(lay_out(prox, x, loss._is_by_class()), flat.dtype)
    eps = jnp.finfo(flat.dtype).eps
    with full_precision():
        point, hessian = oracle.at(flat)
        steps = jnp.full_like(flat, 1 / jnp.trace(as_matrix(hessian, flat)))
        target = prox_step(penalty, flat, point.grad, steps)
        point, hessian = oracle.at(target.x)
        eigenvalues, vectors = jnp.linalg.eigh(as_matrix(hessian, flat))
        slope = (point.grad + target.subgradient) @ vectors
    # Rounding must not decide: exp(x), which has no minimiser, meets the bound with equality.
    eigenvalues -= 8 * eps * flat.size**0.5 * eigenvalues[-1]
    is_definite = eigenvalues[0] > 0
    eigenvalues = jnp.where(is_definite, eigenvalues, 1)
    noise = eps * jnp.linalg.norm(flat / steps)
    dual_norm = jnp.sqrt(jnp.sum((jnp.abs(slope) + noise) ** 2 / eigenvalues))
    holds = jnp.asarray(M_f, flat.dtype) * dual_norm < (1 - eps**0.5) * jnp.sqrt(eigenvalues[0])
    return is_definite & holds & ~loss._is_invalid() & ~penalty.is_invalid()


@_on_any_mesh
def restricted_condition_number(loss: LossLike, x: PyTree, iterates: PyTree = None) -> jax.Array:
    """The condition number of the Hessian H at a solution x, in the directions that matter.

    Without `iterates`, those are the nonzero coordinates of x, and the result is exact. With
    `iterates`, a pytree like x with a leading axis, it is the estimate of the paper's section 4.2:
    the largest ‖H(x − xₖ)‖ / ‖x − xₖ‖ over the least. The paper prints these ratios squared, which
    would square the result. With no direction at all the result is 1.

    >>> loss = jaxscl.losses.quadratic(jnp.diag(jnp.array([1.0, 3.0, 100.0])))
    >>> x = jnp.array([1.0, 1.0, 0.0])
    >>> print(f"{jaxscl.diagnostics.restricted_condition_number(loss, x):.2f}")
    3.00
    """
    if iterates is None:
        _require_small(x, "Pass `iterates`, which needs only products with it.")
    oracle, flat = _flatten(as_loss(loss), x)
    with full_precision():
        hessian = oracle.at(flat)[1]
        if iterates is None:
            matrix, is_free = as_matrix(hessian, flat), flat != 0
            # A diagonal entry lies between the extreme eigenvalues, so it pads harmlessly.
            filler = jnp.where(is_free.any(), jnp.diag(matrix)[jnp.argmax(is_free)], 1)
            padding = filler * jnp.eye(flat.size, dtype=flat.dtype)
            restricted = jnp.where(is_free[:, None] & is_free[None], matrix, padding)
            eigenvalues = jnp.linalg.eigvalsh(restricted)
            return jnp.where(eigenvalues[0] <= 0, jnp.inf, eigenvalues[-1] / eigenvalues[0])
        found = jax.tree.map(lambda leaf: jnp.shape(leaf)[1:], iterates)
        if found != jax.tree.map(jnp.shape, x):
            raise ValueError(
                f"`iterates` holds points of shape {found}, but `x` has shape "
                f"{jax.tree.map(jnp.shape, x)}. Stack points like `x` along a leading axis."
            )
        errors = flat[None] - jax.vmap(ravel)(iterates).astype(flat.dtype)
        lengths = jnp.linalg.norm(errors, axis=1)
        gains = jnp.linalg.norm(jax.vmap(hessian)(errors), axis=1) / jnp.where(
            lengths > 0, lengths, 1
        )
    ratio = gains.max() / jnp.where(lengths > 0, gains, jnp.inf).min()
    return jnp.where(jnp.all(lengths == 0), 1, ratio)
