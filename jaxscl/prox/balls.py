"""The simplex, the L1 and L2 balls, and the second-order cone."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxscl._types import Axis, Numbers, Scalar
from jaxscl.backend.sums import maxima, totals
from jaxscl.prox._shared import as_size, as_unit, is_bad_size, norm, root, rounding
from jaxscl.prox.axes import along
from jaxscl.prox.base import Constraint, Penalty

_COMPARED_UP_TO = 32  # coordinates, for which comparing all pairs is faster than sorting


class Simplex(Constraint):
    total: Numbers

    _l1_goes = "as a shift"

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        if len(v) <= _COMPARED_UP_TO:
            plain = stop_gradient(v)
            pairs = plain[:, None], plain[None]
            (above,) = totals(jnp.where(jnp.greater(*pairs), jnp.subtract(*pairs), 0))
            x = v - maxima(plain)[0]
            return jnp.where(
                jnp.isnan(v), v, self._levelled(x, (above < self.total) | (above == 0))
            )
        # The support is found by rank: a compiler may round two copies of v differently.
        negated, order = jax.lax.sort((-v, jnp.arange(len(v), dtype=jnp.int32)), num_keys=1)
        # A shift changes nothing, and this one keeps a huge v from drowning the total.
        x = stop_gradient(negated[0]) - negated
        is_kept = jnp.cumsum(x) - jnp.arange(1, len(v) + 1, dtype=v.dtype) * x < self.total
        is_kept |= x == 0  # as a total grows from zero, the largest entry takes it
        x = jnp.zeros_like(v).at[order].set(self._levelled(x, is_kept), unique_indices=True)
        return jnp.where(jnp.isnan(v), v, x)

    def _levelled(self, x: jax.Array, is_kept: jax.Array) -> jax.Array:
        count = jnp.maximum(jnp.sum(is_kept.astype(x.dtype)), 1)
        for _ in range(2):  # the second pass removes rounding, which adds up over the support
            x += (self.total - jnp.where(is_kept, x, 0).sum()) / count
        return jnp.where(~is_kept | (x < 0), 0, x)

    def _contains(self, x: jax.Array) -> jax.Array:
        return jnp.all(x >= 0) & (jnp.abs(x.sum() - self.total) <= rounding(x) * self.total)

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.total)


class L1Ball(Constraint):
    radius: Numbers

    _l1_goes = "before"

    def _is_of_modulus(self) -> bool:
        return True

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        is_inside = (jnp.abs(v).sum() <= self.radius) & (self.radius > 0)
        sizes = Simplex(jnp.where(is_inside, 1, self.radius))._prox(jnp.abs(v), step)
        is_zero = (sizes == 0) & (self.radius > 0)
        return jnp.where(is_inside, v, jnp.where(is_zero, 0, jnp.sign(v) * sizes))

    def _contains(self, x: jax.Array) -> jax.Array:
        return jnp.abs(x).sum() <= self.radius * (1 + rounding(x))

    def _is_invalid(self) -> jax.Array:
        return ~jnp.all(self.radius >= 0)


class L2Ball(Constraint):
    radius: Numbers

    _l1_goes = "before"

    def _is_of_modulus(self) -> bool:
        return True

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        is_inside = (norm(v) <= self.radius) & (self.radius > 0)
        scaled = v / as_unit(jnp.abs(v).max())
        length = root(jnp.sum(scaled**2))
        factor = jnp.where(is_inside, 0, self.radius) / jnp.where(length == 0, 1, length)
        return jnp.where(is_inside, v, factor * scaled)

    def _contains(self, x: jax.Array) -> jax.Array:
        return norm(x) <= self.radius * (1 + rounding(x))

    def _is_invalid(self) -> jax.Array:
        return ~jnp.all(self.radius >= 0)


class SecondOrderCone(Constraint):
    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        height, length = v[0], norm(v.at[0].set(0))
        is_inside, level = (length <= height) & (height > 0), (height + length) / 2
        rim = (level / jnp.where(length > 0, length, 1) * v).at[0].set(level)
        return jnp.where(is_inside, v, jnp.where(level <= 0, 0, rim))

    def _contains(self, x: jax.Array) -> jax.Array:
        return norm(x.at[0].set(0)) <= x[0] * (1 + rounding(x))


def simplex(total: Scalar = 1.0, axis: Axis = None) -> Penalty:
    """The constraint x ≥ 0 and Σ x = total. With `axis=0`, it holds for each column on its own.

    >>> print(jaxscl.prox.simplex().prox(jnp.array([1.0, 0.5, -1.0])))
    [0.75 0.25 0.  ]
    """
    return along(axis, Simplex(as_size("total", total)))


def l1_ball(radius: Scalar, axis: Axis = None) -> Penalty:
    """The constraint Σ |x| ≤ radius. `axis` is as for `simplex`.

    >>> print(jaxscl.prox.l1_ball(1.0).prox(jnp.array([1.0, -0.5, 0.1])))
    [ 0.75 -0.25  0.  ]
    """
    return along(axis, L1Ball(as_size("radius", radius, finite=False)))


def l2_ball(radius: Scalar, axis: Axis = None) -> Penalty:
    """The constraint ‖x‖₂ ≤ radius. `axis` is as for `simplex`.

    >>> print(jaxscl.prox.l2_ball(2.5).prox(jnp.array([3.0, 4.0])))
    [1.5 2. ]
    """
    return along(axis, L2Ball(as_size("radius", radius, finite=False)))


def second_order_cone(axis: Axis = None) -> Penalty:
    """The constraint ‖x[1:]‖₂ ≤ x[0]. `axis` is as for `simplex`.

    >>> print(jaxscl.prox.second_order_cone().prox(jnp.array([0.0, 3.0, 4.0])))
    [2.5 1.5 2. ]
    """
    return along(axis, SecondOrderCone())
