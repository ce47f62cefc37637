"""Proximal quasi-Newton: the metric H is a BFGS model of the Hessian."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.backend.batching import select
from jaxscl.oracles.oracle import Line
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.methods.base import Method
from jaxscl.solvers.methods.bfgs import Model
from jaxscl.solvers.methods.iterate import Iterate, Proposal, Step, repeat
from jaxscl.solvers.methods.newton import secant_pair
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.subproblem import solve_subproblem
from jaxscl.solvers.subproblem.query import Query

PATIENCE = 20


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method):
    model: Model

    default_max_steps = 5_000

    @property
    def reads_columns(self) -> bool:  # type: ignore[override]
        return self.model.reads_columns

    def describe(self) -> str:
        return self.model.description

    def init(self, x: jax.Array) -> PyTree:
        return self.model.init(x)

    def advance(self, task: Task, memory: PyTree) -> tuple[Run, PyTree]:
        def turn(old: Iterate, memory: PyTree) -> tuple[Iterate, PyTree]:
            query = old.query(task)
            memory = self.model.refreshed(memory, query)
            proposal = model_target(self.model, memory, task.problem.penalty, query)
            taken = self.step(task, old, query, proposal)
            memory = self.model.updated(
                memory, *secant_pair(old.point, taken.point), query.diagonal
            )
            return old.after(task, PATIENCE, proposal, taken), memory

        run, memory = repeat(task, turn, Iterate.at_start(task), memory)
        # What got it stuck may be its own memory, so then it starts again.
        return run, select(run.is_stuck, self.init(run.x), memory)

    def step(self, task: Task, old: Iterate, query: Query, proposal: Proposal) -> Step:
        return old.long_step(task, query, proposal)


def model_target(model: Model, memory: PyTree, penalty: FlatPenalty, query: Query) -> Proposal:
    # A rough model is not worth an exact solve, until the solve has proved to be a hard one.
    budget = jnp.minimum(15 + query.num_steps // 2, 200)
    product, diagonal = model.metric(memory, query.diagonal)
    query = query._replace(concavity=None)  # the secant pairs have shown it already
    inner = solve_subproblem(penalty, query, product, penalty.tie(diagonal), budget)
    return Proposal(inner.target, Line(), inner.num_steps, 1)
