"""Proximal Newton, the paper's Algorithm 2: the metric H is the Hessian."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._types import Count, PyTree
from jaxscl.backend.precision import matmul
from jaxscl.backend.sums import totals
from jaxscl.linalg.diagonal import as_matrix
from jaxscl.oracles.oracle import Line, Point
from jaxscl.solvers.methods.base import Method
from jaxscl.solvers.methods.iterate import Iterate, Proposal, Step, repeat
from jaxscl.solvers.problem import Problem
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.subproblem import solve_subproblem
from jaxscl.solvers.subproblem.query import Query

PATIENCE = 4
MAX_INNER_STEPS = 2_000
SHORT_STEP = 0.3  # below this step size, the model was trusted too far
_FORM_HESSIAN_UP_TO = 16  # coordinates; beyond that a subproblem needs fewer products than that
_LEAST_CAP, _SWEEPS = 100, 10  # inner steps, and more per coordinate: then CG only meets noise
_RELAXATION = 4  # of the damping, after each full step


@dataclasses.dataclass(frozen=True)
class Newton(Method):
    default_max_steps = 2_000
    is_first_order = False

    def describe(self) -> str:
        return "Newton, with Hessian-vector products by autodiff"

    def advance(self, task: Task, memory: Any) -> tuple[Run, PyTree]:
        def turn(old: Iterate, damping: jax.Array) -> tuple[Iterate, jax.Array]:
            query = old.query(task)
            proposal = self.propose(task.problem, query, damping)
            taken = old.long_step(task, query, proposal)
            return old.after(task, PATIENCE, proposal, taken), self.next_damping(
                damping, query, taken
            )

        undamped = jnp.zeros_like(task.point.value)
        return repeat(task, turn, Iterate.at_start(task), undamped)[0], memory

    def propose(self, problem: Problem, query: Query, damping: jax.Array) -> Proposal:
        budget = jnp.minimum(
            inner_budget(query.num_steps), _LEAST_CAP + _SWEEPS * query.point.x.size
        )
        return newton_target(problem, query.damped(damping), budget)

    def next_damping(self, damping: jax.Array, query: Query, taken: Step) -> jax.Array:
        """Levenberg and Marquardt's, in units of D: a short step sets the next one's length."""
        s, y = secant_pair(query.point, taken.point)
        bend, length = totals(jnp.abs(y * s), query.diagonal * s * s)
        raised = jnp.fmax(2 * damping, SHORT_STEP * bend / length)
        relaxed = jnp.where(taken.size == 1, damping / _RELAXATION, damping)
        return jnp.where(taken.size < SHORT_STEP, raised, relaxed)


def secant_pair(start: Point, end: Point) -> tuple[jax.Array, jax.Array]:
    return end.x - start.x, end.grad - start.grad


def inner_budget(num_steps: jax.Array) -> jax.Array:
    """Early models are poor and their supports wrong, so only later ones get a long solve."""
    return jnp.minimum(20 + 2 * jnp.minimum(num_steps, 100) ** 2, MAX_INNER_STEPS)


def newton_target(problem: Problem, query: Query, budget: Count) -> Proposal:
    x = query.point.x
    is_formed = x.size <= _FORM_HESSIAN_UP_TO
    product = functools.partial(matmul, as_matrix(query.hessian, x)) if is_formed else query.hessian
    inner = solve_subproblem(problem.penalty, query, product, query.diagonal, budget)
    d = inner.target.x - x
    (added,) = totals(query.damping * d * d)
    curvature = jnp.maximum(inner.curvature - added, jnp.minimum(inner.curvature, 0))
    num_hvp = x.size if is_formed else inner.num_steps
    return Proposal(inner.target, Line(curvature), inner.num_steps, num_hvp)
