"""Proximal gradient, the paper's Algorithm 1: H = L·D, with L by Barzilai and Borwein."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import BURST, totals
from jaxscl.losses.oracle import Line
from jaxscl.solvers.metrics.base import Lesson, Metric, Problem, Proposal, Query
from jaxscl.solvers.step import analytic_step


class Spectral(NamedTuple):
    """An estimate L of the curvature in units of D, and what its next update needs."""

    level: jax.Array
    recent: tuple[jax.Array, jax.Array]  # the last two values of yᵀD⁻¹y / sᵀy
    threshold: jax.Array


def start_spectral(level: jax.Array) -> Spectral:
    return Spectral(level, (jnp.zeros_like(level),) * 2, jnp.full_like(level, 0.5))


class Secant(NamedTuple):
    """The curvature along a step s with y = ∇f⁺ − ∇f, in units of D."""

    low: jax.Array  # sᵀy / sᵀDs
    high: jax.Array  # yᵀD⁻¹y / sᵀy
    has_moved: jax.Array


def secant(s: jax.Array, y: jax.Array, diagonal: jax.Array) -> Secant:
    y = jnp.where(s != 0, y, 0)  # a coordinate that the penalty holds still has no say
    bend, length, change = totals(s * y, diagonal * s * s, y * (y / diagonal))
    return Secant(bend / length, change / bend, length > 0)


def update_spectral(old: Spectral, seen: Secant) -> Spectral:
    """The adaptive rule of Frassoldati, Zanni and Zanghirati.

    Short steps damp the stiff directions. Once s is near an eigenvector, a long one is safe.
    """
    low, high, has_moved = seen
    is_mixed = low < old.threshold * high
    new = Spectral(
        jnp.where(is_mixed, jnp.maximum(high, jnp.maximum(*old.recent)), low),
        (old.recent[1], high),
        jnp.clip(old.threshold * jnp.where(is_mixed, 0.9, 1.1), 1e-6, 0.99),
    )
    # Where the loss is flat, go further next time.
    flat = old._replace(level=jnp.where(has_moved, old.level / 10, old.level))
    usable = (low > 0) & jnp.isfinite(high)
    new = jax.tree.map(lambda a, b: jnp.where(usable, a, b), new, flat)
    floor = jnp.maximum(old.level * 1e-6, jnp.finfo(low.dtype).eps ** 2)
    return new._replace(level=jnp.maximum(new.level, floor))


@dataclasses.dataclass(frozen=True)
class Gradient(Metric):
    is_scalar: bool
    follows_paper: bool = False

    default_max_steps = 20_000
    patience = 60
    burst = 2 * BURST

    def _shape(self, diagonal: jax.Array) -> jax.Array:
        return jnp.full_like(diagonal, diagonal.mean()) if self.is_scalar else diagonal

    def start(self, diagonal: jax.Array) -> Spectral:
        return start_spectral(jnp.ones((), diagonal.dtype))

    def learn(self, memory: Spectral, lesson: Lesson) -> Spectral:
        s, y, shape = lesson.s, lesson.y, self._shape(lesson.diagonal)
        if not self.follows_paper:
            return update_spectral(memory, secant(s, y, shape))
        # The paper's L = ‖y‖² / sᵀy. A step that it turned down had too large an L.
        level = y @ (y / shape) / (s @ y)
        fallback = jnp.where(lesson.is_step, memory.level / 2, memory.level)
        return memory._replace(level=jnp.where((level > 0) & (level < jnp.inf), level, fallback))

    def step_sizes(self, memory: Spectral, diagonal: jax.Array) -> jax.Array:
        return 1 / (memory.level * self._shape(diagonal))

    def propose(self, problem: Problem, memory: Spectral, query: Query) -> Proposal:
        return Proposal(query.gradient_target, memory)

    def published_step(
        self, beta_squared: jax.Array, decrease: jax.Array, line: Line
    ) -> tuple[jax.Array, jax.Array]:
        # Step 5 of Algorithm 1: stay put if α > 1, which is β²r > (exp(r) − 1)λ².
        step_size = analytic_step(beta_squared, line)
        return beta_squared, jnp.where(step_size <= 1, step_size, 0)
