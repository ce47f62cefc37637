"""The history of a solve, a row for each step."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.solvers import step
from jaxscl.solvers.metrics.base import Problem
from jaxscl.solvers.solution import History
from jaxscl.solvers.state import Options, Stage, State


def empty(max_steps: int, dtype: Any) -> History:
    return History(*[jnp.full(max_steps, jnp.nan, dtype)] * 5)


def write(
    problem: Problem, options: Options, state: State, verdict: step.Verdict
) -> History | None:
    if state.history is None:
        return None
    trial, guarantee = state.trial, verdict.promised
    if options.follows_paper and problem.loss.has_constant:
        bound = step.guaranteed_decrease(trial.step_size, trial.decrease, trial.line)
        guarantee = jnp.where(verdict.exceeds_M_f | (trial.num_failures > 0), guarantee, bound)
    has_value = problem.penalty.value(state.point.x) is not None
    row = History(
        value=state.reading.objective + (0 if has_value else jnp.nan),
        residual=state.reading.residual,
        step_size=jnp.where(verdict.accepted, trial.step_size, 0),
        guaranteed_decrease=jnp.where(verdict.accepted, guarantee, 0),
        num_prox=trial.num_prox.astype(trial.step_size.dtype),
    )
    index = jnp.where(state.stage == Stage.TRY.value, state.num_steps - 1, options.max_steps)
    return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), state.history, row)
