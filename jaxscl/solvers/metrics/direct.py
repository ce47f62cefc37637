"""Newton for a small quadratic: its Hessian is formed once, and each subproblem solved exactly."""

import dataclasses
from typing import Any, Self

import jax

from jaxscl.linalg.batching import in_turns
from jaxscl.linalg.devices import by_device
from jaxscl.losses.oracle import Product
from jaxscl.losses.quadratic_oracle import gram_matrix
from jaxscl.prox.balls import Simplex
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import Separable, as_separable
from jaxscl.solvers.metrics.base import Inner, Metric, Problem, Proposal, Query
from jaxscl.solvers.subproblem.pivots import solve_by_pivots, solve_on_simplex


@dataclasses.dataclass(frozen=True)
class DirectSolve(Metric):
    matrix: Any = dataclasses.field(default=None, compare=False)

    def prepare(self, hessian: Product, diagonal: jax.Array) -> tuple[Self, int]:
        return dataclasses.replace(self, matrix=gram_matrix(hessian, diagonal)), diagonal.size

    def propose(self, problem: Problem, memory: Any, query: Query) -> Proposal:
        # On a CPU members take turns: each pays for its own steps, with its tableau in cache.
        inputs = problem.penalty, query._replace(hessian=None), self.matrix  # type: ignore[arg-type]
        inner = by_device(*inputs, cpu=in_turns(_solve), accelerator=_solve)
        return Proposal(inner.target, memory, num_prox=inner.num_steps)


def suits(penalty: FlatPenalty) -> bool:
    kinds = [type(part) for part in penalty.parts]
    return kinds == [Simplex] or set(kinds) == {Separable}


def _solve(penalty: FlatPenalty, query: Query, matrix: jax.Array) -> Inner:
    if (separable := as_separable(penalty)) is not None:
        return solve_by_pivots(separable, query, matrix)
    return solve_on_simplex(penalty.parts[0], query, matrix)  # type: ignore[arg-type]
