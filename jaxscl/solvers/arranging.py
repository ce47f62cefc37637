"""Runs the loop on the structure that was read from a loss, and answers in the user's terms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxscl.linalg.trees import permute
from jaxscl.losses.structured import Structured, structure_of
from jaxscl.prox.base import FlatPenalty
from jaxscl.prox.reordered import is_free, reordered
from jaxscl.solvers.metrics.base import Problem
from jaxscl.solvers.solution import Solution
from jaxscl.structure.matrix import Matrix

Run = Callable[[Problem, jax.Array], tuple[Solution, jax.Array]]


def run_arranged(
    run: Run, loss: Structured, penalty: FlatPenalty, like: Any, start: jax.Array
) -> tuple[Solution, jax.Array]:
    matrix = structure_of(loss).matrix
    if matrix is None:
        return run(Problem(loss._fast_oracle(like, False), penalty), start)
    penalty = arranged(penalty, matrix)
    centres = matrix.has_intercept and len(penalty.parts) > 1 and is_free(penalty.parts[1])
    oracle: Any = loss._fast_oracle(like, centres)
    solution, steps = run(Problem(oracle, penalty), oracle.arrange(start))
    solution = dataclasses.replace(solution, x=oracle.restore(solution.x))
    return solution, permute(steps, oracle.inverse)


def arranged(penalty: FlatPenalty, matrix: Matrix) -> FlatPenalty:
    """The penalty on the coefficients, on the intercept, and on any other coordinates."""
    sizes = matrix.num_features * matrix.width, matrix.has_intercept * matrix.width
    return reordered(penalty, matrix.order, (*sizes, matrix.num_others))
