"""The traced part of a solve: it poses the problem, drives it, and answers in the user's terms."""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree
from jaxscl.backend.meshes import varying, with_automatic_axes
from jaxscl.backend.precision import full_precision
from jaxscl.backend.sums import anywhere
from jaxscl.linalg.cg import Product
from jaxscl.linalg.trees import cast_floats, flat_dtype, ravel, shapes_of, unraveller
from jaxscl.losses.base import Fitted, Loss
from jaxscl.losses.structured import Structured
from jaxscl.oracles.coordinates import Coordinates
from jaxscl.oracles.oracle import Oracle
from jaxscl.oracles.quadratic import with_constant_hessian
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.folded import concave_part_of
from jaxscl.prox.layout import has_free_intercept
from jaxscl.prox.reordered import is_free
from jaxscl.solvers.certificate.decision import Findings
from jaxscl.solvers.derivative import Anchor
from jaxscl.solvers.driver import drive
from jaxscl.solvers.implicit import Inputs, with_implicit_derivative
from jaxscl.solvers.methods.shared import SharedNewton
from jaxscl.solvers.metric import rough_inverse
from jaxscl.solvers.plan import Plan, in_matrix_order
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.residual import Tolerance
from jaxscl.solvers.solution import Solution


def minimize(loss: Loss, penalty: FlatPenalty, x0: PyTree, tol: Tolerance, plan: Plan) -> Solution:
    with full_precision():
        run = functools.partial(_solve, plan)
        if isinstance(loss, Fitted):  # a user's function keeps the kind of axes it was written for
            return run(loss, penalty, x0, tol)
        return with_automatic_axes(run, varying(loss, x0), penalty, x0, tol)


def _solve(plan: Plan, loss: Loss, penalty: FlatPenalty, x0: PyTree, tol: Tolerance) -> Solution:
    like, dtype, centres = shapes_of(x0), flat_dtype(x0), has_free_intercept(penalty, x0)

    def pose(inputs: Inputs) -> Problem:
        """The problem that is differentiated. A user's loss is taken as it was written."""
        oracle = inputs[0]._oracle(like, centres, plan.follows_paper)
        concave_part = concave_part_of(inputs[1], dtype)
        return Problem(dataclasses.replace(oracle, concave_part=concave_part), inputs[1].convex())

    def as_solved(inputs: Inputs) -> tuple[Problem, Coordinates]:
        """The problem that is solved, and the way there from the one that is differentiated."""
        if not plan.uses_structure:
            return pose(inputs), Coordinates()
        problem = _as_read(cast(Structured, inputs[0]), pose(inputs), like)
        return problem, problem.loss.coordinates

    def run(inputs: Inputs, start: jax.Array, tol: Tolerance) -> tuple[Solution, Anchor]:
        (problem, coordinates) = as_solved(inputs)
        faults = functools.partial(_faults, *inputs, start, tol)
        if plan.has_constant_hessian:
            oracle = with_constant_hessian(problem.loss, start, plan.forms_gram, plan.trusts_gram)
            problem = problem._replace(loss=oracle)
        solution, anchor = drive(plan, problem, coordinates.from_user(start), tol, faults)
        solution = dataclasses.replace(solution, x=coordinates.to_user(solution.x))
        return solution, anchor._replace(steps=coordinates.unordered(anchor.steps))

    def invert(inputs: Inputs, x: jax.Array, steps: jax.Array, failed: jax.Array) -> Product | None:
        sweep = plan.method.sweep
        if sweep is None or type(sweep.method) is not SharedNewton:
            return None
        return rough_inverse(*as_solved(inputs), x, steps, ~failed, sweep.least_members)

    if plan.guesses_start:
        x0 = varying(jax.lax.stop_gradient(loss)._first_guess(x0), x0)
    penalty, tol = cast_floats((penalty, tol), dtype)
    penalty = plan.method.posed(loss, penalty, like, centres)
    coordinates = pose((loss, penalty)).loss.coordinates
    start = coordinates.from_user(ravel(x0))
    solution, _ = with_implicit_derivative(run, pose, invert, plan)((loss, penalty), start, tol)
    return dataclasses.replace(solution, x=unraveller(like)(coordinates.to_user(solution.x)))


def gradient_at(loss: Loss, penalty: FlatPenalty, x: PyTree) -> jax.Array:
    """∇f as a solve measures it: off zero, and about the columns' mean if the intercept is free."""
    like, centres = shapes_of(x), has_free_intercept(penalty, x)

    def measured(oracle: Oracle, x: jax.Array) -> jax.Array:
        coordinates = oracle.coordinates
        return coordinates.unordered(oracle.at(coordinates.from_user(x))[0].grad)

    def gradient(loss: Loss, penalty: FlatPenalty, x: jax.Array) -> jax.Array:
        written = measured(loss._oracle(like, centres, False), x)
        if not isinstance(loss, Structured):
            return written
        loss, penalty, x = jax.lax.stop_gradient((loss, penalty, x))
        read = _as_read(loss, Problem(loss._oracle(like, centres, False), penalty), like).loss
        return measured(read, x) + (written - jax.lax.stop_gradient(written))  # for its derivative

    inputs = loss, penalty, ravel(x)
    return gradient(*inputs) if isinstance(loss, Fitted) else with_automatic_axes(gradient, *inputs)


def _faults(loss: Loss, penalty: FlatPenalty, start: jax.Array, tol: Tolerance) -> Findings:
    has_nan = anywhere(
        loss._has_nan(),
        jnp.isnan(tol.value),
        ~jnp.isfinite(start),
        jax.tree.map(jnp.isnan, penalty),
    )
    return {
        "has_nan_input": has_nan,
        "is_invalid": (tol.value < 0) | loss._is_invalid() | penalty.is_invalid(),
        "rounds_itself": isinstance(loss, Fitted) and loss.args[0].program.rounds,
    }


def _as_read(loss: Structured, written: Problem, like: PyTree) -> Problem:
    """The problem with the loss's structure, and so in the order of its matrix's columns."""
    penalty = written.penalty
    centres: Flag = False
    if matrix := loss.matrix:
        penalty = in_matrix_order(penalty, matrix)
        centres = matrix.has_intercept and len(penalty.parts) > 1 and is_free(penalty.parts[1])
    oracle = loss._read_oracle(like, centres)
    concave_part = jax.tree.map(oracle.coordinates.ordered, written.loss.concave_part)
    return Problem(dataclasses.replace(oracle, concave_part=concave_part), penalty)
