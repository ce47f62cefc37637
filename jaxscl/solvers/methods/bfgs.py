"""BFGS models of the Hessian, which start from a multiple of the preconditioner D."""

import dataclasses
import functools
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxscl.backend.batching import select
from jaxscl.backend.precision import matmul
from jaxscl.backend.sums import totals
from jaxscl.linalg.cg import Product
from jaxscl.solvers.subproblem.query import Query

Memory = TypeVar("Memory")


@dataclasses.dataclass(frozen=True)
class Model(Generic[Memory]):
    """A model's options. What it learns is its `memory`, a pytree."""

    description: ClassVar[str]
    reads_columns: ClassVar[bool] = False

    def init(self, x: jax.Array) -> Memory:
        raise NotImplementedError

    def refreshed(self, memory: Memory, query: Query) -> Memory:
        """The memory with what it takes from the Hessian itself, before a step."""
        return memory

    def updated(self, memory: Memory, s: jax.Array, y: jax.Array, diagonal: jax.Array) -> Memory:
        """The memory after a secant pair. A step of length zero leaves it as it is."""
        raise NotImplementedError

    def metric(self, memory: Memory, diagonal: jax.Array) -> tuple[Product, jax.Array]:
        """The product with H, and roughly its diagonal."""
        raise NotImplementedError


def _normalised(s: jax.Array, y: jax.Array, diagonal: jax.Array) -> tuple[jax.Array, ...]:
    """A secant pair scaled to sᵀy = 1, and whether it shows curvature.

    Last comes the factor by which H should shrink if it does not: a flat loss wants longer steps.
    """
    bend, length, change = totals(s * y, diagonal * s * s, y * (y / diagonal))
    usable = bend > jnp.finfo(s.dtype).eps ** 0.5 * jnp.sqrt(length) * jnp.sqrt(change)
    root = jnp.sqrt(jnp.where(usable, bend, 1))
    return s / root, y / root, usable, jnp.where(length > 0, 0.1, 1).astype(s.dtype)


class Pairs(NamedTuple):
    """The last secant pairs, oldest first. Rows not yet filled are zero."""

    s: jax.Array
    y: jax.Array
    level: jax.Array  # H₀ is this multiple of the base matrix
    factors: Any = None  # of a base matrix that changes during the solve


@dataclasses.dataclass(frozen=True)
class LimitedBFGS(Model[Pairs]):
    size: int

    description = "L-BFGS from the Hessian's diagonal"

    def base(self, memory: Pairs, rows: jax.Array, diagonal: jax.Array) -> jax.Array:
        """The product of each row with the matrix that the updates start from."""
        return rows * diagonal[None]

    def init(self, x: jax.Array) -> Pairs:
        empty = jnp.zeros((self.size, x.size), x.dtype)
        return Pairs(empty, empty, jnp.ones((), x.dtype))

    def updated(self, memory: Pairs, s: jax.Array, y: jax.Array, diagonal: jax.Array) -> Pairs:
        s, y, usable, shrink = _normalised(s, y, diagonal)
        level = 1 / (s @ self.base(memory, s[None], diagonal)[0])
        pairs = jnp.vstack([memory.s[1:], s]), jnp.vstack([memory.y[1:], y]), level
        unchanged = memory.s, memory.y, memory.level * shrink
        return Pairs(*select(usable, pairs, unchanged), memory.factors)

    def metric(self, memory: Pairs, diagonal: jax.Array) -> tuple[Product, jax.Array]:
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
        return (
            lambda d: first(d[None])[0] + matmul(signs * matmul(rows, d), rows),
            memory.level * diagonal,
        )


@dataclasses.dataclass(frozen=True)
class FullBFGS(Model[jax.Array]):
    description = "BFGS"

    def init(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((x.size, x.size), x.dtype)

    def refreshed(self, memory: jax.Array, query: Query) -> jax.Array:
        return jnp.where(jnp.all(jnp.diag(memory) > 0), memory, jnp.diag(query.diagonal))

    def updated(
        self, memory: jax.Array, s: jax.Array, y: jax.Array, diagonal: jax.Array
    ) -> jax.Array:
        s, y, usable, shrink = _normalised(s, y, diagonal)
        image = matmul(memory, s)
        modelled = s @ image
        # BFGS is slow to unlearn a curvature that is too large, so shrink all of H first.
        kept = jnp.minimum(1, 1 / modelled) * (memory - jnp.outer(image, image / modelled))
        return jnp.where(
            usable, jnp.where(modelled > 0, kept + jnp.outer(y, y), 0), shrink * memory
        )

    def metric(self, memory: jax.Array, diagonal: jax.Array) -> tuple[Product, jax.Array]:
        return functools.partial(matmul, memory), jnp.diag(memory)
