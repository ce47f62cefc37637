"""The optimality conditions of a point and its multipliers, entry by entry.

Each is excused its own rounding errors and no others. So one huge coordinate hides nothing, unless
rows that hold with equality join it to the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.backend.ranges import extreme
from jaxscl.backend.sums import anywhere, maxima
from jaxscl.solvers.interior.polyhedral import Kinks, Multipliers, Polyhedral, Rows, finite
from jaxscl.solvers.interior.system import row_norms
from jaxscl.solvers.residual import least_curvature

_HOPS, _GROWTH = 12, 1e4  # from row to row, for as long as some squared error grows by this much
_LEEWAY = 0.7  # this power of eps


class Noise(NamedTuple):
    """One unit in the last place of each condition."""

    by_column: jax.Array
    by_kink: jax.Array
    leeway: jax.Array  # for a constraint, since bounds that were computed may disagree slightly

    @classmethod
    def of(
        cls,
        rows: Rows,
        kinks: Kinks,
        lengths: jax.Array,
        pulls: jax.Array,
        known: Multipliers,
    ) -> "Noise":
        """`lengths` are the sizes of the terms in x, and `pulls` of those in the gradient."""
        u, balance, is_on = known.values, known.balance, kinks.is_present & (known.sides == 0)
        eps, sizes = jnp.finfo(u.dtype).eps, jax.tree.map(jnp.abs, rows)
        squares, root = jax.tree.map(jnp.square, rows), jnp.sqrt(balance)
        norms = row_norms(rows, balance)
        weights = jnp.where(is_on, 1 / norms, 0)
        shares = squares.transposed_times(weights)
        # A multiplier's error reaches a column only by that column's share of the row.
        shares = jnp.stack([shares, jnp.maximum(shares, balance / _GROWTH)])
        inverse = jnp.where(shares > 0, 1 / shares, 0)
        own = jnp.stack([lengths * root, (pulls + sizes.transposed_times(jnp.abs(u))) / root])
        largest = jnp.maximum(jnp.stack(maxima(*own))[:, None], extreme(u.dtype, 1))

        def spread(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            """Redundant rows disagree by their rounding, which so reaches all that they join."""
            old, num_left = state
            by_row = jax.vmap(squares.times)(old / balance[None]) * (weights / norms)[None]
            new = jnp.maximum(old, jax.vmap(squares.transposed_times)(by_row) * inverse)
            (has_grown,) = maxima((new > _GROWTH * old).ravel())
            return new, jnp.where(has_grown, num_left - 1, 0)

        # Refinement takes what should be zero down to eps² of the largest.
        first = (own / largest) ** 2 + eps**2, jnp.int32(_HOPS)
        lengths, forces = largest * jnp.sqrt(
            jax.lax.while_loop(lambda s: s[1] > 0, spread, first)[0]
        )
        # A far origin lengthens x, but not the way between its kinks.
        both = jnp.stack([lengths, jnp.minimum(lengths, known.length)]) / root[None]
        terms, ways = jax.vmap(sizes.times)(both)
        noises = eps * forces * root, eps * (terms + jnp.abs(kinks.at)), eps**_LEEWAY * ways
        return cls(*map(finite, noises))  # one that overflows excuses nothing


def has_faint_column(penalty: Polyhedral, curvature: jax.Array) -> jax.Array:
    """Whether the squares of a column of D underflow, while nothing else holds its coordinate."""
    rows, kinks, least = penalty.rows, penalty.kinks, least_curvature(curvature.dtype)
    sizes = jax.tree.map(jnp.abs, rows.matrix).transposed_times(
        jnp.ones(rows.num_rows, curvature.dtype)
    )
    is_held = (rows.gather(-kinks.low)[0] > 0) & (rows.gather(kinks.high)[0] > 0)
    is_faint = (sizes > 0) & (sizes < rows.num_rows * least**0.5)
    return anywhere(is_faint & ~is_held & (curvature < least))


def beyond(values: jax.Array, noise: jax.Array) -> jax.Array:
    return values - jnp.clip(values, -noise, noise)


class Faults(NamedTuple):
    """What rounding cannot explain."""

    slopes: jax.Array  # of the Lagrangian
    gaps: jax.Array  # in F, between each kink and the line that its multiplier gives
    violations: jax.Array  # of the constraints
    misses: jax.Array  # Dx − at

    @classmethod
    def of(
        cls,
        kinks: Kinks,
        slopes: jax.Array,
        misses: jax.Array,
        u: jax.Array,
        noise: Noise,
        ulps: int,
    ) -> "Faults":
        """`u` lies between the slopes of the kinks."""
        misses = beyond(misses - kinks.softness * u, ulps * noise.by_kink)
        gaps = jnp.abs((finite(kinks.slopes(misses)) - u) * misses)
        gaps = jnp.where(kinks.softness > 0, kinks.values(misses), gaps)
        violations = jnp.where(kinks.forbids(misses), jnp.abs(beyond(misses, noise.leeway)), 0)
        return cls(jnp.abs(beyond(slopes, ulps * noise.by_column)), gaps, violations, misses)
