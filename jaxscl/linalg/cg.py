"""Preconditioned conjugate gradients that say whether they got there.

`jax.scipy.sparse.linalg.cg` does not, and it stops on a norm that depends on the rows' units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxscl._types import Flag
from jaxscl.backend.batching import when
from jaxscl.backend.loops import while_loop
from jaxscl.backend.sums import totals

Product = Callable[[jax.Array], jax.Array]


def with_inverse(
    plain: Product, rough: jax.Array | None, is_free: Flag, is_wanted: Flag
) -> Product:
    """The inverse of `rough` on the free coordinates, as a preconditioner that betters `plain`.

    It keeps a share of that, so a matrix that is stale or has no inverse hides no direction.
    """
    if rough is None:
        return plain
    is_used = is_free & (jnp.diagonal(rough) > 0)
    matrix = jnp.where(jnp.outer(is_used, is_used), rough, jnp.eye(len(rough), dtype=rough.dtype))
    factor = when(
        jnp.any(is_used & is_wanted), lambda: jnp.linalg.cholesky(matrix), jnp.nan * rough
    )

    def precondition(r: jax.Array) -> jax.Array:
        solved, simple = cho_solve((factor, True), r), plain(r)
        return jnp.where(jnp.isnan(factor[-1, -1]), simple, is_used * solved + simple / 10)

    return precondition


class Search(NamedTuple):
    """The recurrence itself, for a caller that keeps its own account of the steps."""

    residual: jax.Array
    direction: jax.Array  # of the last step
    error: jax.Array  # the squared residual before that step, in the preconditioner's norm

    @classmethod
    def of(cls, rhs: jax.Array) -> "Search":
        # After an infinite error, nothing of the last direction is kept.
        return cls(rhs, rhs, jnp.full((), jnp.inf, rhs.dtype))

    def advanced(self, product: Product, precondition: Product) -> tuple["Search", jax.Array]:
        """After one more step, and its size. That is zero where there is no curvature."""
        steepest = precondition(self.residual)
        (error,) = totals(self.residual * steepest)
        direction = steepest + error / self.error * self.direction
        image = product(direction)
        (bend,) = totals(direction * image)
        step_size = jnp.where(bend > 0, error / bend, 0.0)
        return Search(self.residual - step_size * image, direction, error), step_size


class _State(NamedTuple):
    search: Search
    x: jax.Array
    error: jax.Array
    best: jax.Array
    least_error: jax.Array
    num_steps: jax.Array


def conjugate_gradients(
    product: Product, rhs: jax.Array, precondition: Product, tol: jax.Array, max_steps: int
) -> tuple[jax.Array, jax.Array]:
    """Solves a positive semidefinite system. Returns the best iterate and its relative residual."""
    (first_error,) = totals(rhs * precondition(rhs))

    def advance(old: _State) -> _State:
        search, step_size = old.search.advanced(product, precondition)
        x = old.x + step_size * search.direction
        (error,) = totals(search.residual * precondition(search.residual))
        return _State(
            search=search,
            x=x,
            error=error,
            best=jnp.where(error < old.least_error, x, old.best),
            least_error=jnp.fmin(error, old.least_error),
            num_steps=jnp.where(step_size > 0, old.num_steps + 1, max_steps),
        )

    def goes_on(state: _State) -> jax.Array:
        # A system with no solution makes the residual grow without bound.
        is_diverging = state.error * jnp.finfo(rhs.dtype).eps > state.least_error
        return (state.error > tol**2 * first_error) & (state.num_steps < max_steps) & ~is_diverging

    zeros = jnp.zeros_like(rhs)
    start = _State(Search.of(rhs), zeros, first_error, zeros, first_error, jnp.int32(0))
    end = while_loop(goes_on, advance, start)
    return end.best, jnp.sqrt(end.least_error / jnp.where(first_error == 0, 1, first_error))
