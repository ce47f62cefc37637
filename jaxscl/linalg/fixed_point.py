"""The change of a fixed point x = prox(x − T∇f(x), T), for a diagonal step T that suits the prox.

With J the prox's Jacobian and H the Hessian, its change dx solves

    (I − J + JTH) dx = b,

where b is the change of the right side while x is held still. Putting dx = b + Jw gives

    Jᵀ(T⁻¹(I − J) + HJ) w = Jᵀ(T⁻¹ − H) b,

since Jᵀ = T⁻¹JT. That is symmetric and positive semidefinite. For an L1 penalty it is the Hessian
on the support.
"""

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, Scalar
from jaxscl.backend.sums import totals
from jaxscl.linalg.cg import Product, conjugate_gradients


def solve_linearised(
    jacobian: Product,
    hessian: Product,
    steps: jax.Array,
    rhs: jax.Array,
    goal: Scalar,
    acceptable: float,
    failed: Flag = False,
    inverse: Product | None = None,
) -> jax.Array:
    """dx for b = `rhs`. It aims at a relative residual of `goal`, and is NaN far above both.

    A rough `inverse` of H preconditions the free coordinates.
    """
    eps = jnp.finfo(steps.dtype).eps

    def transposed(r: jax.Array) -> jax.Array:
        return jacobian(steps * r) / steps

    def symmetric(w: jax.Array) -> jax.Array:
        free = jacobian(w)
        return transposed((w - free) / steps + hessian(free))

    def precondition(r: jax.Array) -> jax.Array:
        if inverse is None:
            return steps * r
        free = transposed(r)
        return jacobian(inverse(free)) + steps * (r - free)

    def solve_symmetric(rhs: jax.Array) -> jax.Array:
        size = jnp.abs(rhs).max()  # divided out, so that squares do not underflow
        rhs = jnp.where(failed | (size == 0), 0, rhs / size)
        free = transposed(rhs)
        # Where J cancels most of the right side, its rounding errors cannot be solved for.
        floor = 8 * eps * jnp.sqrt(jnp.divide(*totals(rhs * steps * rhs, free * steps * free)))
        target = jnp.fmax(goal, jnp.minimum(floor, 1))
        w, error = conjugate_gradients(
            symmetric, free, precondition, target, max_steps=min(100 + 20 * rhs.size, 20_000)
        )
        # With no solution, the minimiser is not unique or jumps, and it has no derivative.
        is_solved = error <= jnp.maximum(10 * target, acceptable)
        return jnp.where(is_solved, jacobian(w) * size, jnp.nan)

    def solve(_: object, b: jax.Array) -> jax.Array:
        return b + solve_symmetric(b / steps - hessian(b))

    def solve_transposed(_: object, c: jax.Array) -> jax.Array:
        free = solve_symmetric(c)
        return c + free / steps - hessian(free)

    def operator(dx: jax.Array) -> jax.Array:
        return dx - jacobian(dx - steps * hessian(dx))

    return jax.lax.custom_linear_solve(operator, rhs, solve, solve_transposed)
