"""For wide or sparse data: a sweep shares one working set, gathered into a dense block."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.backend.batching import batch_max
from jaxscl.oracles.predictor import Predictor
from jaxscl.solvers.methods.columns import ColumnNewton
from jaxscl.solvers.methods.screening import Ranking, run_on
from jaxscl.solvers.methods.shared import SharedNewton
from jaxscl.solvers.runs import Run, Task

_NEEDED = 0.9  # of a member's strongest pull: a feature with more must be in the set


@dataclasses.dataclass(frozen=True)
class SharedSet(SharedNewton):
    size: int  # of the set, in features

    def describe(self) -> str:
        return "Newton, with one metric and one working set for a whole sweep"

    def advance(self, task: Task, memory: jax.Array) -> tuple[Run, PyTree]:
        loss, method = task.problem.loss, SharedNewton()
        predictor = cast(Predictor, loss.predictor)
        design, num_features = predictor.design, predictor.design.shape[1]
        if self.size == num_features:
            block = design.take(jnp.arange(self.size, dtype=jnp.uint32), self.size)
            loss = dataclasses.replace(loss, predictor=dataclasses.replace(predictor, design=block))
            return method.advance(task._replace(problem=task.problem._replace(loss=loss)), memory)
        scores = Ranking.of(task).scores(num_features)
        scores = batch_max(jnp.where((task.first_step < task.last_step) & (scores > 0), scores, 0))

        def on_set() -> tuple[Run, PyTree]:
            features = jax.lax.top_k(scores, self.size)[1].astype(jnp.uint32)
            block = design.take(features, self.size)
            return run_on(features, self.size, block, method, task, memory)

        fits = jnp.count_nonzero(scores >= _NEEDED) <= self.size
        return jax.lax.cond(fits, on_set, lambda: ColumnNewton().advance(task, memory))
