"""The simplex, and the L1 and L2 balls."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxscl.prox._shared import as_size, as_unit, is_bad_size, norm, root, rounding
from jaxscl.prox.base import Penalty


class Simplex(Penalty):
    total: Any

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        # A shift changes nothing, and this one keeps a huge v from drowning the total.
        v = v - stop_gradient(v).max()
        ranked = -jnp.sort(-stop_gradient(v))
        is_kept = (
            jnp.cumsum(ranked) - jnp.arange(1, len(v) + 1, dtype=v.dtype) * ranked < self.total
        )
        is_out = (v < jnp.where(is_kept, ranked, 0).min()) | (self.total == 0)
        count = jnp.maximum(jnp.sum((~is_out).astype(v.dtype)), 1)
        x = v + (self.total - jnp.where(is_out, 0, v).sum()) / count
        # The rounding of that shift adds up over the support, so it is taken out again.
        x += (self.total - jnp.where(is_out, 0, x).sum()) / count
        return jnp.where(is_out | (x < 0), 0, x)

    def _contains(self, x: jax.Array) -> jax.Array:
        return jnp.all(x >= 0) & (jnp.abs(x.sum() - self.total) <= rounding(x) * self.total)

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.total)


class L1Ball(Penalty):
    radius: Any

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        is_inside = (jnp.abs(v).sum() <= self.radius) & (self.radius > 0)
        sizes = Simplex(jnp.where(is_inside, 1, self.radius))._prox(jnp.abs(v), step)
        return jnp.where(is_inside, v, jnp.where(sizes == 0, 0, jnp.sign(v) * sizes))

    def _contains(self, x: jax.Array) -> jax.Array:
        return jnp.abs(x).sum() <= self.radius * (1 + rounding(x))

    def _is_invalid(self) -> jax.Array:
        return ~jnp.all(self.radius >= 0)


class L2Ball(Penalty):
    radius: Any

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


def simplex(total: Any = 1.0) -> Penalty:
    """The constraint x ≥ 0 and Σ x = total.

    >>> print(jaxscl.prox.simplex().prox(jnp.array([1.0, 0.5, -1.0])))
    [0.75 0.25 0.  ]
    """
    return Simplex(as_size("total", total))


def l1_ball(radius: Any) -> Penalty:
    """The constraint Σ |x| ≤ radius.

    >>> print(jaxscl.prox.l1_ball(1.0).prox(jnp.array([1.0, -0.5, 0.1])))
    [ 0.75 -0.25  0.  ]
    """
    return L1Ball(as_size("radius", radius, finite=False))


def l2_ball(radius: Any) -> Penalty:
    """The constraint ‖x‖₂ ≤ radius.

    >>> print(jaxscl.prox.l2_ball(2.5).prox(jnp.array([3.0, 4.0])))
    [1.5 2. ]
    """
    return L2Ball(as_size("radius", radius, finite=False))
