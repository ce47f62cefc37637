"""The exact solution for a guess of the active set: of the side on which each row lies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.backend.batching import select
from jaxscl.backend.sums import survey
from jaxscl.solvers.interior.conditions import Faults, Noise
from jaxscl.solvers.interior.mehrotra import Interior, Model
from jaxscl.solvers.interior.polyhedral import Kinks, Multipliers, finite, snapped
from jaxscl.solvers.interior.system import System

_REFINEMENTS = 24
_PASSES = 3  # each leaves the rounding errors of its own start, which may be far larger than x
_ULPS = 4


class Attempt(NamedTuple):
    corrected: jax.Array  # the sides that its faults suggest
    error: jax.Array  # in units of F
    is_exact: jax.Array
    is_off: jax.Array  # whether some row is not where it should be
    is_changed: jax.Array  # whether `corrected` differs from the guess


class _State(NamedTuple):
    d: jax.Array
    u: jax.Array  # it may lie beyond the slopes of its kink
    attempt: Attempt
    noise: Noise  # at the last point
    first_noise: Noise
    num_passes: jax.Array
    is_live: jax.Array


def solve_on_face(
    model: Model, system: System, point: Interior, guess: Multipliers, stays: Flag
) -> tuple[jax.Array, jax.Array, Attempt, Noise]:
    """d, u, the verdict on them, and the noise at `point`. If that `stays`, it is itself judged."""
    (hessian, rows, kinks, x, grad, _), sides = model, guess.sides
    is_on, sizes = kinks.is_present & (sides == 0), jax.tree.map(jnp.abs, hessian)
    # The kinks as d sees them. Those that it is not on are left out, so that it may cross them.
    low, high = (jnp.where(is_on & ~stays, slope, 0) for slope in (kinks.low, kinks.high))
    held = Kinks(-model.misses, low, high, kinks.softness)
    solve = system.face_solver(is_on, point.ridge)

    def advance(old: _State) -> _State:
        """Judges a point, and refines it if its faults may be the rounding of an earlier one."""
        d, u = snapped(rows, held, old.d, True), jnp.clip(old.u, kinks.low, kinks.high)
        is_first = old.num_passes == 0
        lengths, pulls = jnp.abs(x) + jnp.abs(d), jnp.abs(grad) + sizes.times(jnp.abs(d))
        noise = Noise.of(rows, kinks, lengths, pulls, guess._replace(values=u))
        slopes, misses = model.slopes(d, u), model.misses_at(d)
        faults = Faults.of(kinks, slopes, misses, u, noise, _ULPS)
        attempt, is_wrong = _judged(system, faults, sides, jnp.sign(old.u - u), noise, old.noise)
        is_live = ~stays & (is_first | ~(attempt.is_exact | is_wrong) & (old.num_passes < _PASSES))

        rhs = -jnp.append(slopes, jnp.where(is_on, misses - kinks.softness * u, 0))
        change = solve(rhs, jnp.append(*noise[:2]) / 4, jnp.where(is_live, _REFINEMENTS, 0))[0]
        d, u = d + change[: len(d)], u + change[len(d) :]
        return _State(
            d,
            u,
            attempt,
            noise,
            select(is_first, noise, old.first_noise),
            old.num_passes + 1,
            is_live,
        )

    u, yes = jnp.where(is_on | stays, guess.values, finite(kinks.slopes(sides))), jnp.array(True)
    blank, none = Attempt(u, point.gap, yes, yes, yes), Noise(x, u, u)
    first = _State(point.d, u, blank, none, none, jnp.int32(0), yes)
    end = jax.lax.while_loop(lambda state: state.is_live, advance, first)
    return end.d, end.u, end.attempt, end.first_noise


def _judged(
    system: System, faults: Faults, sides: jax.Array, strays: jax.Array, noise: Noise, before: Noise
) -> tuple[Attempt, jax.Array]:
    """Also whether a fault is far beyond the noise `before`. `strays` is the side to which a
    multiplier left its range."""
    kinks = system.kinks
    is_on, has_crossed = (kinks.is_present & a for a in (sides == 0, faults.misses * sides < 0))
    corrected = jnp.where(is_on, strays, jnp.where(has_crossed, 0, sides))
    # A constraint has some leeway, which the certificate weighs by its multiplier.
    leeway = jnp.where(jnp.isinf(kinks.high - kinks.low), noise.leeway, 0)
    is_off = (is_on | has_crossed | (faults.gaps != 0)) & ~(jnp.abs(faults.misses) <= leeway)
    by_column, is_uneven, is_wrong = survey(
        (faults.slopes**2 / system.curvature,),
        (faults.slopes != 0, faults.slopes > _ULPS**2 * before.by_column),
    )
    by_kink, is_off, is_far_off, is_changed = survey(
        (faults.gaps + faults.violations**2 / system.compliance,),
        (is_off, is_off & (jnp.abs(faults.misses) > _ULPS**2 * before.by_kink), corrected != sides),
    )
    is_exact = ~(is_uneven | is_off)
    # At a degenerate vertex, other rows may hold one on its kink. That then becomes exact too.
    corrected = jnp.where(is_exact, jnp.where(faults.misses == 0, 0, sides), corrected)
    return Attempt(
        corrected, by_column + by_kink, is_exact, is_off, is_changed
    ), is_wrong | is_far_off
