"""The nuclear norm, and the cone of positive semidefinite matrices.

Singular vectors have no derivative where singular values repeat, though the prox and the norm do.
So each is differentiated through a model in a fixed basis, which is right to second order.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxscl._types import Numbers, PyTree, Scalar
from jaxscl.linalg.complex import real_parts
from jaxscl.linalg.diagonal import diagonal_entries
from jaxscl.linalg.trees import static
from jaxscl.prox._shared import as_size, as_unit, is_bad_size, norm, rounding, shape_of_array
from jaxscl.prox.base import Constraint, Penalty
from jaxscl.prox.operator import Operator


class Nuclear(Penalty):
    strength: Numbers
    shape: tuple[int, ...] = static(default=())

    def _fit(self, like: PyTree) -> "Nuclear":
        shape = shape_of_array(like)
        if shape is None or len(shape) != 2:
            raise ValueError(
                "`nuclear` needs a variable that is one matrix, but it has shape "
                f"{jax.tree.map(np.shape, like)}. Reshape it, or use a pytree of penalties."
            )
        return Nuclear(self.strength, shape)

    def _fit_complex(self, like: PyTree) -> Operator:
        rows, columns = self._fit(real_parts(like)).shape
        return ComplexNuclear(self.strength, (2 * rows, 2 * columns))

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        matrix, cut = v.reshape(self.shape), step * self.strength
        is_wide = self.shape[0] < self.shape[1]
        return (_shrink(matrix.T, cut).T if is_wide else _shrink(matrix, cut)).ravel()

    def _value(self, x: jax.Array) -> jax.Array:
        return _norm(x.reshape(self.shape)) * self.strength

    def _has_cheap_value(self) -> bool:
        return False

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.strength)


class ComplexNuclear(Nuclear):
    """The real [[A, −B], [B, A]], of this `shape`, has each singular value of A + iB twice."""

    def _embedded(self, x: jax.Array) -> jax.Array:
        real, imag = x.reshape(2, self.shape[0] // 2, -1)
        return jnp.block([[real, -imag], [imag, real]]).ravel()

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        shrunk = Nuclear._prox(self, self._embedded(v), step).reshape(self.shape)
        return shrunk[:, : self.shape[1] // 2].ravel()

    def _value(self, x: jax.Array) -> jax.Array:
        return Nuclear._value(self, self._embedded(x)) / 2


class Semidefinite(Constraint):
    """Scaling rows and columns alike keeps the cone, so its steps may be any tᵢ·tⱼ."""

    _takes_array_step = True

    def _fit(self, like: PyTree) -> "Semidefinite":
        shape = shape_of_array(like)
        if shape is None or len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                "`psd` needs a variable that is one square matrix, but it has shape "
                f"{jax.tree.map(np.shape, like)}. Reshape it, or use a pytree of penalties."
            )
        return self

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        roots = jnp.sqrt(diagonal_entries(_square(stop_gradient(step))))
        roots = jnp.sqrt(jnp.where(roots < roots.max(), roots / roots.max(), 1))
        units = jnp.outer(roots, roots)
        matrix = _square(v) / units
        nearest = _positive_part((matrix + matrix.T) / 2)
        return (units * (nearest + nearest.T) / 2).ravel()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        """A metric of that form is left as it is."""
        weights = jnp.maximum(_square(diagonal), _square(diagonal).T)
        factors = weights.max(axis=1) / jnp.sqrt(weights.max())
        factors *= jnp.sqrt((weights / factors[:, None] / factors[None]).max(axis=1))
        return jnp.nan_to_num(jnp.outer(factors, factors)).ravel()  # a row of zeros has no factor

    def _contains(self, x: jax.Array) -> jax.Array:
        return norm(self._prox(x, jnp.ones_like(x)) - x) <= rounding(x) * norm(x)


def _square(flat: jax.Array) -> jax.Array:
    return flat.reshape(math.isqrt(len(flat)), -1)


def _differentiated_as(model: Callable[..., jax.Array]) -> Callable[..., Callable[..., jax.Array]]:
    def decorate(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        precise = jax.default_matmul_precision("highest")
        wrapped = jax.custom_jvp(precise(function))
        wrapped.defjvp(lambda at, along: (wrapped(*at), jax.jvp(precise(model), at, along)[1]))
        return wrapped

    return decorate


def _change(a: jax.Array) -> jax.Array:
    """Zero, with the derivatives of a."""
    return a - stop_gradient(a)


def _svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    # LAPACK may never return from infinite input.
    finite = jnp.isfinite(matrix)
    u, s, vt = jnp.linalg.svd(stop_gradient(jnp.where(finite, matrix, 0)), full_matrices=False)
    return u, jnp.where(finite.all(), s, jnp.nan), vt


def _shrink_model(matrix: jax.Array, cut: jax.Array) -> jax.Array:
    """The prox of a tall A is A·H, where H = I − cut·N and N = 1 / max(√(AᵀA), cut).

    With the slack S = I − (AN)ᵀ(AN), N solves HS + SH = 0. In the basis of singular vectors that
    equation's Jacobian is diagonal, and each Newton step makes one more derivative right.
    """
    u, s, vt = _svd(matrix)
    unit, eps = as_unit(jnp.maximum(s[0], cut)), jnp.finfo(s.dtype).eps
    s, cut = s / unit, cut / unit
    fixed_cut = stop_gradient(cut)
    s = jnp.where(fixed_cut < eps, jnp.maximum(s, 2 * eps), s)  # such a cut removes nothing
    a = u * s[None, :] + _change(matrix) / unit @ vt.T
    inverse = 1 / jnp.maximum(s, fixed_cut)
    kept = jnp.maximum(s - fixed_cut, 0) * inverse
    slack = jnp.where(kept > 0, 0, jnp.maximum(1 - (s * inverse) ** 2, eps))

    def pairs(values: jax.Array) -> jax.Array:
        return values[:, None] + values[None, :]

    jacobian = fixed_cut * pairs(slack) + pairs(kept) * pairs(s**2 * inverse)
    n = jnp.diag(inverse)
    for _ in range(2):
        an = a @ n
        product = (jnp.diag(kept) - _change(cut * n)) @ (jnp.diag(slack) - _change(an.T @ an))
        n += (product + product.T) / jacobian
    return unit * (a @ (jnp.diag(kept) - _change(cut * n)) @ vt)


@_differentiated_as(_shrink_model)
def _shrink(matrix: jax.Array, cut: jax.Array) -> jax.Array:
    u, s, vt = _svd(matrix)
    # A cut that is lost in rounding leaves the entries as they are, zeros included.
    is_lost = s[0] - cut == s[0]
    return jnp.where(is_lost, matrix, (u * jnp.maximum(s - cut, 0)[None, :]) @ vt)


def _norm_model(matrix: jax.Array) -> jax.Array:
    """The norm's Taylor series among matrices of this rank, without its constant."""
    u, s, vt = _svd(matrix)
    is_kept = s > rounding(s) * s[0]
    u, vt = jnp.where(is_kept[None, :], u, 0), jnp.where(is_kept[:, None], vt, 0)
    s, change = jnp.where(is_kept, s, 1), _change(matrix)
    inside = u.T @ change @ vt.T
    left, right = change @ vt.T - u @ inside, u.T @ change - inside @ vt
    turning = jnp.sum((inside - inside.T) ** 2 / (s[:, None] + s[None, :])) / 4
    leaving = jnp.sum((jnp.sum(left**2, axis=0) + jnp.sum(right**2, axis=1)) / s) / 2
    return jnp.trace(inside) + turning + leaving


@_differentiated_as(_norm_model)
def _norm(matrix: jax.Array) -> jax.Array:
    finite = jnp.isfinite(matrix)
    values = jnp.linalg.svd(jnp.where(finite, matrix, 0), compute_uv=False)
    return jnp.where(finite.all(), values.sum(), jnp.nan)


def _positive_model(symmetric: jax.Array) -> jax.Array:
    """Once they are all lifted above zero, the eigenvalues are singular values."""
    lift = 2 * as_unit(norm(symmetric.ravel()))
    return _shrink_model(symmetric + lift * jnp.eye(len(symmetric), dtype=lift.dtype), lift)


@_differentiated_as(_positive_model)
def _positive_part(symmetric: jax.Array) -> jax.Array:
    finite = jnp.isfinite(symmetric)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, symmetric, 0), symmetrize_input=False)
    clipped = (vectors * jnp.maximum(values, 0)[None]) @ vectors.T
    return jnp.where(finite.all(), jnp.where(values[0] >= 0, symmetric, clipped), jnp.nan)


def psd() -> Penalty:
    """The constraint that a square matrix is symmetric, with no eigenvalue below zero.

    >>> print(jaxscl.prox.psd().prox(jnp.array([[1.0, 3.0], [3.0, 1.0]])).round(3))
    [[2. 2.]
     [2. 2.]]
    """
    return Semidefinite()


def nuclear(strength: Scalar) -> Penalty:
    """strength·Σ σᵢ(x), the sum of a matrix's singular values, which favours low rank.

    >>> print(jaxscl.prox.nuclear(0.5)(jnp.array([[3.0, 0.0], [0.0, -1.0]])).round(3))
    2.0
    """
    return Nuclear(as_size("strength", strength))
