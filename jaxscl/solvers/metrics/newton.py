"""Proximal Newton, the paper's Algorithm 2: H is the Hessian."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import totals
from jaxscl.losses.oracle import Line, as_matrix
from jaxscl.solvers.metrics.base import Lesson, Metric, Problem, Proposal, Query
from jaxscl.solvers.statuses import Cause
from jaxscl.solvers.step import analytic_step
from jaxscl.solvers.subproblem import solve_subproblem

_FORM_HESSIAN_UP_TO = 16  # coordinates; beyond that a subproblem needs fewer products than that
_FULL_STEP_REACH = math.log(4 / 3)  # up to this r, full steps converge quadratically
_MAX_INNER_STEPS = 2_000
_LEAST_CAP, _SWEEPS = 100, 10  # inner steps, and more per coordinate: then CG only meets noise
SHORT_STEP = 0.3  # below this step size, the model was trusted too far
_RELAXATION = 4  # of the damping, after each full step


def inner_budget(num_steps: jax.Array) -> jax.Array:
    """Early models are poor and their supports wrong, so only later ones get a long solve."""
    return jnp.minimum(20 + 2 * jnp.minimum(num_steps, 100) ** 2, _MAX_INNER_STEPS)


@dataclasses.dataclass(frozen=True)
class Newton(Metric):
    follows_paper: bool = False

    default_max_steps = 2_000
    patience = 4
    slowness = Cause.NONE

    def start(self, diagonal: jax.Array) -> Any:
        return jnp.zeros((), diagonal.dtype)

    def learn(self, memory: Any, lesson: Lesson) -> Any:
        """Levenberg and Marquardt's damping, in units of D: a short step sets the next's length.

        It lapses at an audit, which brings a new D.
        """
        if self.follows_paper:
            return memory
        s, step_size = lesson.s, lesson.step_size
        bend, length = totals(jnp.abs(lesson.y * s), lesson.diagonal * s * s)
        raised = jnp.fmax(2 * memory, SHORT_STEP * bend / length)
        relaxed = jnp.where(step_size == 1, memory / _RELAXATION, memory)
        return jnp.where(lesson.is_step, jnp.where(step_size < SHORT_STEP, raised, relaxed), 0)

    def propose(self, problem: Problem, memory: Any, query: Query) -> Proposal:
        query = query._replace(damping=query.damping + memory * query.diagonal)
        size = query.point.x.size
        is_formed = size <= _FORM_HESSIAN_UP_TO
        product = as_matrix(query.hessian, query.point.x).__matmul__ if is_formed else query.hessian
        budget: Any = jnp.minimum(inner_budget(query.num_steps), _LEAST_CAP + _SWEEPS * size)
        budget = _MAX_INNER_STEPS if self.follows_paper else budget
        inner = solve_subproblem(problem.penalty, query, product, query.diagonal, budget)
        num_hvp = size if is_formed else inner.num_steps
        d = inner.target.x - query.point.x
        return Proposal(
            inner.target,
            memory,
            Line(
                jnp.maximum(
                    inner.curvature - totals(query.damping * d * d)[0],
                    jnp.minimum(inner.curvature, 0),
                )
            ),
            inner.num_steps,
            num_hvp,
            inner.duals,
        )

    def published_step(
        self, beta_squared: jax.Array, decrease: jax.Array, line: Line
    ) -> tuple[jax.Array, jax.Array]:
        # Here β = λ, so α = log(1 + r) / r. Only an inexact subproblem leaves Δ below λ².
        beta_squared = jnp.where(
            line.curvature > 0, jnp.minimum(line.curvature, decrease), decrease
        )
        damped = jnp.minimum(analytic_step(beta_squared, line), 1)
        return beta_squared, jnp.where(line.reach <= _FULL_STEP_REACH, 1, damped)
