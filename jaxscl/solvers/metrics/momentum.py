"""Proximal gradient that turns to momentum once Barzilai and Borwein's steps prove slow.

The step rule holds for any target, so s may come from z = x + b(x − x⁻). The gradient at z is
extrapolated alike, which costs no product and is exact for a quadratic.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.losses.oracle import Point
from jaxscl.solvers.metrics.base import Lesson
from jaxscl.solvers.metrics.gradient import Gradient, Spectral, secant, update_spectral

_FIRST_LIMIT = 25  # steps in which the error must halve, or else the other method gets its turn
_TO_MOMENTUM, _FROM_MOMENTUM = 8, 2  # that limit is multiplied by one, and divided by the other
_DECAY = 0.95  # of L in each step. A faster fall loses most of the gain.
_WILD = 10  # times the size, which bounds L: beyond that D is stale, and that fall is too slow


class _Choice(NamedTuple):
    has_momentum: jax.Array
    mark: jax.Array  # the error when it last halved
    age: jax.Array  # steps since then
    limit: jax.Array


class _Memory(NamedTuple):
    spectral: Spectral
    choice: _Choice
    run: jax.Array  # k, for b = k / (k + 1)
    push: jax.Array  # z − x
    pull: jax.Array  # ∇f(z) − ∇f(x)


def _choose(old: _Choice, lesson: Lesson, is_wild: jax.Array) -> _Choice:
    has_halved = lesson.is_step & (lesson.error < old.mark / 2)
    changes = (old.age >= old.limit) | old.has_momentum & is_wild
    limit = jnp.where(old.has_momentum, old.limit // _FROM_MOMENTUM, old.limit * _TO_MOMENTUM)
    return _Choice(
        has_momentum=old.has_momentum ^ changes,
        mark=jnp.where(has_halved | changes, lesson.error, old.mark),
        age=jnp.where(has_halved | changes, 0, old.age + 1),
        limit=jnp.where(changes, limit, old.limit),
    )


@dataclasses.dataclass(frozen=True)
class Momentum(Gradient):
    def start(self, diagonal: jax.Array) -> Any:
        zero, zeros = jnp.zeros((), diagonal.dtype), jnp.zeros_like(diagonal)
        choice = _Choice(jnp.array(False), zero + jnp.inf, jnp.int32(0), jnp.int32(_FIRST_LIMIT))
        return _Memory(super().start(diagonal), choice, zero, zeros, zeros)

    def learn(self, memory: Any, lesson: Lesson) -> Any:
        old, step_size, was_on = memory.spectral, lesson.step_size, memory.choice.has_momentum
        # The step from z to the target, times α.
        s, y = lesson.s - step_size * memory.push, lesson.y - step_size * memory.pull
        seen = secant(s, y, self._shape(lesson.diagonal))
        spectral = update_spectral(old, seen)
        choice = _choose(memory.choice, lesson, is_wild=old.level > _WILD * s.size)

        highest = jnp.maximum(spectral.level, jnp.maximum(*spectral.recent))
        steady = jnp.maximum(_DECAY * old.level, seen.low)
        steady = jnp.where(jnp.isfinite(seen.low), steady, old.level)
        level = jnp.where(choice.has_momentum, jnp.where(was_on, steady, highest), spectral.level)
        run = jnp.where(lesson.is_step & (step_size < 1), memory.run / 2, memory.run + 1)
        run = jnp.where(was_on & choice.has_momentum, run, 0)
        push, pull = (run / (run + 1) * change for change in (lesson.s, lesson.y))
        return _Memory(spectral._replace(level=level), choice, run, push, pull)

    def origin(self, memory: Any, point: Point) -> tuple[jax.Array, jax.Array]:
        return point.x + memory.push, point.grad + memory.pull

    def step_sizes(self, memory: Any, diagonal: jax.Array) -> jax.Array:
        return super().step_sizes(memory.spectral, diagonal)
