"""Gives a solve the derivative that its method finds at the solution."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxscl._types import PyTree
from jaxscl.backend.meshes import varying
from jaxscl.backend.precision import full_precision
from jaxscl.linalg.cg import Product
from jaxscl.linalg.complex import as_pairs
from jaxscl.losses.base import Loss
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.derivative import Anchor, Changes, Solved
from jaxscl.solvers.plan import Plan
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.residual import Tolerance
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.statuses import Status

Inputs = tuple[Loss, FlatPenalty]
# From the problem's inputs, a flat start and a tolerance: a flat solution, with the step T.
Solve = Callable[[Inputs, jax.Array, Tolerance], tuple[Solution, Anchor]]
# From the inputs, a solution, T and whether it failed: a rough inverse of the Hessian, if one pays.
Invert = Callable[[Inputs, jax.Array, jax.Array, jax.Array], Product | None]


def with_implicit_derivative(
    solve: Solve, pose: Callable[[Inputs], Problem], invert: Invert, plan: Plan
) -> Solve:
    """Makes `solve` differentiable in its inputs, which `pose` turns into a problem."""
    differentiable = jax.custom_jvp(solve)

    def rule(
        primals: tuple[Inputs, jax.Array, Tolerance], tangents: tuple[PyTree, ...]
    ) -> tuple[tuple[Solution, Anchor], tuple[Solution, Anchor]]:
        inputs, _, tol = primals
        with full_precision():  # this traces the solve anew, outside the call that set it
            solution, anchor = result = differentiable(*primals)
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

        def pose_at(moved: Changes) -> Problem:
            given = [moved.get(*item) for item in enumerate(leaves)]
            return pose(jax.tree.unflatten(structure, given))

        at, failed = {index: leaves[index] for index in moving}, ~solution.converged
        if plan.differentiates_iterate:
            failed = solution.status > Status.STALLED.value

        def inverse() -> Product | None:
            return invert(*jax.lax.stop_gradient((inputs, solution.x, anchor.steps)), failed)

        solved = Solved(
            pose_at, at, solution, anchor, tol, failed, plan.differentiates_iterate, inverse
        )
        spoilt = _nan_if_failed(failed, moving, solution.x)
        with full_precision():
            dx, dvalue, dwarm = plan.method.tangents(solved, _unless(failed, moving))
        dx, dvalue = dx + spoilt[1:], None if dvalue is None else dvalue + spoilt[0]
        zero_anchor = zero_anchor._replace(warm=dwarm or zero_anchor.warm)
        return result, (dataclasses.replace(zero_solution, x=dx, value=dvalue), zero_anchor)

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _zero_tangent(array: jax.Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(array).to_tangent_aval())


def _unless(failed: jax.Array, changes: Changes) -> Changes:
    """Transposed, this keeps the NaNs inside a failed member away from inputs that a batch shares.

    Inside `shard_map`, an input that the devices share must stay the same on all of them.
    """
    return {
        index: jnp.where(failed, 0, change) if varying(change, failed) is change else change
        for index, change in changes.items()
    }


def _nan_if_failed(failed: jax.Array, changes: Changes, x: jax.Array) -> jax.Array:
    """A term for the value and for each coordinate: zero, or NaN after a failed solve.

    In reverse mode it gives NaN only if the result was used, so a batch can mask its failures.
    """

    def forwards(_: object, total: jax.Array) -> jax.Array:
        return jnp.where(failed, jnp.nan, jnp.zeros_like(total))

    def backwards(_: object, cotangent: jax.Array) -> jax.Array:
        return jnp.where(failed & jnp.any(cotangent != 0), jnp.nan, jnp.zeros_like(cotangent))

    total = sum(jnp.sum(change).astype(x.dtype) for change in jax.tree.leaves(as_pairs(changes)))
    terms = varying(jnp.broadcast_to(total, (x.size + 1,)), x)
    return jax.lax.custom_linear_solve(lambda v: v, terms, forwards, backwards)
