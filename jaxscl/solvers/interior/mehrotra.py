"""Mehrotra's predictor and corrector, for min ⟨grad, d⟩ + ½ dᵀHd + g(x + d).

Each finite slope of a kink makes a pair of positive numbers: the `margin` by which the multiplier
falls short of that slope, and the `excess` by which the row lies on that side. The steps lead the
products of all pairs to zero together. Arrays of pairs have the two sides along their first axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.backend.batching import select
from jaxscl.backend.sums import maxima, totals
from jaxscl.solvers.interior.explicit import Explicit
from jaxscl.solvers.interior.polyhedral import Kinks, Rows, finite
from jaxscl.solvers.interior.system import LEAST_RIDGE, System, row_norms

_TO_BOUNDARY = 0.99  # of the way, at most
_RIDGE_GROWTH = 16  # after a factor has failed
_AMPLE = 4  # times the force that is expected, since too little costs more steps than too much


class Model(NamedTuple):
    hessian: Explicit
    rows: Rows
    kinks: Kinks
    x: jax.Array
    grad: jax.Array
    misses: jax.Array  # Dx − at

    @property
    def has_pair(self) -> jax.Array:
        kinks = self.kinks
        return jnp.stack([kinks.is_present & jnp.isfinite(a) for a in (kinks.low, kinks.high)])

    def slopes(self, d: jax.Array, u: jax.Array) -> jax.Array:
        return self.grad + self.hessian.times(d) + self.rows.transposed_times(u)

    def misses_at(self, d: jax.Array) -> jax.Array:
        return self.misses + self.rows.times(d)


class Interior(NamedTuple):
    d: jax.Array
    u: jax.Array
    margin: jax.Array
    excess: jax.Array  # zero where there is no pair
    sides: jax.Array  # that the last step pointed to, as in `Multipliers`
    gap: jax.Array  # the sum of the products
    ridge: jax.Array


def _signed(pairs: jax.Array) -> jax.Array:
    return pairs[1] - pairs[0]


def _both_ways(du: jax.Array) -> jax.Array:
    """The change in each margin."""
    return jnp.stack([du, -du])


def start(model: Model, balance: jax.Array) -> tuple[Interior, jax.Array, jax.Array]:
    """A point whose products are all of one size, and the length and force that it expects."""
    kinks, has_pair, is_present = model.kinks, model.has_pair, model.kinks.is_present
    norms, size = jnp.sqrt(row_norms(model.rows, balance)), len(balance)
    distances = jnp.where(is_present, jnp.abs(model.misses) / norms, 0)
    count, typical, slopes = totals(
        is_present.astype(norms.dtype), distances, (finite(kinks.high) - finite(kinks.low)) * norms
    )
    (outside,) = maxima(jnp.where(kinks.forbids(model.misses), distances, 0))
    pull, bend = totals(
        jnp.abs(model.grad) * jax.lax.rsqrt(balance), model.hessian.diagonal() / balance
    )
    count, bend = jnp.maximum(count, 1), bend / size
    force = pull / size + slopes / count
    length = jnp.fmin(force / bend, jnp.where(typical > 0, typical / count, jnp.inf))
    length = jnp.maximum(finite(length), outside)
    length = jnp.where(length > 0, length, 1)
    force = _AMPLE * force + bend * outside
    force = jnp.where(force > 0, force, 1)

    ahead, half = jnp.clip(-_both_ways(model.misses), 0), (kinks.high - kinks.low) / 2
    is_bounded = jnp.isfinite(half)[None]
    excess = ahead + jnp.where(is_bounded, (force / half)[None], norms[None]) * length
    margin = jnp.where(is_bounded, half[None], length * force / excess)
    margin, excess = jnp.where(has_pair, margin, 1), jnp.where(has_pair, excess, 0)
    u = jnp.where(has_pair[1], kinks.high - margin[1], 0)
    u = jnp.where(has_pair[0], kinks.low + margin[0], u)
    (gap,) = totals((margin * excess).ravel())
    ridge = jnp.full_like(gap, LEAST_RIDGE)
    point = Interior(jnp.zeros_like(model.x), u, margin, excess, jnp.zeros_like(u), gap, ridge)
    return point, length, force


def step(model: Model, system: System, old: Interior) -> Interior:
    has_pair, (d, u, margin, excess, *_) = model.has_pair, old
    ratios, count = excess / margin, jnp.maximum(totals(has_pair.ravel().astype(d.dtype))[0], 1)
    solve = system.factor(ratios[0] + ratios[1], old.ridge)
    pull, misfit = -model.slopes(d, u), model.misses_at(d) - model.kinks.softness * u

    def towards(
        _: object, last: tuple[jax.Array, tuple[jax.Array, ...], jax.Array]
    ) -> tuple[jax.Array, tuple[jax.Array, ...], jax.Array]:
        """Newton's step for products of `aim`, and the aim that would correct it."""
        share = jnp.where(has_pair, last[0] / margin, 0)
        dx, du = solve(pull, misfit - _signed(share))
        of_margin = jnp.where(has_pair, _both_ways(du), 0)
        of_excess = share - ratios * of_margin - excess
        falls = jnp.where(has_pair, -jnp.minimum(of_margin / margin, of_excess / excess), 0)
        (steepest,) = maxima(jnp.maximum(falls[0], falls[1]))
        size = 1 / jnp.maximum(steepest, 1)
        (left,) = totals(((margin + size * of_margin) * (excess + size * of_excess)).ravel())
        # In full, the second-order term of a step that was cut short would throw the next one off.
        aim = jnp.clip(left / old.gap, 0, 1) ** 3 * old.gap / count - size * of_margin * of_excess
        return aim, (dx, du, of_margin, of_excess), steepest

    first = jnp.zeros_like(margin), (d, u, margin, excess), old.gap
    _, changes, steepest = jax.lax.fori_loop(0, 2, towards, first)
    size = _TO_BOUNDARY / jnp.maximum(steepest, _TO_BOUNDARY)
    d, u, margin, excess = (a + size * b for a, b in zip(old, changes, strict=False))
    # Tapia's indicator, which has no units: on a side, the margin falls faster than the excess.
    leans = has_pair & (margin * old.excess < excess * old.margin)
    sides = _signed(jnp.where(leans, old.margin / margin, 0))
    (gap,) = totals((margin * excess).ravel())
    new = Interior(d, u, margin, excess, jnp.sign(sides), gap, old.ridge)
    is_sound = jnp.isfinite(gap + totals(d)[0])
    return select(is_sound, new, old._replace(ridge=_RIDGE_GROWTH * old.ridge))
