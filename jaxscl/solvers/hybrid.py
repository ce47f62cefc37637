"""What `minimize` runs on a costly loss: L-BFGS while it is quick, and Newton if it is not."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import when
from jaxscl.losses.oracle import Point, Product
from jaxscl.solvers.metric import Metric, Problem, Proposal, Query, Target
from jaxscl.solvers.newton import Newton
from jaxscl.solvers.quasi_newton import LimitedBFGS, Pairs


@dataclasses.dataclass(frozen=True)
class Hybrid(Metric):
    first: LimitedBFGS
    first_steps: int = 30

    default_max_steps = Newton.default_max_steps

    @property
    def patience(self) -> int:  # type: ignore[override]
        return self.first_steps + Newton.patience  # so that Newton always gets its turn

    def prepare(self, hessian: Product, diagonal: jax.Array) -> tuple[Self, int]:
        first, num_hvp = self.first.prepare(hessian, diagonal)
        return dataclasses.replace(self, first=first), num_hvp

    def start(self, diagonal: jax.Array) -> Pairs:
        return self.first.start(diagonal)

    def learn(self, memory: Pairs, old: Point, new: Point, diagonal: jax.Array) -> Pairs:
        return self.first.learn(memory, old, new, diagonal)

    def propose(self, problem: Problem, memory: Pairs, query: Query) -> Proposal:
        is_newton = query.is_wanted & (query.num_steps >= self.first_steps)
        early = query._replace(is_wanted=query.is_wanted & ~is_newton)
        late = query._replace(is_wanted=is_newton, num_steps=query.num_steps - self.first_steps)
        first = self.first.propose(problem, memory, early)

        def newton() -> tuple[Target, jax.Array, jax.Array]:
            proposal = Newton().propose(problem, (), late)
            return proposal.target, proposal.num_prox, jnp.int32(proposal.num_hvp)

        target, num_prox, num_hvp = when(
            is_newton, newton, (first.target, first.num_prox, jnp.int32(0))
        )
        return Proposal(target, first.memory, num_prox=num_prox, num_hvp=num_hvp)
