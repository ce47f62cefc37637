"""Derivatives of a solution, from its optimality condition x = prox(x − T∇f(x), T)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxscl.linalg.cg import Product
from jaxscl.linalg.complex import as_pairs
from jaxscl.linalg.fixed_point import solve_linearised
from jaxscl.linalg.meshes import varying
from jaxscl.linalg.precision import after_plain_products, full_precision
from jaxscl.prox.separable import as_separable
from jaxscl.solvers import inexact
from jaxscl.solvers.driver import Anchor
from jaxscl.solvers.interior.derivative import tangents_on_face
from jaxscl.solvers.plan import Plan
from jaxscl.solvers.problem import Problem, prox_step
from jaxscl.solvers.solution import Solution, Status

# From the problem's inputs, a flat start and a tolerance: a flat solution, with the step T.
Solve = Callable[[Any, jax.Array, Any], tuple[Solution, Anchor]]
# From the inputs, a solution, T and whether it failed: a rough inverse of the Hessian, if one pays.
Invert = Callable[[Any, jax.Array, jax.Array, jax.Array], Product | None]


def with_implicit_derivative(
    solve: Solve, pose: Callable[[Any], Problem], invert: Invert, plan: Plan
) -> Solve:
    """Makes `solve` differentiable in its inputs, which `pose` turns into a problem."""
    differentiable = jax.custom_jvp(solve)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        inputs, _, tol = primals
        with full_precision():  # this traces the solve anew, outside the call that set it
            solution, anchor = result = after_plain_products(differentiable(*primals))
        zero_solution, zero_anchor = jax.tree.map(_zero_tangent, result)
        leaves, structure = jax.tree.flatten(inputs)
        moving = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(tangent, SymbolicZero)
            and jnp.issubdtype(jnp.result_type(leaves[index]), jnp.inexact)
        }
        if not moving:
            return result, (zero_solution, zero_anchor)

        def pose_at(moved: dict[int, Any]) -> Problem:
            given = [moved.get(*item) for item in enumerate(leaves)]
            loss, penalty = pose(jax.tree.unflatten(structure, given))
            return Problem(loss, inexact.following(penalty, anchor.duals, anchor.steps))

        at, failed = {index: leaves[index] for index in moving}, ~solution.converged
        if plan.differentiates_iterate:
            failed = solution.status > Status.STALLED.value
        moving = after_plain_products(moving)  # transposed, it ends the backward pass
        spoilt, changes = _nan_if_failed(failed, moving, solution.x), _unless(failed, moving)
        dvalue: jax.Array | None
        with full_precision():
            if known := inexact.of_interior(anchor.duals):
                dx, du, dvalue = tangents_on_face(
                    plan.method, pose_at, at, changes, solution.x, known, failed
                )
                duals = zero_anchor.duals  # higher derivatives need those of the multipliers
                duals = duals._replace(multipliers={0: duals.multipliers[0]._replace(values=du)})
                zero_anchor = zero_anchor._replace(duals=duals)
            else:
                steps, left = jax.lax.stop_gradient(anchor.steps), None
                if plan.differentiates_iterate:
                    left = _slope_left(pose_at(jax.lax.stop_gradient(at)), solution.x, steps)
                inverse = invert(*jax.lax.stop_gradient((inputs, solution.x)), steps, failed)
                point = _Point(solution.x, steps, failed, left, inverse)
                dx, dvalue = _tangents(pose_at, at, changes, point, tol, solution.value is not None)
        dx, dvalue = dx + spoilt[1:], None if dvalue is None else dvalue + spoilt[0]
        return result, (dataclasses.replace(zero_solution, x=dx, value=dvalue), zero_anchor)

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _zero_tangent(array: jax.Array) -> Any:
    return SymbolicZero(jax.typeof(array).to_tangent_aval())


def _unless(failed: jax.Array, changes: dict[int, Any]) -> dict[int, Any]:
    """Transposed, this keeps the NaNs inside a failed member away from inputs that a batch shares.

    Inside `shard_map`, an input that the devices share must stay the same on all of them.
    """
    return {
        index: jnp.where(failed, 0, change) if varying(change, failed) is change else change
        for index, change in changes.items()
    }


class _Point(NamedTuple):
    """Where the optimality condition is differentiated."""

    x: jax.Array
    steps: jax.Array
    failed: jax.Array
    slope_left: jax.Array | None  # of F, at a point that is no solution
    inverse: Product | None

    def balanced(self, grad: jax.Array) -> jax.Array:
        return grad if self.slope_left is None else grad - self.slope_left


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


def _tangents(
    pose: Callable[[Any], Problem], inputs: Any, changes: Any, at: _Point, tol: Any, has_value: bool
) -> tuple[jax.Array, jax.Array | None]:
    x = at.x

    def fixed_point_map(inputs: Any) -> jax.Array:
        loss, penalty = pose(inputs)
        return prox_step(penalty, x, at.balanced(loss.at(x)[0].grad), at.steps).x

    def objective(x: jax.Array, inputs: Any) -> jax.Array:
        loss, penalty = pose(inputs)
        return loss.value(x) + cast(jax.Array, penalty.value(x))

    pushed = jax.jvp(fixed_point_map, (inputs,), (changes,))[1]
    dx = _solve_linearised(pose(inputs), at, pushed, tol)
    if not has_value:
        return dx, None
    return dx, jax.jvp(objective, (x, inputs), (dx, changes))[1]


def _solve_linearised(problem: Problem, at: _Point, rhs: jax.Array, tol: Any) -> jax.Array:
    x, steps, failed, _, inverse = at
    point, hessian = problem.loss.at(x)
    pulled = x - steps * at.balanced(point.grad)
    _, jacobian = jax.linearize(lambda v: problem.penalty.prox(v, steps), pulled)
    eps = jnp.finfo(x.dtype).eps
    goal = jax.lax.stop_gradient(tol.value) * jnp.where(tol.is_default, 1e-3, 0.1)
    goal = jnp.clip(goal, 2 * eps, 1e-3)

    acceptable = eps**0.5
    if not problem.penalty.is_exact:  # its Jacobian is itself the result of an iteration
        goal, acceptable = jnp.maximum(goal, eps**0.55), eps**0.3
    concavity = problem.loss.concavity(x)
    product = hessian if concavity is None else lambda d: hessian(d) + concavity * d
    steps = after_plain_products(steps)  # in reverse mode, this ends the forward pass
    return solve_linearised(jacobian, product, steps, rhs, goal, acceptable, failed, inverse)


def _nan_if_failed(failed: jax.Array, changes: Any, x: jax.Array) -> jax.Array:
    """A term for the value and for each coordinate: zero, or NaN after a failed solve.

    In reverse mode it gives NaN only if the result was used, so a batch can mask its failures.
    """

    def forwards(_: Any, total: jax.Array) -> jax.Array:
        return jnp.where(failed, jnp.nan, jnp.zeros_like(total))

    def backwards(_: Any, cotangent: jax.Array) -> jax.Array:
        return jnp.where(failed & jnp.any(cotangent != 0), jnp.nan, jnp.zeros_like(cotangent))

    total = sum(jnp.sum(change).astype(x.dtype) for change in jax.tree.leaves(as_pairs(changes)))
    terms = varying(jnp.broadcast_to(total, (x.size + 1,)), x)
    return jax.lax.custom_linear_solve(lambda v: v, terms, forwards, backwards)
