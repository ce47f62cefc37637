"""The covariance of an estimate, from the model or by the sandwich."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data, LossLike, PyTree, Scalar
from jaxscl.backend.devices import is_traced
from jaxscl.backend.meshes import with_automatic_axes
from jaxscl.backend.precision import full_precision
from jaxscl.backend.programs import run_compiled
from jaxscl.data.checks import as_ranks, require_shape
from jaxscl.inference.likelihood import Likelihood, of_function, of_model, row_sums
from jaxscl.linalg.cg import Product
from jaxscl.losses.base import Combined, Fitted, Loss, _scaled, _shifted, as_loss
from jaxscl.losses.linear import LinearModel
from jaxscl.solvers.solution import name_coordinates
from jaxscl.solvers.solve import checked_start

_BATCH_ENTRIES = 2**23  # directions times rows
_MOST_PASSES = 4


class Estimate(NamedTuple):
    covariance: jax.Array
    step: jax.Array  # Newton's, which is next to nothing at the minimiser
    is_collinear: jax.Array  # for each coordinate
    has_scale: jax.Array
    has_freedom: jax.Array


def covariance(
    loss: LossLike, x: PyTree, *, kind: str = "model", clusters: Data = None
) -> jax.Array:
    """The covariance of `x`, the minimiser of `loss` with no penalty, as statsmodels gives it.

    Args:
        loss: A linear model from `jaxscl.losses`, or your own sum or mean over rows.
        x: Its minimiser. The result is over the leaves of `x` in turn, so an intercept comes last.
        kind: "model" inverts the information, and takes your own loss for a negative
            log-likelihood. It estimates the dispersion for least squares, gamma, Tweedie and the
            robust families. "robust" is the sandwich, HC0, which needs no right model.
        clusters: A label for each row. The sandwich then sums the rows of each cluster, with the
            factor G / (G − 1) · (N − 1) / (N − p), whatever `kind` is.

    A `sample_weight` of whole numbers counts as repeated rows. With other weights, or with
    proportions, each row is one observation. Collinear columns raise an error that names them,
    and inside a transformation they give NaN.

    >>> loss = jaxscl.losses.poisson([[1.0], [1.0]], [1, 3])
    >>> print(jaxscl.covariance(loss, jaxscl.minimize(loss).x).round(3))
    [[0.25]]
    """
    return estimate(loss, x, kind, clusters, functools.partial(name_coordinates, x)).covariance


def estimate(
    loss: LossLike, x: PyTree, kind: str, clusters: Data, name: Callable[[np.ndarray], str]
) -> Estimate:
    """`name` gives the text for a mask of coordinates."""
    require_kind(kind)
    loss = as_loss(loss)
    x = checked_start(loss, x, "x")
    fitted, count = _with_rows(loss, x)
    if clusters is not None:
        clusters = as_ranks("clusters", clusters)
        clusters = clusters[:, 0] if clusters.shape == (count, 1) else clusters
        require_shape("clusters", clusters, (count,), "a label for each row")
    is_robust = kind == "robust" or clusters is not None
    found = run_compiled(_covariance, fitted, x, clusters, is_robust=is_robust)
    if is_traced(found):
        return found
    if not found.has_freedom:
        raise ValueError(
            "A covariance needs more observations than coefficients, and any `clusters` must be at "
            "least two. Drop some columns, or add data."
        )
    if (is_collinear := np.asarray(found.is_collinear)).any():
        raise ValueError(
            f"These are collinear in {found.covariance.dtype}, or the loss does not curve upwards "
            f"along them, so they have no standard errors: {name(is_collinear)}. Drop one of them. "
            "A multinomial loss needs `reference_class=True`."
        )
    if not found.has_scale:
        raise ValueError(
            '`kind="model"` needs the sum or the mean of the rows\' negative log-likelihoods, but '
            '`loss` scales its sum by another factor. Remove that, or pass `kind="robust"`.'
        )
    if not np.isfinite(np.asarray(found.covariance)).all():
        raise ValueError("The loss's derivatives are not finite at `x`. Check both for NaN.")
    return found


def require_kind(kind: str) -> None:
    if kind not in ("model", "robust"):
        raise ValueError(f'`kind` must be "model" or "robust", but it is {kind!r}.')


def _with_rows(loss: Loss, x: PyTree) -> tuple[Loss, int]:
    """The fitted loss, and the number of its rows."""
    inner = loss
    while isinstance(inner, Combined) and inner.fun in (_scaled, _shifted):
        inner = inner.args[0]
    loss = inner if isinstance(inner, LinearModel) else loss  # whose family knows its own scale
    if loss._has_kinks():
        raise TypeError("`quantile` and `hinge` have no Hessian. Bootstrap the fit as a sweep.")
    fitted = loss._fit(x)
    if isinstance(fitted, LinearModel):
        return fitted, len(fitted.y)
    assert isinstance(fitted, Fitted)
    rows = row_sums(fitted)
    if rows.obstacle:
        raise TypeError(
            f"`loss` must be a sum over rows, but {rows.obstacle}. Compute an array with each "
            "row's whole term, and return its sum or its mean."
        )
    return fitted, rows.count


def _covariance(loss: Loss, x: PyTree, clusters: Array | None, is_robust: bool) -> Estimate:
    def of(loss: Loss, x: PyTree, clusters: Array | None) -> Estimate:
        is_own = isinstance(loss, Fitted)
        rows = (
            of_function(cast(Fitted, loss), x) if is_own else of_model(cast(LinearModel, loss), x)
        )
        found = _estimate(rows, clusters, is_robust)
        is_bad = found.is_collinear.any() | ~found.has_scale | ~found.has_freedom
        is_bad |= loss._is_invalid()
        return found._replace(covariance=jnp.where(is_bad, jnp.nan, found.covariance))

    with full_precision():
        return with_automatic_axes(of, loss, x, clusters)


def _estimate(rows: Likelihood, clusters: Array | None, is_robust: bool) -> Estimate:
    ones, size = jnp.ones_like(rows.counts), len(rows.point)
    slope = jax.grad(rows.observed if is_robust else rows.expected)

    def in_basis(product: Product, basis: jax.Array) -> jax.Array:
        batch_size = min(max(_BATCH_ENTRIES // len(ones), 1), size)
        return basis @ jax.lax.map(product, basis, batch_size=batch_size).T

    hessian = jax.linearize(lambda point: slope(point, ones), rows.point)[1]
    basis, is_collinear = _whitened(functools.partial(in_basis, hessian), rows.point)
    influence, total = jax.vmap(rows.uncentred)(basis), rows.counts.sum()
    grad, scores = jax.vjp(functools.partial(jax.grad(rows.observed), rows.point), ones)
    step, has_freedom = basis @ grad @ influence, total > size
    if not is_robust:
        influence *= jnp.sqrt(jnp.reshape(rows.dispersion, (1, -1)))
        has_scale = jnp.asarray(rows.has_scale)
        return Estimate(influence.T @ influence, step, is_collinear, has_scale, has_freedom)

    factor: Scalar = 1
    if clusters is not None:
        groups = jnp.unique(clusters, return_inverse=True, size=len(ones))[1]
        count = jnp.sum(jax.ops.segment_sum(rows.counts, groups, len(ones)) > 0, dtype=total.dtype)
        factor = count / jnp.maximum(count - 1, 1) * (total - 1) / jnp.maximum(total - size, 1)
        has_freedom &= count > 1

    def spread(direction: jax.Array) -> jax.Array:
        """Σ ssᵀ·direction, over the scores s of the observations or of the clusters."""
        (by_row,) = scores(direction)
        by_row -= rows.counts / total * by_row.sum()  # a term in x alone is shared by all rows
        if clusters is None:
            by_row = by_row / jnp.maximum(rows.counts, 1)
        else:
            by_row = jax.ops.segment_sum(by_row, groups, len(ones))[groups]
        by_row -= rows.counts / total @ by_row
        return jax.jvp(functools.partial(slope, rows.point), (ones,), (by_row,))[1]

    sandwich = factor * influence.T @ in_basis(spread, basis) @ influence
    return Estimate((sandwich + sandwich.T) / 2, step, is_collinear, jnp.array(True), has_freedom)


def _whitened(
    hessian_in: Callable[[jax.Array], jax.Array], like: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Rows B with B·H·Bᵀ = I, and so H⁻¹ = BᵀB, and the coordinates that are collinear.

    Rounding H squares the columns' condition. Products along a basis that nearly whitens H do
    not, so each pass forms H afresh in the basis of the one before.
    """
    eps = float(jnp.finfo(like.dtype).eps)
    limit = eps**-1.3  # of a variance inflation factor: beyond it, rounding moves an error by 1%

    def inflation(basis: jax.Array, units: jax.Array) -> jax.Array:
        return jnp.sum((basis * units[None]) ** 2, axis=0)

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        basis, units, levels, count = state
        is_open = (inflation(basis, units).max() < limit) & (count < _MOST_PASSES)
        return is_open & (jnp.abs(levels).min() < eps**0.4)

    def refined(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        basis, units, _, count = state
        hessian = hessian_in(basis)
        sizes = jnp.sqrt(jnp.abs(hessian.diagonal()))
        units, sizes = jnp.where(count == 0, sizes, units), jnp.where(sizes > 0, sizes, 1)
        levels, axes = jnp.linalg.eigh(hessian / sizes[None] / sizes[:, None])
        lengths = jnp.sqrt(jnp.maximum(jnp.abs(levels), eps))
        return axes.T @ (basis / sizes[:, None]) / lengths[:, None], units, levels, count + 1

    zeros = jnp.zeros_like(like)
    first: tuple[jax.Array, ...] = jnp.eye(len(like), dtype=like.dtype), zeros, zeros, jnp.int32(0)
    basis, units, levels, _ = jax.lax.while_loop(goes_on, refined, first)
    is_flat = (levels < eps**0.4)[:, None]
    is_flat |= inflation(basis, units).max() > limit
    shares = inflation(jnp.where(is_flat, basis, 0), units)
    is_involved = shares > max(1e-6, eps**0.6) * shares.max()  # beyond the rounding of the axes
    return basis, jnp.where((units == 0).any(), units == 0, is_involved)
