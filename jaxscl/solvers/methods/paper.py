"""`step="paper"`: the algorithms of Tran-Dinh, Li and Cevher as published, with their corrections.

Every step is the analytic one. It is shortened only if M_f is too small or was left out.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.oracles.oracle import Line
from jaxscl.solvers.methods import gradient, newton, quasi_newton
from jaxscl.solvers.methods.iterate import Iterate, Proposal, Step, repeat
from jaxscl.solvers.problem import least_decrease, model_decrease, warm_prox_step
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.step import Trial, analytic_step, guaranteed_decrease
from jaxscl.solvers.subproblem.query import Query

_FULL_STEP_RATE = math.log(4 / 3)  # up to this r, full Newton steps converge quadratically
_ACCURACY, _SPARE = 1e-4, 0.01  # of an inner solve, which aims at no less than this of the goal


@dataclasses.dataclass(frozen=True)
class PaperGradient(gradient.Gradient):
    """Algorithm 1: H = L·I with L = ‖y‖² / sᵀy. Where α would exceed 1, L is halved instead."""

    def advance(self, task: Task, memory: PyTree) -> tuple[Run, PyTree]:
        shape = self.shape_of_metric(task)

        def turn(old: Iterate, level: jax.Array) -> tuple[Iterate, jax.Array]:
            proposal = Proposal(old.target, Line(), 0, 1)
            line = _along(task, old.query(task), proposal)
            beta_squared = jnp.maximum(least_decrease(old.point.x, old.point.grad, old.target), 0)
            alpha = analytic_step(beta_squared, line.curvature, line.rate)
            taken = _take(task, old, proposal, jnp.where(alpha <= 1, alpha, 0), beta_squared, line)
            s, y = newton.secant_pair(old.point, taken.point)
            seen = y @ (y / shape) / (s @ y)
            level = jnp.where((seen > 0) & (seen < jnp.inf), seen, level / 2)
            # A lower L alone can lower the residual, so a rejection does not end the run.
            own = task._replace(goal=jnp.where(taken.size > 0, task.goal, 0))
            return old.after(own, gradient.PATIENCE, proposal, taken, 1 / (level * shape)), level

        first, point, penalty = Iterate.at_start(task), task.point, task.problem.penalty
        warm, is_live = task.target.warm, first.progress.is_live
        first = first._replace(
            target=warm_prox_step(penalty, warm, point.x, point, 1 / shape, is_live)
        )
        return repeat(task, turn, first, jnp.ones_like(task.goal))[0], memory


@dataclasses.dataclass(frozen=True)
class PaperNewton(newton.Newton):
    """Algorithm 2: β = λ, so α = log(1 + r) / r, until r is small enough for full steps."""

    def advance(self, task: Task, memory: PyTree) -> tuple[Run, PyTree]:
        def turn(old: Iterate, memory: PyTree) -> tuple[Iterate, PyTree]:
            query = _exact_query(task, old)
            proposal = newton.newton_target(task.problem, query, newton.MAX_INNER_STEPS)
            line, decrease = _along(task, query, proposal), _decrease(task, query, proposal)
            # Only an inexact subproblem leaves Δ below λ².
            beta_squared = jnp.minimum(
                decrease, jnp.where(line.curvature > 0, line.curvature, jnp.inf)
            )
            damped = jnp.minimum(analytic_step(beta_squared, line.curvature, line.rate), 1)
            alpha = jnp.where(line.rate <= _FULL_STEP_RATE, 1, damped)
            taken = _take(task, old, proposal, alpha, beta_squared, line)
            return old.after(task, newton.PATIENCE, proposal, taken), memory

        return repeat(task, turn, Iterate.at_start(task), memory)


@dataclasses.dataclass(frozen=True)
class PaperQuasiNewton(quasi_newton.QuasiNewton):
    """The paper leaves this step open. It is the analytic one, cut off at 1."""

    def step(self, task: Task, old: Iterate, query: Query, proposal: Proposal) -> Step:
        line, decrease = _along(task, query, proposal), _decrease(task, query, proposal)
        alpha = jnp.minimum(analytic_step(decrease, line.curvature, line.rate), 1)
        return _take(task, old, proposal, alpha, decrease, line)


def _exact_query(task: Task, iterate: Iterate) -> Query:
    """With no damping, and solved well enough for a quadratic finish."""
    query = iterate.query(task)
    needed = _SPARE * task.goal / query.residual
    accuracy = jnp.maximum(jnp.minimum(_ACCURACY, query.residual), needed)
    return query._replace(damping=jnp.zeros_like(query.diagonal), accuracy=accuracy)


def _along(task: Task, query: Query, proposal: Proposal) -> Line:
    """With no M_f, r is taken as zero."""
    point, d = query.point, proposal.target.x - query.point.x
    line = task.problem.loss.along(point, query.hessian, d, proposal.known)
    return line._replace(rate=jnp.zeros_like(point.value)) if line.rate is None else line


def _decrease(task: Task, query: Query, proposal: Proposal) -> jax.Array:
    x, _, grad, _ = query.point
    return jnp.maximum(model_decrease(task.problem.penalty, x, grad, proposal.target), 0)


def _take(
    task: Task, old: Iterate, proposal: Proposal, alpha: jax.Array, decrease: jax.Array, line: Line
) -> Step:
    """Its promise is the paper's bound, wherever that held."""
    taken = old.step(task, Trial.of(proposal.target.x, alpha, decrease, line))
    bound, verdict = guaranteed_decrease(taken.size, decrease, line), taken.verdict
    holds = (task.problem.loss.M_f is not None) & (verdict.gain + old.sizes.noise >= bound)
    return taken._replace(
        verdict=verdict._replace(promised=jnp.where(holds, bound, verdict.promised))
    )
