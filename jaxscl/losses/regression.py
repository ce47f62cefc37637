"""Linear models for counts and for real targets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import require, require_shape
from jaxscl._tracing import Hoisted, hoist
from jaxscl.linalg.trees import is_floating, static
from jaxscl.losses.base import Loss, as_constant
from jaxscl.losses.classification import softplus
from jaxscl.losses.linear import Family, LinearModel


def _positive(name: str, value: Any) -> Any:
    require_shape(name, value, (), "one number")
    require(name, value, lambda v: (v > 0) & (v < np.inf), "above zero", "Pass a positive number.")
    return float(value) if isinstance(value, int) else value


class Poisson(Family):
    targets = "zero or more"
    remedy = "Pass counts or rates."

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(z) - y * z

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.log(weights @ y)

    def in_range(self, y: Any) -> Any:
        return y >= 0


def poisson(
    X: Any, y: Any, *, intercept: bool = False, sample_weight: Any = None, offset: Any = None
) -> Loss:
    """Poisson regression: the weighted mean of exp(z) − yz. The arguments are those of `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.poisson([[1.0], [1.0]], [1, 3])).x.round(3))
    [0.693]
    """
    return LinearModel(Poisson(), X, y, intercept, sample_weight, offset)


class Gamma(Poisson):
    targets = "above zero"
    remedy = "Drop the other rows, or use `poisson`, which allows zeros."

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return y * jnp.exp(-z) + z

    def in_range(self, y: Any) -> Any:
        return y > 0


def gamma(
    X: Any, y: Any, *, intercept: bool = False, sample_weight: Any = None, offset: Any = None
) -> Loss:
    """Gamma regression with a log link: the weighted mean of y·exp(−z) + z. See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.gamma([[1.0], [1.0]], [1, 3])).x.round(3))
    [0.693]
    """
    return LinearModel(Gamma(), X, y, intercept, sample_weight, offset)


class NegativeBinomial(Poisson):
    dispersion: Any

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (y + 1 / self.dispersion) * softplus(z + jnp.log(self.dispersion)) - y * z

    def is_invalid(self) -> Any:
        return self.dispersion <= 0


def negative_binomial(
    X: Any,
    y: Any,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    dispersion: Any = 1.0,
) -> Loss:
    """Negative binomial regression: the weighted mean of (y + 1/a) log(1 + a·exp(z)) − yz.

    With a = `dispersion`, a count of mean μ = exp(z) has variance μ + aμ². See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.negative_binomial([[1.0], [1.0]], [1, 3])).x.round(3))
    [0.693]
    """
    family = NegativeBinomial(_positive("dispersion", dispersion))
    return LinearModel(family, X, y, intercept, sample_weight, offset)


class Squared(Family):
    def constant(self) -> Any:
        return 0.0

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (z - y) ** 2 / 2

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        return weights @ y


def squared(
    X: Any, y: Any, *, intercept: bool = False, sample_weight: Any = None, offset: Any = None
) -> Loss:
    """Least squares: the weighted mean of ½ (z − y)². The arguments are those of `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.squared([[1.0], [1.0]], [1, 3])).x.round(3))
    [2.]
    """
    return LinearModel(Squared(), X, y, intercept, sample_weight, offset)


class LogCosh(Squared):
    delta: Any

    def constant(self) -> Any:
        return 2 / self.delta

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        u = (z - y) / self.delta
        is_small = jnp.abs(u) < 1  # each form is free of cancellation or overflow on its side
        near = jnp.log1p(2 * jnp.sinh(jnp.where(is_small, u, 0) / 2) ** 2)
        far = softplus(2 * u) - u - np.log(2).item()
        return self.delta**2 * jnp.where(is_small, near, far)

    def is_invalid(self) -> Any:
        return self.delta <= 0


def log_cosh(
    X: Any,
    y: Any,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    delta: Any = 1.0,
) -> Loss:
    """Robust regression: the weighted mean of δ² log cosh((z − y) / δ). See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.log_cosh([[1.0], [1.0]], [1, 3])).x.round(3))
    [2.]
    """
    return LinearModel(LogCosh(_positive("delta", delta)), X, y, intercept, sample_weight, offset)


class PseudoHuber(LogCosh):
    def constant(self) -> Any:
        return 1.5 / self.delta

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return self.delta**2 * _hyperbola((z - y) / self.delta)


@jax.custom_jvp
def _hyperbola(u: jax.Array) -> jax.Array:
    """√(1 + u²) − 1. Autodiff would lose its small curvature far out to cancellation."""
    return u * (u / (jnp.hypot(u, 1.0) + 1))


@jax.custom_jvp
def _hyperbola_slope(u: jax.Array) -> jax.Array:
    return u / jnp.hypot(u, 1.0)


_hyperbola.defjvps(lambda du, _, u: _hyperbola_slope(u) * du)
_hyperbola_slope.defjvps(lambda du, _, u: (1 + u**2) ** -1.5 * du)


def pseudo_huber(
    X: Any,
    y: Any,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    delta: Any = 1.0,
) -> Loss:
    """Robust regression: the weighted mean of δ² (√(1 + (z − y)² / δ²) − 1). See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.pseudo_huber([[1.0], [1.0]], [1, 3])).x.round(3))
    [2.]
    """
    family = PseudoHuber(_positive("delta", delta))
    return LinearModel(family, X, y, intercept, sample_weight, offset)


class UserFamily(Family):
    row_loss: Hoisted
    M: Any
    dtype: Any = static()  # that `row_loss` was traced with

    def constant(self) -> Any:
        return self.M

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jax.vmap(self.row_loss)(z.astype(self.dtype), y.astype(self.dtype)).astype(z.dtype)

    def is_invalid(self) -> Any:
        return self.M < 0


def linear_model(
    row_loss: Callable[[jax.Array, jax.Array], jax.Array],
    X: Any,
    y: Any,
    *,
    M: Any,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
) -> Loss:
    """The weighted mean of your own `row_loss(z, y)`, solved as fast as the built-in models.

    `row_loss` takes one row's predictor and target, both scalars, and is convex in z with
    |ℓ'''| ≤ M ℓ''. It may close over traced values. The other arguments are those of `logistic`.

    >>> loss = jaxscl.losses.linear_model(lambda z, y: jnp.cosh(z - y), [[1.0], [1.0]], [1, 3], M=1)
    >>> print(jaxscl.minimize(loss).x.round(3))
    [2.]
    """
    if not callable(row_loss):
        raise TypeError("`row_loss` must be a function row_loss(z, y). It comes before `X`.")
    model = LinearModel(Family(), X, y, intercept, sample_weight, offset)
    scalar = jax.ShapeDtypeStruct((), model.design.dtype)
    hoisted, output = hoist(row_loss, scalar, scalar, owner=row_loss)
    if getattr(output, "shape", None) != () or not is_floating(output):
        raise ValueError(
            f"`row_loss` must return one floating-point number for a row, but it returned {output}."
        )
    model.family = UserFamily(hoisted, jax.lax.stop_gradient(as_constant("M", M)), scalar.dtype)
    return model
