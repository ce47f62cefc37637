"""Runs the loop on the structure that was read from a loss, and answers in the user's terms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxscl.linalg.trees import permute
from jaxscl.losses.structured import Structured
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.reordered import is_free, reordered
from jaxscl.solvers.metrics.base import Problem
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.state import Anchor
from jaxscl.structure.matrix import Matrix

Run = Callable[[Problem, Any, jax.Array], tuple[Solution, Anchor]]


def run_arranged(
    run: Run, loss: Structured, penalty: FlatPenalty, fold: Any, like: Any, start: jax.Array
) -> tuple[Solution, Anchor]:
    matrix = loss.matrix
    if matrix is None:
        return run(Problem(loss._fast_oracle(like, False), penalty), fold, start)
    penalty = arranged(penalty, matrix)
    centres = matrix.has_intercept and len(penalty.parts) > 1 and is_free(penalty.parts[1])
    oracle: Any = loss._fast_oracle(like, centres)
    fold = jax.tree.map(lambda entries: permute(entries, matrix.order), fold)
    solution, anchor = run(Problem(oracle, penalty), fold, oracle.arrange(start))
    solution = dataclasses.replace(solution, x=oracle.restore(solution.x))
    return solution, anchor._replace(steps=permute(anchor.steps, oracle.inverse))


def arranged(penalty: FlatPenalty, matrix: Matrix) -> FlatPenalty:
    """The penalty on the coefficients, on the intercept, and on any other coordinates."""
    sizes = matrix.num_features * matrix.width, matrix.has_intercept * matrix.width
    return reordered(penalty, matrix.order, (*sizes, matrix.num_others))
