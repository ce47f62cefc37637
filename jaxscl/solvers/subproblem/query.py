"""What an inner solver is given, and what it gives back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.oracles.oracle import Point
from jaxscl.solvers.problem import Target


class Query(NamedTuple):
    """The subproblem at a point, apart from its metric H."""

    point: Point
    hessian: Any
    diagonal: jax.Array  # D, tied to suit the penalty
    gradient_target: Target  # of the proximal gradient step with the metric D
    residual: jax.Array
    damping: jax.Array  # added to the diagonal of H, lest a flat loss send the step to infinity
    accuracy: jax.Array  # the factor by which an inner solve should cut its residual
    num_steps: jax.Array  # of the whole solve so far
    is_wanted: jax.Array  # if not, inner loops end at once, so as not to hold up a batch
    concavity: jax.Array | None = None  # see `Oracle.concavity`

    def damped(self, amount: jax.Array) -> "Query":
        return self._replace(damping=self.damping + amount * self.diagonal)

    def regularised(self, exact: jax.Array, rough: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A positive diagonal, and a damping that keeps a singular model from wild steps."""
        diagonal = jnp.where(exact > 1e-10 * rough, exact, rough)
        return diagonal, self.residual / 200 * diagonal


class Inner(NamedTuple):
    """An approximate solution of the subproblem."""

    target: Target
    curvature: jax.Array  # ‖s − x‖²_H
    num_steps: jax.Array  # each took one prox and one product with H
