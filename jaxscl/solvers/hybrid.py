"""What `minimize` runs on a costly loss: L-BFGS while it is quick, and Newton if it is not."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import when
from jaxscl.losses.oracle import Product, as_matrix
from jaxscl.solvers.metric import Metric, Problem, Proposal, Query
from jaxscl.solvers.newton import Newton, inner_budget
from jaxscl.solvers.quasi_newton import LimitedBFGS, Pairs
from jaxscl.solvers.subproblem import solve_subproblem

_QUASI_NEWTON_STEPS = 30


@dataclasses.dataclass(frozen=True)
class Hybrid(LimitedBFGS):
    # Whether the updates start from the whole Hessian at x0. A sweep from one x0 forms it once.
    is_anchored: bool
    anchor: Any = dataclasses.field(default=None, compare=False)

    default_max_steps = Newton.default_max_steps
    patience = _QUASI_NEWTON_STEPS + Newton.patience  # so that Newton always gets its turn

    def prepare(self, hessian: Product, diagonal: jax.Array) -> tuple[Metric, int]:
        if not self.is_anchored:
            return self, 0
        matrix = as_matrix(hessian, diagonal)
        matrix = jnp.where(jnp.isfinite(matrix).all(), matrix, 0) + jnp.diag(1e-4 * diagonal)
        return dataclasses.replace(self, anchor=matrix), diagonal.size

    def base(self, rows: jax.Array, diagonal: jax.Array) -> jax.Array:
        return rows @ self.anchor if self.is_anchored else super().base(rows, diagonal)

    def propose(self, problem: Problem, memory: Pairs, query: Query) -> Proposal:
        is_newton = query.num_steps >= _QUASI_NEWTON_STEPS
        model = self.product(memory, query.diagonal)

        def product(d: jax.Array) -> jax.Array:
            return when(is_newton & query.is_wanted, lambda: query.hessian(d), model(d))

        diagonal = jnp.where(is_newton, 1, memory.level) * query.diagonal
        budget = jnp.where(is_newton, inner_budget(query.num_steps - _QUASI_NEWTON_STEPS), 20)
        inner = solve_subproblem(problem.penalty, query, product, diagonal, budget)
        num_hvp = jnp.where(is_newton, inner.num_steps, 0)
        return Proposal(inner.target, memory, num_prox=inner.num_steps, num_hvp=num_hvp)
