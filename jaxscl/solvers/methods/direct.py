"""Newton for a small quadratic: its Hessian is formed once, and each subproblem solved exactly."""

import dataclasses

import jax

from jaxscl.backend.batching import sequentially
from jaxscl.backend.devices import by_device
from jaxscl.oracles.oracle import Line
from jaxscl.oracles.quadratic import QuadraticOracle
from jaxscl.prox.balls import Simplex
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import Separable, as_separable
from jaxscl.solvers.methods.iterate import Proposal
from jaxscl.solvers.methods.newton import Newton
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.subproblem.pivots import solve_by_pivots, solve_on_simplex
from jaxscl.solvers.subproblem.query import Inner, Query


@dataclasses.dataclass(frozen=True)
class DirectNewton(Newton):
    @staticmethod
    def suits(penalty: FlatPenalty) -> bool:
        kinds = [type(part) for part in penalty.parts]
        return kinds == [Simplex] or set(kinds) == {Separable}

    def describe(self) -> str:
        return "Newton, with one Gram matrix and a direct solve on the active set"

    def propose(self, problem: Problem, query: Query, damping: jax.Array) -> Proposal:
        assert isinstance(problem.loss, QuadraticOracle)
        # On a CPU members take turns: each pays for its own steps, with its tableau in cache.
        inputs = problem.penalty, query._replace(hessian=None), problem.loss.constant.gram
        inner = by_device(*inputs, cpu=sequentially(_solve), accelerator=_solve)
        return Proposal(inner.target, Line(), inner.num_steps, 1)


def _solve(penalty: FlatPenalty, query: Query, matrix: jax.Array) -> Inner:
    if (separable := as_separable(penalty)) is not None:
        return solve_by_pivots(separable, query, matrix)
    return solve_on_simplex(penalty.parts[0], query, matrix)
