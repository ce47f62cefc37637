"""What the driver asks of a method, and what it gets back."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._progress import Bar
from jaxscl.oracles.oracle import Point
from jaxscl.solvers import inexact
from jaxscl.solvers.problem import Problem, Target, prox_step
from jaxscl.solvers.residual import Sizes
from jaxscl.solvers.solution import History
from jaxscl.solvers.step import Verdict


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

    def gradient_step(
        self, x: jax.Array, origin: Point, steps: jax.Array, duals: Any, last: Any, is_wanted: Any
    ) -> Target:
        """The proximal gradient step from `origin`, on the way from x.

        An inexact prox goes on from its `duals`, with an aim that rests on the `last` sizes.
        """
        penalty = self.problem.penalty
        if duals is not None:
            aim, v = inexact.aim(last, self.goal), origin.x - steps * origin.grad
            duals = inexact.refined(penalty, duals, x, v, steps, aim, is_wanted)
        penalty = inexact.holding(penalty, duals)
        return prox_step(penalty, origin.x, origin.grad, steps)._replace(duals=duals)

    def show(self, num_steps: jax.Array, sizes: Sizes) -> None:
        if self.bar:
            has_ended = self.first_step == self.last_step  # then its sizes mean nothing
            is_stale = has_ended | jnp.isnan(sizes.residual)
            self.bar.show(num_steps, jnp.where(is_stale, 0, sizes.residual), has_ended)

    def noted(
        self,
        history: Any,
        index: Any,
        before: Any,
        step_size: Any,
        verdict: Verdict,
        num_prox: Any,
    ) -> History | None:
        """The history with a row for one step. An index before `first_step` writes nothing."""
        if history is None:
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


class Screening(NamedTuple):
    """How a run on a working set ended."""

    is_solved: jax.Array  # it met its goal there, so a large fall of F is no sign of a ray
    is_rough: jax.Array  # that was a loose goal, so all that it needs next is a gradient


class Run(NamedTuple):
    """How a run ended."""

    x: jax.Array
    num_steps: jax.Array  # since the solve began
    is_prox_output: jax.Array
    is_stuck: jax.Array  # whether it gave up. The certificate finds out why.
    work: tuple[Any, ...]  # its proxes, gradients and Hessian-vector products
    history: History | None
    duals: Any
    screening: Screening | None = None


@dataclasses.dataclass(frozen=True)
class Method:
    """A method's options, which are static."""

    default_max_steps: ClassVar[int]
    is_first_order: ClassVar[bool] = True  # whether to advise Newton if its steps run out
    reads_columns: ClassVar[bool] = False  # whether it needs the loss as a function of z = Ax
    # With one, the method itself is only for a CPU, and for one member of a batch at a time.
    sweep: "Sweep | None" = dataclasses.field(default=None, kw_only=True)

    def describe(self) -> str:
        raise NotImplementedError

    def screens(self, problem: Problem) -> bool:
        """Whether its runs are on working sets, and so have a `Screening`."""
        return False

    def init(self, x: jax.Array) -> Any:
        """The memory that it keeps from run to run, before it has learnt anything."""
        return ()

    def advance(self, task: Task, memory: Any) -> tuple[Run, Any]:
        """Steps until the goal seems met, the budget is spent, or it is stuck."""
        raise NotImplementedError


class Sweep(NamedTuple):
    """A method for a whole batch at once. An accelerator always runs it."""

    method: Method
    least_members: float  # over one matrix, for which a CPU does too
