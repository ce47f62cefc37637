"""What a solve does for a prox that is found by iteration. For an exact one it does nothing.

A method carries the multipliers and improves them in `refined`. Everywhere else they are held, and
the prox is that of the core with a linear term. `dual_error` then counts what this leaves out.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.loops import anywhere
from jaxscl.prox.base import Inexact
from jaxscl.prox.dual import Aim
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.polyhedral import Multipliers
from jaxscl.solvers.residual import Sizes

_MAX_FAILURES = 8  # of the prox to reach its aim in the most steps that it may take
_LEAST_LEVEL = 0.1
_SPARE = 0.4  # of the error that the goal allows, which the prox may use


class Duals(NamedTuple):
    multipliers: dict[int, Any]  # by the place of the part in the penalty
    num_failures: jax.Array


def is_hopeless(duals: Duals | None) -> Any:
    return duals is not None and duals.num_failures >= _MAX_FAILURES


def _blocks(penalty: FlatPenalty, *vectors: jax.Array) -> dict[int, tuple[Any, ...]]:
    if penalty.is_exact:
        return {}
    return {i: b for i, b in enumerate(penalty.blocks(*vectors)) if isinstance(b[0], Inexact)}


def _with(penalty: FlatPenalty, name: str, values: dict[int, Any]) -> FlatPenalty:
    parts = (
        dataclasses.replace(part, **{name: values[index]}) if index in values else part
        for index, part in enumerate(penalty.parts)
    )
    return FlatPenalty(tuple(parts), penalty.sizes)


def first_duals(penalty: FlatPenalty, dtype: Any) -> Duals | None:
    parts = enumerate(penalty.parts)
    zeros = {index: part._first_multipliers(dtype) for index, part in parts if not part._is_exact}
    return Duals(zeros, jnp.int32(0)) if zeros else None


def of_interior(duals: Duals | None) -> Multipliers | None:
    """The multipliers of a `Polyhedral` penalty, if these are such."""
    first = duals and duals.multipliers.get(0)
    return first if isinstance(first, Multipliers) else None


def holding(penalty: FlatPenalty, duals: Duals | None) -> FlatPenalty:
    return penalty if duals is None else _with(penalty, "multipliers", duals.multipliers)


def paced(penalty: FlatPenalty, steps: jax.Array) -> FlatPenalty:
    """With dual steps that suit these primal ones, or any multiple of them."""
    if penalty.is_exact:
        return penalty
    blocks = _blocks(jax.lax.stop_gradient(penalty), steps)
    return _with(penalty, "pace", {i: part.split.pace(own) for i, (part, own) in blocks.items()})


def following(penalty: FlatPenalty, duals: Duals | None, steps: jax.Array) -> FlatPenalty:
    """At a solution: with multipliers that move with the prox's inputs, as the optimal ones do."""
    if duals is None or of_interior(duals):
        return penalty
    return _with(
        paced(holding(penalty, duals), steps), "follows", dict.fromkeys(duals.multipliers, True)
    )


def limited(level: jax.Array, duals: Duals | None) -> jax.Array:
    """L, with a floor. A flat loss asks for endless steps, whose prox the ascent cannot find."""
    return level if duals is None else jnp.maximum(level, _LEAST_LEVEL)


def aim(sizes: Sizes, goal: jax.Array) -> Aim:
    return Aim(sizes.scale, _SPARE * goal**2 * sizes.scale)


def refined(
    penalty: FlatPenalty,
    duals: Duals,
    x: jax.Array,
    v: jax.Array,
    steps: jax.Array,
    aim: Aim,
    is_wanted: jax.Array,
) -> Duals:
    """Multipliers that are good enough for a step from x to the prox of v."""
    aim = aim._replace(error=aim.error / len(duals.multipliers))
    ascents = {
        index: part.split.solve(
            duals.multipliers[index], block, own, part.pace, origin, aim, is_wanted
        )
        for index, (part, block, own, origin) in _blocks(penalty, v, steps, x).items()
    }
    has_failed = anywhere([ascent.is_unmet for ascent in ascents.values()])
    multipliers = {index: ascent.multipliers for index, ascent in ascents.items()}
    return Duals(multipliers, duals.num_failures + has_failed.astype(jnp.int32))


def dual_error(penalty: FlatPenalty, x: jax.Array, scale: jax.Array) -> jax.Array | None:
    blocks = _blocks(penalty, x).values()
    errors = [part.split.error(part.multipliers, block, part.pace, scale) for part, block in blocks]
    return sum(errors[1:], errors[0]) if errors else None


def with_dual_error(sizes: Sizes, penalty: FlatPenalty, x: jax.Array) -> Sizes:
    error = dual_error(penalty, x, sizes.scale)
    return sizes if error is None else sizes._replace(error=sizes.error + error)


def feasible(penalty: FlatPenalty, x: jax.Array) -> tuple[jax.Array, Any]:
    """x, moved to meet the constraints of the multipliers, and whether no point does."""
    if not any(part._constrains() for (part,) in _blocks(penalty).values()):
        return x, False
    points, faults = [], []
    for part, block in penalty.blocks(x):
        if isinstance(part, Inexact) and part._constrains():
            block, is_empty = part.projected(block)
            faults.append(is_empty)
        points.append(block)
    return jnp.concatenate(points), anywhere(faults)
