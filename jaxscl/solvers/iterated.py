"""A specialist for a prox that is found by iteration. It lends any method of the core its steps.

The steps carry the multipliers, and improve them before each prox. Everywhere else those are held,
and the prox is exact but for a linear term. What this leaves out is added to the residual's error.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree
from jaxscl.backend.sums import anywhere, either
from jaxscl.linalg.trees import register_variant
from jaxscl.prox.dual import Aim, Vectors
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.inexact import Inexact
from jaxscl.solvers import residual
from jaxscl.solvers.certificate.certify import (
    Certificate,
    refute,
    standing_at,
    still_falls,
    suggests_a_ray,
)
from jaxscl.solvers.certificate.measurement import Check, measure_at
from jaxscl.solvers.certificate.soft_gain import without_search
from jaxscl.solvers.derivative import Changes, Solved, Tangents, of_fixed_point
from jaxscl.solvers.methods.base import Method
from jaxscl.solvers.problem import Problem, WarmStart
from jaxscl.solvers.residual import Sizes
from jaxscl.solvers.runs import Run, Task

_MAX_FAILURES = 8  # of the prox to reach its aim in the most steps that it may take
_LEAST_LEVEL = 0.1  # a flat loss asks for endless steps, whose prox the ascent cannot find
_SPARE = 0.4  # of the error that the goal allows, which the prox may use


@register_variant
@dataclasses.dataclass(frozen=True)
class Duals(WarmStart):
    multipliers: dict[int, Vectors]  # by the place of the part in the penalty
    aim: Aim
    num_failures: jax.Array

    def improved(
        self, penalty: FlatPenalty, x: jax.Array, v: jax.Array, steps: jax.Array, is_wanted: Flag
    ) -> "Duals":
        aim = self.aim._replace(error=self.aim.error / len(self.multipliers))
        ascents = {
            i: part.split.solve(self.multipliers[i], block, own, part.pace, origin, aim, is_wanted)
            for i, (part, block, own, origin) in _blocks(penalty, v, steps, x).items()
        }
        has_failed = anywhere([ascent.is_unmet for ascent in ascents.values()])
        multipliers = {index: ascent.multipliers for index, ascent in ascents.items()}
        return Duals(multipliers, self.aim, self.num_failures + has_failed.astype(jnp.int32))

    def applied(self, penalty: FlatPenalty) -> FlatPenalty:
        return _with(penalty, "multipliers", self.multipliers)

    def error(self, penalty: FlatPenalty, x: jax.Array, scale: jax.Array) -> jax.Array:
        blocks = _blocks(penalty, x).items()
        errors = (
            part.split.error(self.multipliers[i], a, part.pace, scale) for i, (part, a) in blocks
        )
        return functools.reduce(jnp.add, errors)

    def aimed(self, sizes: Sizes, goal: jax.Array) -> "Duals":
        return dataclasses.replace(self, aim=Aim(sizes.scale, _SPARE * goal**2 * sizes.scale))

    def assessed(
        self, penalty: FlatPenalty, x: jax.Array, sizes: Sizes, goal: jax.Array
    ) -> tuple[Sizes, "Duals"]:
        error = sizes.error + self.error(penalty, x, sizes.scale)
        return sizes._replace(error=error), self.aimed(sizes, goal)

    def limited(self, level: jax.Array) -> jax.Array:
        return jnp.maximum(level, _LEAST_LEVEL)

    def has_failed(self, earlier: "Duals") -> jax.Array:
        return self.num_failures > earlier.num_failures

    def is_hopeless(self) -> jax.Array:
        return self.num_failures >= _MAX_FAILURES


@dataclasses.dataclass(frozen=True)
class Iterated(Method):
    inner: Method

    default_max_steps = property(lambda self: self.inner.default_max_steps)  # type: ignore[assignment]
    is_first_order = property(lambda self: self.inner.is_first_order)  # type: ignore[assignment]

    def describe(self) -> str:
        return f"{self.inner.describe()}, with each prox found by iteration"

    def init(self, x: jax.Array) -> PyTree:
        return self.inner.init(x)

    def advance(self, task: Task, memory: PyTree) -> tuple[Run, PyTree]:
        return self.inner.advance(task, memory)

    def start(self, penalty: FlatPenalty, x: jax.Array) -> tuple[jax.Array, Duals, Flag]:
        points, faults = [], []
        for part, block in penalty.blocks(x):
            if isinstance(part, Inexact) and part._constrains():
                block, is_empty = part.projected(block)
                faults.append(is_empty)
            points.append(block)
        zeros = {index: part.split.zeros(x.dtype) for index, (part,) in _blocks(penalty).items()}
        duals = Duals(zeros, Aim(*jnp.ones(2, x.dtype)), jnp.int32(0))
        return jnp.concatenate(points), duals, either(*faults)

    def certify(self, check: Check, memory: PyTree) -> Certificate:
        (loss, penalty), duals, x = check.problem, cast(Duals, check.run.warm), check.run.x
        check = check._replace(is_last=check.is_last | duals.is_hopeless())
        held = duals.applied(penalty)
        measured = measure_at(Problem(loss, held), x, check.last, check.is_first)
        held, sizes = _paced(held, measured.steps), measured.sizes
        error = duals.error(held, x, sizes.scale)
        sizes = sizes._replace(error=sizes.error + error)
        measured = measured._replace(problem=Problem(loss, held), sizes=sizes)
        # Held multipliers do not show their constraints, which a search would need.
        standing = standing_at(check, measured, without_search(measured))
        # The prox's error has had its own rounding taken out, row by row, so no stall excuses it.
        is_rough = error > check.tol.value**2 * residual.promised_scale(sizes)
        standing = standing.unless(still_falls(measured, check.tol) | is_rough)
        found = refute(check, standing, check.is_wanted & suggests_a_ray(standing))
        target = measured.target._replace(warm=duals.aimed(found.measured.sizes, found.goal))
        return found._replace(
            measured=found.measured._replace(target=target),
            evidence=found.evidence._replace(has_slow_prox=duals.is_hopeless()),
        )

    def tangents(self, solved: Solved, changes: Changes) -> Tangents:
        steps, duals = solved.anchor.steps, cast(Duals, solved.anchor.warm)

        def pose(inputs: Changes) -> Problem:
            """With multipliers that move with the prox's inputs, as the optimal ones do."""
            loss, penalty = solved.pose(inputs)
            penalty = _paced(duals.applied(penalty), steps)
            return Problem(loss, _with(penalty, "follows", dict.fromkeys(duals.multipliers, True)))

        return of_fixed_point(solved._replace(pose=pose), changes)


def _blocks(penalty: FlatPenalty, *vectors: jax.Array) -> dict[int, tuple[Any, ...]]:
    return {i: b for i, b in enumerate(penalty.blocks(*vectors)) if isinstance(b[0], Inexact)}


def _with(penalty: FlatPenalty, name: str, values: Mapping[int, PyTree]) -> FlatPenalty:
    parts = (
        dataclasses.replace(part, **{name: values[index]}) if index in values else part
        for index, part in enumerate(penalty.parts)
    )
    return FlatPenalty(tuple(parts), penalty.sizes)


def _paced(penalty: FlatPenalty, steps: jax.Array) -> FlatPenalty:
    """With dual steps that suit these primal ones, or any multiple of them."""
    blocks = _blocks(jax.lax.stop_gradient(penalty), steps)
    return _with(penalty, "pace", {i: part.split.pace(own) for i, (part, own) in blocks.items()})
