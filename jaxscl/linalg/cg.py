"""Preconditioned conjugate gradients that say whether they got there.

`jax.scipy.sparse.linalg.cg` does not, and it stops on a norm that depends on the rows' units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import while_loop

Product = Callable[[jax.Array], jax.Array]


class _State(NamedTuple):
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    error: jax.Array  # the squared residual, in the preconditioner's norm
    best: jax.Array
    least_error: jax.Array
    num_steps: jax.Array


def conjugate_gradients(
    product: Product, rhs: jax.Array, precondition: Product, tol: jax.Array, max_steps: int
) -> tuple[jax.Array, jax.Array]:
    """Solves a positive semidefinite system. Returns the best iterate and its relative residual."""
    direction = precondition(rhs)
    first_error = rhs @ direction

    def advance(state: _State) -> _State:
        image = product(state.direction)
        bend = state.direction @ image
        step = jnp.where(bend > 0, state.error / bend, 0)
        x, residual = state.x + step * state.direction, state.residual - step * image
        steepest = precondition(residual)
        error = residual @ steepest
        return _State(
            x=x,
            residual=residual,
            direction=steepest + error / state.error * state.direction,
            error=error,
            best=jnp.where(error < state.least_error, x, state.best),
            least_error=jnp.fmin(error, state.least_error),
            num_steps=jnp.where(bend > 0, state.num_steps + 1, max_steps),
        )

    def goes_on(state: _State) -> jax.Array:
        # A system with no solution makes the residual grow without bound.
        is_diverging = state.error * jnp.finfo(rhs.dtype).eps > state.least_error
        return (state.error > tol**2 * first_error) & (state.num_steps < max_steps) & ~is_diverging

    zeros = jnp.zeros_like(rhs)
    start = _State(zeros, rhs, direction, first_error, zeros, first_error, jnp.int32(0))
    end = while_loop(goes_on, advance, start)
    return end.best, jnp.sqrt(end.least_error / jnp.where(first_error == 0, 1, first_error))
