"""Iterative refinement, accelerated by generalised conjugate residuals.

A regularised factor is wrong about a few directions, along which plain refinement crawls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Count
from jaxscl.backend.loops import write
from jaxscl.backend.sums import maxima, totals
from jaxscl.linalg.cg import Product

_MEMORY = 8  # directions


class _State(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    directions: jax.Array
    images: jax.Array  # of those, orthonormal
    num_left: jax.Array


def refine(
    product: Product,
    guess: Product,
    units: jax.Array,
    rhs: jax.Array,
    noise: jax.Array,
    budget: Count,
) -> tuple[jax.Array, jax.Array]:
    """A solution and its residual. It ends once each entry of that is within its `noise`.

    `guess` is a rough inverse of `product`. The residual that falls is measured in `units`.
    """
    eps, noise = jnp.finfo(rhs.dtype).eps, noise / units

    def advance(old: _State) -> _State:
        # What is within the noise may have no solution, and would hide what is not.
        wanted = jnp.where(jnp.abs(old.residual) > noise / 4, old.residual, 0)
        (size,) = maxima(jnp.abs(wanted))
        wanted /= size
        direction = guess(units * wanted)
        image = product(direction) / units
        overlaps = old.images @ image
        direction, image = direction - overlaps @ old.directions, image - overlaps @ old.images
        square, along = totals(image * image, image * wanted)
        is_sound = square > 100 * eps  # or else the system is singular here
        scale = jnp.where(is_sound, jax.lax.rsqrt(square), 0)
        direction, image = (jnp.where(is_sound, scale * a, 0) for a in (direction, image))
        length = jnp.where(is_sound, size * scale * along, 0)
        residual, slot = old.residual - length * image, (old.num_left % _MEMORY).astype(jnp.uint32)
        (is_unmet,) = maxima(jnp.abs(residual) > noise)
        return _State(
            old.solution + length * direction,
            residual,
            write(old.directions, slot, direction),
            write(old.images, slot, image),
            jnp.where(is_sound & is_unmet, old.num_left - 1, 0),
        )

    none = jnp.zeros((_MEMORY, len(rhs)), rhs.dtype)
    start = _State(jnp.zeros_like(rhs), rhs / units, none, none, jnp.int32(budget))
    end = jax.lax.while_loop(lambda state: state.num_left > 0, advance, start)
    return end.solution, units * end.residual
