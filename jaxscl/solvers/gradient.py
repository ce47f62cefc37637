"""Proximal gradient, the paper's Algorithm 1: H = L·D, with L by Barzilai and Borwein."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.losses.oracle import Line, Point
from jaxscl.solvers.metric import Metric, Problem, Proposal, Query
from jaxscl.solvers.step import analytic_step


class Spectral(NamedTuple):
    """An estimate L of the curvature in units of D, and what its next update needs."""

    level: jax.Array
    recent: jax.Array  # the last few values of yᵀD⁻¹y / sᵀy
    threshold: jax.Array


def start_spectral(level: jax.Array) -> Spectral:
    return Spectral(level, jnp.zeros(3, level.dtype), jnp.full_like(level, 0.5))


def update_spectral(old: Spectral, s: jax.Array, y: jax.Array, diagonal: jax.Array) -> Spectral:
    """The adaptive rule of Frassoldati, Zanni and Zanghirati, for a step s with y = ∇f⁺ − ∇f.

    Short steps damp the stiff directions. Once s is near an eigenvector, a long one is safe.
    """
    y = jnp.where(s != 0, y, 0)  # a coordinate that the penalty holds still has no say
    bend, length = s @ y, s @ (diagonal * s)
    low, high = bend / length, y @ (y / diagonal) / bend
    recent = jnp.append(old.recent[1:], high)
    is_mixed = low < old.threshold * high
    new = Spectral(
        jnp.where(is_mixed, recent.max(), low),
        recent,
        jnp.clip(old.threshold * jnp.where(is_mixed, 0.9, 1.1), 1e-6, 0.99),
    )
    # Where the loss is flat, go further next time.
    flat = old._replace(level=jnp.where(length > 0, old.level / 10, old.level))
    usable = (low > 0) & jnp.isfinite(high)
    new = jax.tree.map(lambda a, b: jnp.where(usable, a, b), new, flat)
    floor = jnp.maximum(old.level * 1e-6, jnp.finfo(s.dtype).eps ** 2)
    return new._replace(level=jnp.maximum(new.level, floor))


@dataclasses.dataclass(frozen=True)
class Gradient(Metric):
    is_scalar: bool
    follows_paper: bool

    default_max_steps = 20_000
    patience = 60

    def _shape(self, diagonal: jax.Array) -> jax.Array:
        return jnp.full_like(diagonal, diagonal.mean()) if self.is_scalar else diagonal

    def start(self, diagonal: jax.Array) -> Spectral:
        return start_spectral(jnp.ones((), diagonal.dtype))

    def learn(self, memory: Spectral, old: Point, new: Point, diagonal: jax.Array) -> Spectral:
        s, y, shape = new.x - old.x, new.grad - old.grad, self._shape(diagonal)
        if not self.follows_paper:
            return update_spectral(memory, s, y, shape)
        # The paper's L = ‖y‖² / sᵀy. A step that it turned down had too large an L.
        level = y @ (y / shape) / (s @ y)
        return memory._replace(
            level=jnp.where((level > 0) & (level < jnp.inf), level, memory.level / 2)
        )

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
