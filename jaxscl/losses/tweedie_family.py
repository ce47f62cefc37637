"""Tweedie regression, from Poisson's power of 1 to the gamma distribution's 2."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxscl._types import Array, Data, Flag, Numbers, Scalar
from jaxscl.backend.devices import is_visible
from jaxscl.data.checks import as_numbers, require, require_shape
from jaxscl.losses.base import Loss
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.regression import Poisson


@jax.custom_jvp
def _growth(rate: jax.Array, t: jax.Array) -> jax.Array:
    """(exp(rate·t) − 1) / rate, which is t at a rate of zero."""
    return jnp.where(rate == 0, t, jnp.expm1(rate * t) / jnp.where(rate == 0, 1, rate))


@functools.partial(_growth.defjvp, symbolic_zeros=True)
def _(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (rate, t), (by_rate, by_t), terms = primals, tangents, []
    if not isinstance(by_t, SymbolicZero):
        terms.append(jnp.exp(rate * t) * by_t)
    if not isinstance(by_rate, SymbolicZero):
        is_small = jnp.abs(rate * t) < 0.1
        near, far = jnp.where(is_small, rate * t, 0), jnp.where(is_small, 1, rate * t)
        series = sum(near**k * ((k + 1) / math.factorial(k + 2)) for k in range(10))
        closed = (far * jnp.exp(far) - jnp.expm1(far)) / far**2
        terms.append(t * t * jnp.where(is_small, series, closed) * by_rate)
    return _growth(rate, t), sum(terms[1:], terms[0]) if terms else jnp.zeros_like(t)


class Tweedie(Poisson):
    """With a = 2 − power and b = 1 − power, the slope is exp(az) − y·exp(bz)."""

    power: Scalar

    targets = "zero or more, and above zero for a `power` of 2"
    remedy = "Drop the other rows, or lower `power` to allow zeros."
    has_dispersion = True

    def constant(self) -> Scalar | None:
        return jnp.maximum(self.power - 1, 2 - self.power)

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        a, b = (jnp.asarray(end - self.power, z.dtype) for end in (2, 1))
        # From log y, where the deviance is zero, no term grows as the power nears an end.
        origin = jax.lax.stop_gradient(jnp.log(jnp.where(y > 0, y, 1)))
        t, unit = z - origin, jnp.exp(a * origin)
        rising = _growth(a, t) + jnp.where(y > 0, 0, 1 / jnp.where(a == 0, 1, a))
        ratio = y / jax.lax.stop_gradient(jnp.where(y > 0, y, 1))  # 1 or 0, with a derivative
        lowest = jnp.where(y > 0, -jnp.inf, -0.5 * math.log(jnp.finfo(z.dtype).max))  # or 0 · inf
        return unit * (rising - ratio * _growth(b, jnp.maximum(t, lowest.astype(z.dtype))))

    def least(self, y: jax.Array) -> None:  # type: ignore[override]
        return None  # the loss is half the deviance already

    def is_invalid(self) -> Flag:
        return (self.power < 1) | (self.power > 2)

    def in_range(self, y: Array) -> Array:
        if not isinstance(y, jax.Array) and not is_visible(self.power):
            return y >= 0
        return (y > 0) | ((y == 0) & (self.power < 2))


def tweedie(
    X: Data,
    y: Data,
    *,
    power: Numbers = 1.5,
    intercept: bool = False,
    sample_weight: Data = None,
    offset: Data = None,
) -> Loss:
    """Tweedie regression with a log link: the weighted mean of half the unit deviance.

    A target of mean μ = exp(z) has a variance in proportion to μ^`power`, from 1 to 2. Between
    these it is a total of claims, and may be zero. The other arguments are those of `logistic`.

    >>> print(jaxscl.minimize(jaxscl.losses.tweedie([[1.0], [1.0]], [0, 4])).x.round(3))
    [0.693]
    """
    power = as_numbers("power", power)
    require_shape("power", power, (), "one number")
    remedy = "Use 1 for Poisson counts, 2 for gamma, and `squared` for a power of 0."
    require("power", power, lambda p: (p >= 1) & (p <= 2), "from 1 to 2", remedy)
    family = Tweedie(float(power) if is_visible(power) else jnp.asarray(power))
    return LinearModel(family, X, y, intercept, sample_weight, offset)
