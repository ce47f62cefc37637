"""Barzilai and Borwein's estimates L of the curvature, in units of the preconditioner D."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Scalar
from jaxscl.backend.batching import select
from jaxscl.backend.sums import totals

Terms = tuple[jax.Array, jax.Array, jax.Array]


class Secant(NamedTuple):
    """The curvature along a secant pair: a step s, and the change y of the gradient over it."""

    low: jax.Array  # sᵀy / sᵀDs, which is NaN if there was no step
    high: jax.Array  # yᵀD⁻¹y / sᵀy

    @classmethod
    def of(cls, s: jax.Array, y: jax.Array, diagonal: jax.Array) -> "Secant":
        return cls.of_sums(*totals(*cls.terms(s, y, diagonal, 1 / diagonal)))

    @staticmethod
    def terms(s: jax.Array, y: jax.Array, diagonal: jax.Array, inverse: jax.Array) -> Terms:
        y = jnp.where(s != 0, y, 0.0)  # a coordinate that the penalty holds still has no say
        return s * y, diagonal * s * s, y * (y * inverse)

    @classmethod
    def of_sums(cls, bend: jax.Array, length: jax.Array, change: jax.Array) -> "Secant":
        return cls(bend / length, change / bend)

    def next_level(self, level: jax.Array, wanted: jax.Array, kept: Scalar = 1e-6) -> jax.Array:
        """`wanted`, if the pair shows curvature. Where the loss is flat, go further next time."""
        flat = jnp.where(jnp.isnan(self.low), level, 0.1 * level)
        floor = jnp.clip(kept * level, jnp.finfo(level.dtype).eps ** 2)
        return jnp.maximum(jnp.where((self.low > 0) & jnp.isfinite(wanted), wanted, flat), floor)


class Spectral(NamedTuple):
    """The adaptive rule of Frassoldati, Zanni and Zanghirati, for steps with no momentum.

    Short steps damp the stiff directions. Once s is near an eigenvector, a long one is safe.
    """

    level: jax.Array  # L
    recent: tuple[jax.Array, jax.Array]  # the last two values of `Secant.high`
    threshold: jax.Array

    @classmethod
    def first(cls, zero: jax.Array) -> "Spectral":
        return cls(zero + 1, (zero, zero), zero + 0.5)

    def updated(self, seen: Secant) -> "Spectral":
        low, high = seen
        is_usable, is_mixed = (low > 0) & jnp.isfinite(high), low < self.threshold * high
        wanted = jnp.where(is_mixed, jnp.maximum(high, jnp.maximum(*self.recent)), low)
        threshold = jnp.clip(self.threshold * jnp.where(is_mixed, 0.9, 1.1), 1e-6, 0.99)
        kept = select(is_usable, ((self.recent[1], high), threshold), self[1:])
        return Spectral(seen.next_level(self.level, wanted), *kept)
