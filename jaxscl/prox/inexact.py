"""A sum of penalties, or a composition, whose prox is found by iteration."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxscl.backend.devices import is_traced
from jaxscl.backend.precision import full_precision
from jaxscl.backend.ranges import extreme, no_step
from jaxscl.backend.sums import anywhere
from jaxscl.linalg.trees import static
from jaxscl.prox.dual import Pace, Split, Vectors, following
from jaxscl.prox.operator import Operator

NO_POINT = "No point meets all the constraints of `prox`. Widen one of them, or drop it."
_TOO_SLOW = (
    "The iteration for this prox is too slow to find it, as it is for a badly conditioned `D`. "
    "Solve for it instead: `jaxscl.minimize(lambda x: jnp.sum((x - v) ** 2) / (2 * step), "
    "penalty, v)`."
)


class Inexact(Operator):
    """A fitted sum whose prox is found by `dual`, unless a solver holds its multipliers."""

    split: Split
    multipliers: Vectors | None = None
    pace: Pace | None = None
    follows: bool = static(default=False)  # whether those have a derivative

    _takes_array_step = True
    _is_exact = False

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        multipliers = self.multipliers
        if multipliers is None:
            x, is_empty, is_doubtful = _prox_afresh(self.split, v, step)
            if not is_traced(is_empty) and (is_empty or is_doubtful):
                raise ValueError(NO_POINT if is_empty else _TOO_SLOW)
            return jnp.where(is_empty | is_doubtful, jnp.nan, x)
        if self.follows and self.pace:
            multipliers = following(multipliers, self.pace.rates, (self.split, v, step))
        return self.split.point(multipliers, v, step)

    def projected(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The nearest feasible point, and whether there is none."""
        return _prox_afresh(self.split, x, jnp.zeros_like(x))[:2]

    def _parts(self, x: jax.Array) -> list[tuple[Operator, jax.Array]]:
        core = [] if self.split.core is None else [(self.split.core, x)]
        with full_precision():
            return core + [(g, D(x)) for g, D in self.split.terms]

    def _value(self, x: jax.Array) -> jax.Array | None:
        values: list[Any] = [g._value(image) for g, image in self._parts(x)]
        return None if any(value is None for value in values) else sum(values[1:], values[0])

    def _has_cheap_value(self) -> bool:
        return False  # nor would its differences stand clear of the prox's error

    def _contains(self, x: jax.Array) -> jax.Array:
        info, faults = jnp.finfo(x.dtype), []
        if self.split.core is not None:
            faults.append(~self.split.core._contains(x))
        for term in self.split.terms:  # these hold to about half of the digits
            image = term.map(x)
            size = jnp.abs(image).max() + term.map.rounding(jnp.abs(x)).max() / info.eps
            miss = image - term.prox(image, no_step(image))
            faults.append(jnp.abs(miss) > info.eps**0.4 * size)
        return ~anywhere(faults)

    def _constrains(self) -> bool:
        return any(term.penalty._constrains() for term in self.split.terms)

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return diagonal if self.split.core is None else self.split.core._tie(diagonal)

    def _is_invalid(self) -> jax.Array:
        parts = self.split.core, *(term.penalty for term in self.split.terms)
        return anywhere([part._is_invalid() for part in parts if part is not None])


@jax.jit
def _prox_afresh(split: Split, v: jax.Array, steps: jax.Array) -> tuple[jax.Array, ...]:
    """The prox, whether no point is feasible, and whether the ascent fell short."""
    steps = jnp.maximum(steps, extreme(v.dtype, 0.5))  # the dual steps are their inverse
    with full_precision():
        ascent, pace = split.solve_afresh(v, steps)
        multipliers = following(ascent.multipliers, pace.rates, (split, v, steps))
        x = split.point(multipliers, v, steps)
        return (
            x,
            ascent.found_no_point,
            stop_gradient(split).is_doubtful(ascent.multipliers, *stop_gradient((x, v)), pace),
        )
