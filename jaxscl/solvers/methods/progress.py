"""When a method that solves a subproblem in each step gives up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, Scalar
from jaxscl.solvers.residual import Sizes
from jaxscl.solvers.runs import Task

_NEW_BEST = 0.8  # of the least error so far, to count as progress


class Progress(NamedTuple):
    """Whether a run goes on. Once it does not, nothing here changes."""

    is_live: jax.Array
    is_stuck: jax.Array
    last_gain: jax.Array  # the step at which F or the error last fell
    least_error: jax.Array

    @classmethod
    def at_start(cls, task: Task) -> "Progress":
        return cls(
            task.first_step < task.last_step, jnp.array(False), task.first_step, task.sizes.error
        )

    def after(
        self,
        task: Task,
        patience: int,
        num_steps: jax.Array,
        gain: Scalar,
        sizes: Sizes,
        is_done: Flag,
        gives_up: Flag,
    ) -> "Progress":
        """After steps that lowered F by `gain`. It is stuck after `patience` steps in vain."""
        task.show(num_steps, sizes)
        is_best = jnp.maximum(sizes.error, sizes.least_error) < _NEW_BEST * self.least_error
        has_gained = gain > sizes.eps * sizes.scale + sizes.rounding
        last_gain = jnp.where(is_best | has_gained, num_steps, self.last_gain)
        # A long solve has long plateaus, so it may idle for a quarter of its earlier steps more.
        is_idle = num_steps - last_gain >= patience + (task.first_step >> 2)
        is_stuck = self.is_stuck | self.is_live & (is_idle | gives_up)
        is_live = self.is_live & ~(is_done | is_stuck) & (num_steps < task.last_step)
        least_error = jnp.where(is_best, sizes.error, self.least_error)
        return Progress(is_live, is_stuck, last_gain, least_error)
