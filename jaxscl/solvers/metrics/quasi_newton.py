"""Proximal quasi-Newton: H comes from BFGS updates of a multiple of the diagonal D."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxscl.linalg.loops import totals
from jaxscl.linalg.trees import select
from jaxscl.losses.oracle import Product
from jaxscl.solvers.metrics.base import Inner, Lesson, Metric, Problem, Proposal, Query
from jaxscl.solvers.subproblem import solve_subproblem


def _secant(lesson: Lesson) -> tuple[jax.Array, ...]:
    """The step s and change of gradient y, scaled to sᵀy = 1, and whether they show curvature.

    Last comes the factor by which H should shrink if they do not: a flat loss wants longer steps.
    """
    s, y, diagonal = lesson.s, lesson.y, lesson.diagonal
    bend, length, change = totals(s * y, diagonal * s * s, y * (y / diagonal))
    usable = bend > jnp.finfo(s.dtype).eps ** 0.5 * jnp.sqrt(length) * jnp.sqrt(change)
    root = jnp.sqrt(jnp.where(usable, bend, 1))
    return s / root, y / root, usable, jnp.where(length > 0, 0.1, 1).astype(s.dtype)


def _solve(problem: Problem, query: Query, product: Product, diagonal: jax.Array) -> Inner:
    """A rough model is not worth an exact solve, until the solve has proved to be a hard one."""
    budget = jnp.minimum(15 + query.num_steps // 2, 200)
    query = query._replace(sag=None)  # the secants have shown it already
    return solve_subproblem(problem.penalty, query, product, diagonal, budget)


class Pairs(NamedTuple):
    """The last secant pairs, oldest first. Rows not yet filled are zero."""

    s: jax.Array
    y: jax.Array
    level: jax.Array  # H₀ is this multiple of the base matrix
    factors: Any = None  # of a base matrix that changes during the solve


@dataclasses.dataclass(frozen=True)
class LimitedBFGS(Metric):
    size: int

    default_max_steps = 5_000
    patience = 20

    def base(self, memory: Pairs, rows: jax.Array, diagonal: jax.Array) -> jax.Array:
        """The product of each row with the matrix that the updates start from."""
        return rows * diagonal[None]

    def start(self, diagonal: jax.Array) -> Pairs:
        empty = jnp.zeros((self.size, diagonal.size), diagonal.dtype)
        return Pairs(empty, empty, jnp.ones((), diagonal.dtype))

    def learn(self, memory: Pairs, lesson: Lesson) -> Pairs:
        s, y, usable, shrink = _secant(lesson)
        level = 1 / (s @ self.base(memory, s[None], lesson.diagonal)[0])
        pairs = jnp.vstack([memory.s[1:], s]), jnp.vstack([memory.y[1:], y]), level
        unchanged = memory.s, memory.y, memory.level * shrink
        return Pairs(*select(usable, pairs, unchanged), memory.factors)

    def product(self, memory: Pairs, diagonal: jax.Array) -> Product:
        def first(rows: jax.Array) -> jax.Array:
            return memory.level * self.base(memory, rows, diagonal)

        # The compact form of Byrd, Nocedal and Schnabel: H = H₀ + YᵀY − UᵀU, where U = C⁻¹W,
        # W = S·H₀ + L·Y, CCᵀ = S·H₀·Sᵀ + LLᵀ, and L is the strict lower triangle of SYᵀ.
        s, y = memory.s, memory.y
        lower = jnp.tril(s @ y.T, -1)
        images = first(s)
        gram = images @ s.T + lower @ lower.T
        weights = jnp.diag(gram)
        jitter = jnp.where(weights > 0, 100 * jnp.finfo(s.dtype).eps * weights, 1)
        factor = jnp.linalg.cholesky(gram + jnp.diag(jitter))
        inverse = solve_triangular(factor, jnp.eye(self.size, dtype=s.dtype), lower=True)
        rows = jnp.vstack([y, inverse @ (images + lower @ y)])
        rows = jnp.where(jnp.isfinite(inverse[-1, -1]), rows, 0)
        signs = jnp.repeat(jnp.array([1, -1], s.dtype), self.size)
        return lambda d: first(d[None])[0] + (signs * (rows @ d)) @ rows

    def propose(self, problem: Problem, memory: Pairs, query: Query) -> Proposal:
        product, diagonal = self.product(memory, query.diagonal), memory.level * query.diagonal
        inner = _solve(problem, query, product, diagonal)
        return Proposal(inner.target, memory, num_prox=inner.num_steps, duals=inner.duals)


@dataclasses.dataclass(frozen=True)
class FullBFGS(Metric):
    default_max_steps = 5_000
    patience = 20

    def start(self, diagonal: jax.Array) -> jax.Array:
        return jnp.diag(diagonal)

    def learn(self, memory: jax.Array, lesson: Lesson) -> jax.Array:
        (s, y, usable, shrink), diagonal = _secant(lesson), lesson.diagonal
        image = memory @ s
        modelled = s @ image
        # BFGS is slow to unlearn a curvature that is too large, so shrink all of H first.
        kept = jnp.minimum(1, 1 / modelled) * (memory - jnp.outer(image, image / modelled))
        updated = kept + jnp.outer(y, y)
        is_sound = (modelled > 0) & jnp.all(jnp.diag(updated) > 0)
        return jnp.where(usable, jnp.where(is_sound, updated, jnp.diag(diagonal)), shrink * memory)

    def propose(self, problem: Problem, memory: jax.Array, query: Query) -> Proposal:
        inner = _solve(problem, query, lambda d: memory @ d, problem.penalty.tie(jnp.diag(memory)))
        return Proposal(inner.target, memory, num_prox=inner.num_steps, duals=inner.duals)
