"""What the loop asks of a metric H: a target s for the step, and nothing else."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import when
from jaxscl.linalg.loops import totals
from jaxscl.linalg.trees import select
from jaxscl.losses.oracle import Line, Oracle, Point, Product
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.statuses import Cause
from jaxscl.solvers.step import analytic_step


class Problem(NamedTuple):
    loss: Oracle
    penalty: FlatPenalty


class Target(NamedTuple):
    """A prox output s, with a subgradient of g there."""

    x: jax.Array
    subgradient: jax.Array


class Lesson(NamedTuple):
    """What the last step showed. At the start of a phase there was none, and s is zero."""

    s: jax.Array  # the change in x
    y: jax.Array  # the change in the gradient
    step_size: Any
    is_step: Any
    diagonal: jax.Array
    error: Any = None  # as `stopping` measured it before the step


class Query(NamedTuple):
    """The state of the solve at the point where a direction is wanted."""

    point: Point
    hessian: Product
    diagonal: jax.Array  # D, near the Hessian's diagonal and tied to suit the penalty
    gradient_target: Target  # of the proximal gradient step with the metric's `step_sizes`
    residual: jax.Array
    damping: jax.Array  # added to the diagonal of H, lest a flat loss send the step to infinity
    accuracy: jax.Array  # the factor by which an inner solve should cut its residual
    num_steps: jax.Array
    is_wanted: jax.Array  # if not, inner loops end at once, so as not to hold up a batch
    sag: Any = None  # see `Oracle.sag`
    duals: Any = None  # if the prox is inexact: its multipliers, and how good they must become
    aim: Any = None


class Inner(NamedTuple):
    """An approximate solution of the subproblem."""

    target: Target
    curvature: jax.Array  # ‖s − x‖²_H
    num_steps: jax.Array  # each took one prox and one product with H
    duals: Any = None  # that gave the target, if the prox is inexact


class Proposal(NamedTuple):
    target: Target
    memory: Any
    known: Line | None = None  # what came for free of the loss along s − x
    num_prox: Any = 0
    num_hvp: Any = 0
    duals: Any = None  # if an inner solve has improved them


@dataclasses.dataclass(frozen=True)
class Metric:
    """A metric's options. What it learns during a solve is its `memory`, a pytree."""

    default_max_steps: ClassVar[int]
    patience: ClassVar[int]  # steps without progress after which a solve has stalled
    slowness: ClassVar[Cause] = Cause.FIRST_ORDER  # what to blame if the steps run out
    burst: ClassVar[int] = 1  # steps that an accelerator takes for each wait

    @property
    def reads_rows(self) -> bool:
        """Whether it needs the loss as a function of z = Ax."""
        return False

    def prepare(self, hessian: Product, diagonal: jax.Array) -> tuple[Self, int]:
        """This metric with what it keeps of the Hessian at x0, and the products that took."""
        return self, 0

    def start(self, diagonal: jax.Array) -> Any:
        """The memory before the first step."""
        return ()

    def learn(self, memory: Any, lesson: Lesson) -> Any:
        """The memory after a step. One of length zero must leave a model of H as it is."""
        return memory

    def origin(self, memory: Any, point: Point) -> tuple[jax.Array, jax.Array]:
        """Where the proximal gradient step starts, and the gradient there."""
        return point.x, point.grad

    def step_sizes(self, memory: Any, diagonal: jax.Array) -> jax.Array:
        return 1 / diagonal

    def propose(self, problem: Problem, memory: Any, query: Query) -> Proposal:
        raise NotImplementedError

    def published_step(
        self, beta_squared: jax.Array, decrease: jax.Array, line: Line
    ) -> tuple[jax.Array, jax.Array]:
        """The paper's β² and α for this metric. `decrease` is Δ, which bounds a valid β²."""
        beta_squared = jnp.clip(beta_squared, 0, decrease)
        return beta_squared, jnp.minimum(analytic_step(beta_squared, line), 1)


def prox_step(penalty: FlatPenalty, x: jax.Array, grad: jax.Array, steps: jax.Array) -> Target:
    target = penalty.prox(x - steps * grad, steps)
    return Target(target, (x - target) / steps - grad)


def damped_diagonal(
    exact: jax.Array, rough: jax.Array, query: Query
) -> tuple[jax.Array, jax.Array]:
    """A positive diagonal, and a damping that keeps a singular model from proposing wild steps."""
    diagonal = jnp.where(exact > 1e-10 * rough, exact, rough)
    return diagonal, query.residual / 200 * diagonal


def model_decrease(
    penalty: FlatPenalty, x: jax.Array, grad: jax.Array, target: Target
) -> jax.Array:
    """Δ = g(x) − g(s) − ⟨∇f, s − x⟩, or a lower bound if g is unknown, costly or all rounding."""
    d = target.x - x
    bound = -(grad + target.subgradient) * d
    before, after = (penalty.terms(a) if penalty.has_cheap_value else None for a in (x, target.x))
    if before is None or after is None:
        return totals(bound)[0]
    noise = 8 * jnp.finfo(x.dtype).eps * (jnp.abs(before) + jnp.abs(grad * x))
    return jnp.fmax(*totals(bound, before - after - grad * d - noise))


def downhill(problem: Problem, query: Query, proposal: Proposal) -> Proposal:
    """An indefinite model may be low where the way starts uphill. Then the gradient step serves."""
    (x, _, grad, _), known = query.point, None
    is_uphill = query.is_wanted & ~(model_decrease(problem.penalty, x, grad, proposal.target) > 0)
    target = select(is_uphill, query.gradient_target, proposal.target)
    if proposal.known is not None and proposal.known.cache is not None:
        predictor = query.hessian.predictor  # type: ignore[attr-defined]
        known = Line(
            None, None, when(is_uphill, lambda: predictor(target.x - x), proposal.known.cache)
        )
    return proposal._replace(target=target, known=known)
