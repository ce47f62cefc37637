"""The change of a solution and its multipliers, while each row keeps to its side of its kinks."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Product
from jaxscl.solvers.derivative import Changes, Solved, Tangents
from jaxscl.solvers.interior.explicit import Explicit
from jaxscl.solvers.interior.polyhedral import ActiveSet, Polyhedral, finite
from jaxscl.solvers.interior.system import LEAST_RIDGE, System

_REFINEMENTS = 48


def on_active_set(
    written_out: Callable[[Product, jax.Array], Explicit], solved: Solved, changes: Changes
) -> Tangents:
    pose, inputs, x, failed = solved.pose, solved.inputs, solved.solution.x, solved.failed
    known = cast(ActiveSet, solved.anchor.warm).multipliers
    loss, whole = pose(inputs)
    penalty: Polyhedral = whole.parts[0]
    is_on = penalty.kinks.is_present & (known.sides == 0)

    def conditions(inputs: Changes) -> tuple[jax.Array, jax.Array]:
        """Also the Lagrangian, which changes as F does while x and the multipliers are held."""
        problem = pose(inputs)
        moved: Polyhedral = problem.penalty.parts[0]
        kinks, misses, point = moved.kinks, moved.misses(x), problem.loss.at(x)[0]
        sides = jnp.where(kinks.is_present, known.sides, misses)
        u = jnp.where(is_on, known.values, finite(kinks.slopes(sides)))
        by_kink = jnp.where(is_on, misses - kinks.softness * u, 0)
        lagrangian = point.value + jnp.sum(u * (misses - kinks.softness * u / 2))
        return jnp.append(point.grad + moved.rows.transposed_times(u), by_kink), lagrangian

    pushed, dvalue = jax.jvp(conditions, (inputs,), (changes,))[1]
    hessian = written_out(loss.at(x)[1], x)
    stiffness = jnp.where(jnp.isinf(known.length), 1, known.force / known.length)
    system = System.of(hessian, penalty.rows, penalty.kinks, stiffness * known.balance)
    fixed, eps = jax.lax.stop_gradient(system), jnp.finfo(x.dtype).eps

    def solve(_: object, rhs: jax.Array) -> jax.Array:
        rhs = jnp.where(jnp.append(jnp.ones(len(x), bool), is_on) & ~failed, rhs, 0)
        size = jnp.abs(rhs / fixed.units).max() * fixed.units
        change, left = fixed.face_solver(is_on, LEAST_RIDGE)(rhs, 8 * eps * size, _REFINEMENTS)
        # Redundant rows may be asked to move apart. But with a slope left, the minimiser jumps.
        jumps = (jnp.abs(left) > eps**0.3 * size)[: len(x)].any()
        return jnp.where(jumps, jnp.nan, change)

    change = jax.lax.custom_linear_solve(
        lambda v: system.on_face(is_on, v), -pushed, solve, symmetric=True
    )
    zeros = jax.custom_derivatives.zero_from_primal(solved.anchor.warm, symbolic_zeros=True)
    moved = zeros.multipliers._replace(values=change[len(x) :])
    return Tangents(change[: len(x)], dvalue, ActiveSet(moved, zeros.num_failures))
