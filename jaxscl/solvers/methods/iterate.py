"""The state of a method that solves a subproblem in each step, and what such a step needs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxscl._types import Count
from jaxscl.backend.batching import select, when
from jaxscl.backend.loops import repeat_while
from jaxscl.backend.sums import either
from jaxscl.oracles.oracle import Line, Point
from jaxscl.solvers import step
from jaxscl.solvers.methods.progress import Progress
from jaxscl.solvers.problem import Target, model_decrease, warm_prox_step
from jaxscl.solvers.residual import Sizes, flat_curvature, measure
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.solution import History
from jaxscl.solvers.subproblem.query import Query

T = TypeVar("T")

_FLAT_DAMPING = 1e-3  # far from the solution, a step may change a flat f by its size over this
_LOOSEST_SOLVE = 0.15  # an inner solve cuts its residual by this factor at least
_SPARE = 0.3  # and aims no further than this share of the goal


class Proposal(NamedTuple):
    """What a subproblem gave."""

    target: Target
    known: Line  # what came for free of the loss along s − x
    num_prox: Count
    num_hvp: Count


class Step(NamedTuple):
    point: Point
    size: jax.Array
    verdict: step.Verdict


class Iterate(NamedTuple):
    point: Point
    target: Target  # of the proximal gradient step from there
    sizes: Sizes
    is_prox_output: jax.Array
    progress: Progress
    counts: tuple[jax.Array, ...]  # of steps, proxes and Hessian-vector products
    history: History | None

    @classmethod
    def at_start(cls, task: Task) -> "Iterate":
        point, counts = task.point, (task.first_step, jnp.int32(0), jnp.int32(0))
        progress, no = Progress.at_start(task), jnp.array(False)
        return cls(point, task.target, task.sizes, no, progress, counts, task.history)

    def query(self, task: Task) -> Query:
        """The subproblem here. It is solved more exactly as the solution nears."""
        (loss, penalty), point, residual = task.problem, self.point, self.sizes.residual
        flat = flat_curvature(point.grad, self.sizes.span, jnp.abs(point.value))
        needed = _SPARE * task.goal / residual
        return Query(
            point=point,
            hessian=loss.hessian(point),
            diagonal=penalty.tie(task.diagonal),
            gradient_target=self.target,
            residual=residual,
            damping=_FLAT_DAMPING * residual * flat,
            accuracy=jnp.fmin(jnp.maximum(jnp.sqrt(residual), needed), _LOOSEST_SOLVE),
            num_steps=self.counts[0],
            is_wanted=self.progress.is_live,
            concavity=loss.concavity(point.x),
        )

    def long_step(self, task: Task, query: Query, proposal: Proposal) -> Step:
        if not task.problem.loss.is_convex:
            proposal = _downhill(task, query, proposal)
        (loss, penalty), point, (target, known, *_) = task.problem, self.point, proposal
        decrease = model_decrease(penalty, point.x, point.grad, target)
        trial = step.long_trial(loss, point, query.hessian, target.x, decrease, known)
        return self.step(task, trial)

    def step(self, task: Task, trial: step.Trial) -> Step:
        loss, is_live = task.problem.loss, self.progress.is_live
        return Step(*step.search(loss, self.point, trial, self.sizes.noise, is_live))

    def after(
        self,
        task: Task,
        patience: int,
        proposal: Proposal,
        taken: Step,
        steps: jax.Array | None = None,
    ) -> "Iterate":
        """The iterate at the end of a step. Its gradient step has the sizes `steps`, or 1 / D."""
        penalty, (point, _, verdict), is_live = task.problem.penalty, taken, self.progress.is_live
        steps = 1 / penalty.tie(task.diagonal) if steps is None else steps
        target = warm_prox_step(penalty, proposal.target.warm, point.x, point, steps, is_live)
        sizes = measure(penalty, point, task.diagonal, (point.x - target.x) / steps)
        sizes, warm = target.warm.assessed(penalty, point.x, sizes, task.goal)
        num_prox = proposal.num_prox + 1
        counts = tuple(map(jnp.add, self.counts, (1, num_prox, proposal.num_hvp)))
        counts, warm = select(is_live, (counts, warm), (self.counts, self.target.warm))
        is_done = either(sizes.meets(task.goal), warm.is_hopeless())
        index = jnp.where(is_live, self.counts[0], -1)
        return Iterate(
            point=point,
            target=target._replace(warm=warm),
            sizes=sizes,
            is_prox_output=jnp.where(taken.size > 0, taken.size == 1, self.is_prox_output),
            progress=self.progress.after(
                task, patience, counts[0], verdict.gain, sizes, is_done, verdict.is_odd
            ),
            counts=counts,
            history=task.noted(self.history, index, self.sizes, taken.size, verdict, num_prox),
        )


def repeat(
    task: Task, turn: Callable[[Iterate, T], tuple[Iterate, T]], first: Iterate, memory: T
) -> tuple[Run, T]:
    """`turn`, for as long as the run is live."""
    end, memory = repeat_while(lambda c: c[0].progress.is_live, lambda c: turn(*c), (first, memory))
    num_steps, num_prox, num_hvp = end.counts
    ending = end.point.x, num_steps, end.is_prox_output, end.progress.is_stuck
    work = num_prox, num_steps - task.first_step, num_hvp
    return Run(*ending, work, end.history, end.target.warm), memory


def _downhill(task: Task, query: Query, proposal: Proposal) -> Proposal:
    """An indefinite model may be low where the way starts uphill. Then the gradient step serves."""
    (x, _, grad, _), image = query.point, proposal.known.image
    decrease = model_decrease(task.problem.penalty, x, grad, proposal.target)
    is_uphill = query.is_wanted & ~(decrease > 0)
    target = select(is_uphill, query.gradient_target, proposal.target)
    if image is not None:
        image = when(is_uphill, lambda: query.hessian.predictor(target.x - x), image)
    return proposal._replace(target=target, known=Line(image=image))
