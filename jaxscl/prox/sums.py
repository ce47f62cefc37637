"""Sums of penalties whose prox is exact."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.prox.base import Penalty
from jaxscl.prox.base import Sum as Sum  # pickles from release 0.1.0 look for it here


class Composite(Penalty):
    """A fitted sum: any one penalty, plus the separable terms that are allowed beside it."""

    core: Penalty
    simple: Any  # an `Addend`

    @property
    def _takes_array_step(self) -> bool:  # type: ignore[override]
        return self.core._takes_array_step

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.simple._prox_beside(self.core, v, step)

    def _value(self, x: jax.Array) -> jax.Array | None:
        value = self.core._value(x)
        return None if value is None else value + self.simple._value(x)

    def _far_slope(self, side: jax.Array, far: float) -> jax.Array:
        return self.core._far_slope(side, far) + self.simple._far_slope(side, far)

    def _has_cheap_value(self) -> bool:
        return self.core._has_cheap_value()

    def _contains(self, x: jax.Array) -> jax.Array:
        return self.core._contains(x) & self.simple._contains(x)

    def _constrains(self) -> bool:
        return self.core._constrains() or self.simple._constrains()

    def _is_separable(self) -> bool:
        return self.core._is_separable()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self.core._tie(diagonal)

    def _can_take(self) -> bool:
        return self.core._can_take()

    def _take(self, coordinates: jax.Array) -> "Composite":
        return Composite(self.core._take(coordinates), self.simple._take(coordinates))

    def _is_invalid(self) -> jax.Array:
        is_invalid = self.core._is_invalid() | self.simple._is_invalid()
        if self.core._l1_goes == "as a shift" and self.simple.l1 is not None:
            is_invalid |= jnp.isinf(self.simple.l1).all()  # zero is not on the simplex
        return is_invalid
