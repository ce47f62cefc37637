"""A cheap metric while it is quick, and Newton if it is not."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import when
from jaxscl.losses.oracle import Product
from jaxscl.solvers.metrics.base import Lesson, Metric, Problem, Proposal, Query, Target
from jaxscl.solvers.metrics.newton import Newton


@dataclasses.dataclass(frozen=True)
class Hybrid(Metric):
    first: Metric
    first_steps: int = 30

    default_max_steps = Newton.default_max_steps
    slowness = Newton.slowness

    @property
    def patience(self) -> int:  # type: ignore[override]
        return self.first_steps + Newton.patience  # so that Newton always gets its turn

    @property
    def reads_rows(self) -> bool:
        return self.first.reads_rows

    def prepare(self, hessian: Product, diagonal: jax.Array) -> tuple[Self, int]:
        first, num_hvp = self.first.prepare(hessian, diagonal)
        return dataclasses.replace(self, first=first), num_hvp

    def start(self, diagonal: jax.Array) -> tuple[Any, jax.Array]:
        return self.first.start(diagonal), Newton().start(diagonal)

    def learn(self, memory: Any, lesson: Lesson) -> Any:
        return self.first.learn(memory[0], lesson), Newton().learn(memory[1], lesson)

    def propose(self, problem: Problem, memory: Any, query: Query) -> Proposal:
        is_newton = query.is_wanted & (query.num_steps >= self.first_steps)
        early = query._replace(is_wanted=query.is_wanted & ~is_newton)
        late = query._replace(is_wanted=is_newton, num_steps=query.num_steps - self.first_steps)
        first = self.first.propose(problem, memory[0], early)

        def newton() -> tuple[Target, jax.Array, jax.Array]:
            proposal = Newton().propose(problem, memory[1], late)
            return proposal.target, proposal.num_prox, jnp.int32(proposal.num_hvp)

        target, num_prox, num_hvp = when(
            is_newton, newton, (first.target, first.num_prox, jnp.int32(0))
        )
        return Proposal(target, (first.memory, memory[1]), num_prox=num_prox, num_hvp=num_hvp)
