"""The change of a solution, from its optimality condition x = prox(x − T∇f(x), T)."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Product
from jaxscl.linalg.fixed_point import solve_linearised
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.problem import Problem, WarmStart, prox_step
from jaxscl.solvers.residual import Tolerance
from jaxscl.solvers.solution import Solution

Changes = dict[int, jax.Array]  # of the inputs that move, by their places among all the leaves


class Anchor(NamedTuple):
    """What the derivative needs to know at a solution."""

    steps: jax.Array  # T: one for each coordinate that is well scaled there
    warm: WarmStart


class Solved(NamedTuple):
    """A solve, as its derivative sees it."""

    pose: Callable[[Changes], Problem]  # from the inputs that move
    inputs: Changes
    solution: Solution
    anchor: Anchor
    tol: Tolerance
    failed: jax.Array
    may_be_cut_short: bool  # whether x counts as the solution though it is none
    rough_inverse: Callable[[], Product | None]  # of the Hessian, if one pays


class Tangents(NamedTuple):
    x: jax.Array
    value: jax.Array | None
    warm: WarmStart | None = None  # if higher derivatives need that


def of_fixed_point(solved: Solved, changes: Changes) -> Tangents:
    pose, inputs, x = solved.pose, solved.inputs, solved.solution.x
    steps, left = jax.lax.stop_gradient(solved.anchor.steps), None
    if solved.may_be_cut_short:
        left = _slope_left(pose(jax.lax.stop_gradient(inputs)), x, steps)

    def balanced(grad: jax.Array) -> jax.Array:
        return grad if left is None else grad - left

    def fixed_point_map(inputs: Changes) -> jax.Array:
        loss, penalty = pose(inputs)
        return prox_step(penalty, x, balanced(loss.at(x)[0].grad), steps).x

    def objective(x: jax.Array, inputs: Changes) -> jax.Array:
        loss, penalty = pose(inputs)
        return loss.value(x) + cast(jax.Array, penalty.value(x))

    pushed = jax.jvp(fixed_point_map, (inputs,), (changes,))[1]
    loss, penalty = pose(inputs)
    point, hessian = loss.at(x)
    _, jacobian = jax.linearize(lambda v: penalty.prox(v, steps), x - steps * balanced(point.grad))
    concavity = loss.concavity(x)
    product = hessian if concavity is None else lambda d: hessian(d) + concavity * d
    goal, acceptable = _accuracy(solved.tol, float(jnp.finfo(x.dtype).eps), penalty.is_exact)
    inverse = solved.rough_inverse()
    dx = solve_linearised(
        jacobian, product, steps, pushed, goal, acceptable, solved.failed, inverse
    )
    if solved.solution.value is None:
        return Tangents(dx, None)
    return Tangents(dx, jax.jvp(objective, (x, inputs), (dx, changes))[1])


def _accuracy(tol: Tolerance, eps: float, is_exact: bool) -> tuple[jax.Array, float]:
    """The relative residual to aim for in the linear system, and the most that is no failure."""
    goal = jax.lax.stop_gradient(tol.value) * jnp.where(tol.is_default, 1e-3, 0.1)
    goal = jnp.clip(goal, 2 * eps, 1e-3)
    # The Jacobian of a prox that is not exact is itself the result of an iteration.
    return (goal, eps**0.5) if is_exact else (jnp.maximum(goal, eps**0.55), eps**0.3)


def _slope_left(problem: Problem, x: jax.Array, steps: jax.Array) -> jax.Array | None:
    """Without it, the prox of a ridge would be differentiated a step away from x."""
    if (g := as_separable(problem.penalty)) is None or g.l2 is None:
        return None
    x = jax.lax.stop_gradient(x)
    grad, zeros = problem.loss.at(x)[0].grad, jnp.zeros_like(x)
    stays_free = g.is_free(x, zeros) & g.is_free(
        prox_step(problem.penalty, x, grad, steps).x, zeros
    )
    return jnp.where(stays_free, g.least_slope(x, grad), 0)
