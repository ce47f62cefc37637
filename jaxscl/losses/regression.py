"""Linear models for counts and for real targets."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from jaxscl._types import Array, Data, Flag, Scalar
from jaxscl.capture.tracing import Hoisted, hoist
from jaxscl.data.checks import as_numbers, require, require_shape
from jaxscl.data.convert import as_design
from jaxscl.data.fillers import without_fillers
from jaxscl.data.rounding import require_resolved
from jaxscl.linalg.bisection import least_point
from jaxscl.linalg.trees import is_floating, static
from jaxscl.losses.base import Loss, as_constant
from jaxscl.losses.classification import softplus
from jaxscl.losses.family import Family
from jaxscl.losses.linear import LinearModel, rows_with_weight
from jaxscl.oracles.outer import off_zero
from jaxscl.structure.reading import read


def _with_parameter(family: Callable[[Scalar], Family], name: str, value: Data, *data: Any) -> Loss:
    """The linear model of a family that takes one positive number."""
    number: Any = as_numbers(name, value)
    require_shape(name, number, (), "one number")
    require(name, number, lambda v: (v > 0) & (v < np.inf), "above zero", "Pass a positive number.")
    if not isinstance(number, jax.Array):
        number = float(number)
    elif not is_floating(number):
        number = number.astype(float)
    model = LinearModel(family(number), *data)
    least = float(jnp.finfo(model.design.dtype).tiny)
    rule = f"between {least:.2g} and {1 / least:.2g} in {model.design.dtype}"
    require(
        name,
        number,
        lambda v: abs(np.log(v, dtype=float)) <= -np.log(least),
        rule,
        "Bring it into that range.",
    )
    return model


class Poisson(Family):
    targets = "zero or more"
    remedy = "Pass counts or rates."
    takes_responses = True

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(z) - y * z

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.log(weights @ y)

    def expected_targets(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(z)

    def is_tame(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.abs(z) < math.log(jnp.finfo(z.dtype).max) / 2

    def least(self, y: jax.Array) -> jax.Array:
        return jnp.where(y > 0, self.losses(jnp.log(jnp.where(y > 0, y, 1)), y), 0)

    def in_range(self, y: Array) -> Array:
        return y >= 0


def poisson(
    X: Data, y: Data, *, intercept: bool = False, sample_weight: Data = None, offset: Data = None
) -> Loss:
    """Poisson regression: the weighted mean of exp(z) − yz. The arguments are those of `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.poisson([[1.0], [1.0]], [1, 3])).x.round(3))
    [0.693]
    """
    return LinearModel(Poisson(), X, y, intercept, sample_weight, offset)


class Gamma(Poisson):
    targets = "above zero"
    remedy = "Drop the other rows, or use `poisson`, which allows zeros."
    has_dispersion = True

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        root = jnp.exp(-z / 2)  # exp(−z) leaves the type's range before y·exp(−z) does
        return y * root * root + z

    def in_range(self, y: Array) -> Array:
        return y > 0


def gamma(
    X: Data, y: Data, *, intercept: bool = False, sample_weight: Data = None, offset: Data = None
) -> Loss:
    """Gamma regression with a log link: the weighted mean of y·exp(−z) + z. See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.gamma([[1.0], [1.0]], [1, 3])).x.round(3))
    [0.693]
    """
    return LinearModel(Gamma(), X, y, intercept, sample_weight, offset)


class NegativeBinomial(Poisson):
    dispersion: Scalar

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        a = jnp.asarray(self.dispersion, z.dtype)
        t = z + jnp.log(a)
        # log(1 + a·exp(z)) − z, whose terms would cancel for a large mean.
        per_count = softplus(jnp.where(t < 0, t, -t)) + jnp.where(t < 0, -z, jnp.log(a))
        # log(1 + a·exp(z)) / a, by its series on the way to Poisson's exp(z).
        is_small = t < math.log(jnp.finfo(z.dtype).eps) / 4
        mean = jnp.exp(jnp.where(is_small, z, 0))
        s = jnp.where(is_small, a, 0) * mean
        series = mean * (1 - s * (1 / 2 - s * (1 / 3 - s / 4)))
        return y * per_count + jnp.where(is_small, series, softplus(t) / jnp.where(is_small, 1, a))

    def is_invalid(self) -> Flag:
        return self.dispersion <= 0


def negative_binomial(
    X: Data,
    y: Data,
    *,
    intercept: bool = False,
    sample_weight: Data = None,
    offset: Data = None,
    dispersion: Scalar = 1.0,
) -> Loss:
    """Negative binomial regression: the weighted mean of (y + 1/a) log(1 + a·exp(z)) − yz.

    With a = `dispersion`, a count of mean μ = exp(z) has variance μ + aμ². See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.negative_binomial([[1.0], [1.0]], [1, 3])).x.round(3))
    [0.693]
    """
    data = X, y, intercept, sample_weight, offset
    return _with_parameter(NegativeBinomial, "dispersion", dispersion, *data)


class Squared(Family):
    is_quadratic = is_of_residual = takes_responses = has_dispersion = True

    def constant(self) -> Scalar | None:
        return 0.0

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return (z - y) ** 2 / 2

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        return weights @ y


def squared(
    X: Data, y: Data, *, intercept: bool = False, sample_weight: Data = None, offset: Data = None
) -> Loss:
    """Least squares: the weighted mean of ½ (z − y)². The arguments are those of `logistic`.

    As in every regression family, `y` may have a column for each of K responses. The coefficients
    then have shape (p, K), and a row's loss is the sum over its responses. With
    `group_lasso(strength, axis=1)`, that is the multi-task lasso.

    >>> print(jaxscl.minimize(jaxscl.losses.squared([[1.0], [1.0]], [1, 3])).x.round(3))
    [2.]
    """
    return LinearModel(Squared(), X, y, intercept, sample_weight, offset)


class Robust(Squared):
    """δ² f(r / δ) of the residual r.

    Its derivatives are written out. Autodiff would form δ², which leaves the type's range long
    before the loss does, and would lose the small curvature far out to cancellation.
    """

    is_quadratic = False
    delta: Scalar

    @staticmethod
    def value(r: jax.Array, delta: jax.Array) -> jax.Array:
        raise NotImplementedError

    @staticmethod
    def slope(r: jax.Array, delta: jax.Array) -> jax.Array:
        raise NotImplementedError

    @staticmethod
    def bend(u: jax.Array) -> jax.Array:
        """f''(u)."""
        raise NotImplementedError

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return _robust(type(self), 0, z - y, jnp.asarray(self.delta, z.dtype))

    def chords(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return self.delta / jnp.hypot(z - y, self.delta)

    def is_invalid(self) -> Flag:
        return self.delta <= 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _robust(family: type[Robust], order: int, r: jax.Array, delta: jax.Array) -> jax.Array:
    """The loss, or for `order` 1 its slope."""
    return family.slope(r, delta) if order else family.value(r, delta)


@functools.partial(_robust.defjvp, symbolic_zeros=True)
def _(
    family: type[Robust],
    order: int,
    primals: tuple[jax.Array, jax.Array],
    tangents: tuple[jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    r, delta = primals
    result, far = _robust(family, order, r, delta), float(jnp.finfo(r.dtype).max) ** 0.4
    by_r = family.bend(jnp.clip(r / delta, -far, far)) if order else _robust(family, 1, r, delta)
    terms = [] if isinstance(tangents[0], SymbolicZero) else [by_r * tangents[0]]
    if not isinstance(tangents[1], SymbolicZero):  # by Euler's rule for homogeneous functions
        terms.append(((2 - order) * result - r * by_r) / delta * tangents[1])
    return result, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)


_QUADRATIC = 1e-9  # below this |r| / δ, a robust loss is r² / 2 to rounding


class LogCosh(Robust):
    def constant(self) -> Scalar | None:
        return 2 / self.delta

    @staticmethod
    def value(r: jax.Array, delta: jax.Array) -> jax.Array:
        u = jnp.abs(r) / delta
        small = jnp.clip(u, _QUADRATIC, 1)  # each form is free of cancellation on its side of 1
        near = r * (r * (jnp.log1p(2 * jnp.sinh(small / 2) ** 2) / small**2))
        far = delta * (jnp.abs(r) + delta * (jnp.log1p(jnp.exp(-2 * u)) - math.log(2)))
        return jnp.where(u < 1, near, far)

    @staticmethod
    def slope(r: jax.Array, delta: jax.Array) -> jax.Array:
        return jnp.where(jnp.abs(r) < _QUADRATIC * delta, r, delta * jnp.tanh(r / delta))

    @staticmethod
    def bend(u: jax.Array) -> jax.Array:
        tail = jnp.exp(jnp.where(u < 0, 2 * u, -2 * u))
        return 4 * tail / (1 + tail) ** 2


def log_cosh(
    X: Data,
    y: Data,
    *,
    intercept: bool = False,
    sample_weight: Data = None,
    offset: Data = None,
    delta: Scalar = 1.0,
) -> Loss:
    """Robust regression: the weighted mean of δ² log cosh((z − y) / δ). See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.log_cosh([[1.0], [1.0]], [1, 3])).x.round(3))
    [2.]
    """
    return _with_parameter(LogCosh, "delta", delta, X, y, intercept, sample_weight, offset)


class PseudoHuber(Robust):
    def constant(self) -> Scalar | None:
        return 1.5 / self.delta

    @staticmethod
    def value(r: jax.Array, delta: jax.Array) -> jax.Array:
        return r * (PseudoHuber.slope(r, delta) / (1 + delta / jnp.hypot(r, delta)))

    @staticmethod
    def slope(r: jax.Array, delta: jax.Array) -> jax.Array:
        less, more = jnp.minimum(jnp.abs(r), delta), jnp.maximum(jnp.abs(r), delta)
        return jnp.sign(r) * less / jnp.sqrt(1 + (less / more) ** 2)

    @staticmethod
    def bend(u: jax.Array) -> jax.Array:
        return (1 + u**2) ** -1.5


def pseudo_huber(
    X: Data,
    y: Data,
    *,
    intercept: bool = False,
    sample_weight: Data = None,
    offset: Data = None,
    delta: Scalar = 1.0,
) -> Loss:
    """Robust regression: the weighted mean of δ² (√(1 + (z − y)² / δ²) − 1). See `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.pseudo_huber([[1.0], [1.0]], [1, 3])).x.round(3))
    [2.]
    """
    return _with_parameter(PseudoHuber, "delta", delta, X, y, intercept, sample_weight, offset)


class UserFamily(Family):
    row_loss: Hoisted
    M: Scalar | None
    dtype: DTypeLike = static()  # that `row_loss` was traced with

    is_proven, takes_responses = False, True

    def constant(self) -> Scalar | None:
        return self.M

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        inputs = off_zero(z.astype(self.dtype)), y.astype(self.dtype)
        return jax.vmap(self.row_loss)(*inputs).astype(z.dtype)

    @property
    def has_dispersion(self) -> bool:  # type: ignore[override]
        """Whether it is least squares, as a quadratic in z."""
        return read(self.row_loss.program, len(self.row_loss.captured), 1).is_quadratic

    def is_invalid(self) -> Flag:
        return self.M is not None and self.M < 0

    def is_tame(self, z: jax.Array, y: jax.Array) -> jax.Array:
        model, z, y = jax.lax.stop_gradient((self, z, y))
        losses, slopes = jax.jvp(lambda z: model.losses(z, y), (z,), (jnp.ones_like(z),))
        return super().is_tame(jnp.abs(losses) + jnp.abs(slopes), y)

    def least(self, y: jax.Array) -> jax.Array:
        z, is_found = least_point(lambda z: self.losses(z, y).sum(), y)
        return jnp.where(is_found, self.losses(z, y), 0)


def linear_model(
    row_loss: Callable[[jax.Array, jax.Array], jax.Array],
    X: Data,
    y: Data,
    *,
    M: Scalar | None = None,
    intercept: bool = False,
    sample_weight: Data = None,
    offset: Data = None,
) -> Loss:
    """The weighted mean of your own `row_loss(z, y)`, solved as fast as the built-in models.

    `row_loss` takes one row's predictor and target, both scalars, and is convex in z with
    |ℓ'''| ≤ M ℓ''. Leave `M` out if it is not known. `row_loss` may close over traced values. The
    other arguments are those of `logistic`.

    >>> loss = jaxscl.losses.linear_model(lambda z, y: jnp.cosh(z - y), [[1.0], [1.0]], [1, 3], M=1)
    >>> print(jaxscl.minimize(loss).x.round(3))
    [2.]
    """
    if not callable(row_loss):
        raise TypeError("`row_loss` must be a function row_loss(z, y). It comes before `X`.")
    design = as_design("X", X, used := rows_with_weight(sample_weight))
    scalar = jax.ShapeDtypeStruct((), design.dtype)
    hoisted, output = hoist(row_loss, scalar, scalar, owner=row_loss, with_numbers=True)
    if getattr(output, "shape", None) != () or not is_floating(output):
        raise ValueError(
            f"`row_loss` must return one floating-point number for a row, but it returned {output}."
        )
    M = None if M is None else jax.lax.stop_gradient(as_constant("M", M))
    family = UserFamily(hoisted, M, scalar.dtype)
    model = LinearModel(family, design, y, intercept, sample_weight, offset)
    require_resolved("y", without_fillers(as_numbers("y", y), used), design.dtype)
    return model
