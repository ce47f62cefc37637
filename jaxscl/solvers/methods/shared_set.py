"""The working set on an accelerator, where a sweep shares one set and so one dense product."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import batch_max
from jaxscl.solvers.methods.base import Run, Task
from jaxscl.solvers.methods.columns import ColumnNewton
from jaxscl.solvers.methods.screening import Ranking, can_shrink, run_on

_WIDE, _PART = 1024, 8  # features, and the part of them that the set holds
_KEEN = 0.9  # of a member's strongest pull: a feature with more must be in the set


@dataclasses.dataclass(frozen=True)
class SharedSet(ColumnNewton):
    def advance(self, task: Task, memory: Any) -> tuple[Run, Any]:
        predictor: Any = task.problem.loss.predictor
        method, design, num_features = ColumnNewton(), predictor.design, predictor.design.shape[1]
        shrinks = can_shrink(task.problem.penalty, num_features * math.prod(predictor.outputs))
        if not (shrinks and design.is_dense and num_features >= _WIDE):
            return method.advance(task, memory)
        size, scores = num_features // _PART, Ranking.of(task).scores(num_features)
        scores = batch_max(jnp.where((task.first_step < task.last_step) & (scores > 0), scores, 0))

        def on_set() -> Run:
            features = jax.lax.top_k(scores, size)[1].astype(jnp.uint32)
            return run_on(features, size, design.take(features, size), method, task)

        fits = jnp.count_nonzero(scores >= _KEEN) <= size
        return jax.lax.cond(fits, on_set, lambda: method.advance(task, ())[0]), memory
