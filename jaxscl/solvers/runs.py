"""A run of a method: what it is given, and how it ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Count
from jaxscl.backend.progress import Bar
from jaxscl.oracles.oracle import Point
from jaxscl.solvers.problem import EXACT, Problem, Target, WarmStart
from jaxscl.solvers.residual import Sizes
from jaxscl.solvers.solution import History
from jaxscl.solvers.step import Verdict

Work = tuple[Count, ...]  # proxes, gradients and Hessian-vector products


class Task(NamedTuple):
    """One run of a method: where it starts, what a certificate measured there, and when to stop."""

    problem: Problem
    point: Point
    target: Target  # of the proximal gradient step with the metric D
    sizes: Sizes
    diagonal: jax.Array  # D, the preconditioner
    goal: jax.Array  # for the residual
    first_step: jax.Array
    last_step: jax.Array  # equal to `first_step` for a member of a batch that must stay still
    history: History | None
    bar: Bar | None

    def show(self, num_steps: jax.Array, sizes: Sizes) -> None:
        if self.bar:
            has_ended = self.first_step == self.last_step  # then its sizes mean nothing
            is_stale = has_ended | jnp.isnan(sizes.residual)
            self.bar.show(num_steps, jnp.where(is_stale, 0, sizes.residual), has_ended)

    def noted(
        self,
        history: History | None,
        index: Count,
        before: Sizes | None,
        step_size: jax.Array,
        verdict: Verdict,
        num_prox: Count,
    ) -> History | None:
        """The history with a row for one step. An index before `first_step` writes nothing."""
        if history is None or before is None:
            return None
        has_value = self.problem.penalty.value(self.point.x) is not None
        row = History(
            value=before.objective + (0 if has_value else jnp.nan),
            residual=before.residual,
            step_size=jnp.where(verdict.is_kept, step_size, 0),
            guaranteed_decrease=jnp.where(verdict.is_kept, verdict.promised, 0),
            num_prox=jnp.asarray(num_prox, step_size.dtype),
        )
        index = jnp.where(index < self.first_step, len(history.value), index)
        return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), history, row)


class Run(NamedTuple):
    """How a run ended."""

    x: jax.Array
    num_steps: jax.Array  # since the solve began
    is_prox_output: jax.Array
    is_stuck: jax.Array  # whether it gave up. The certificate finds out why.
    work: Work
    history: History | None
    warm: WarmStart = EXACT
