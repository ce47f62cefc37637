"""Newton for linear models on a CPU: list, solve, check.

A run lists the support and the likeliest candidates to join it, and solves the problem on those.
The certificate that follows is the only pass over all the data. It ends the solve, or its gradient
chooses the next list. A list's length is known only at run time, and so is that of its loops.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree, Scalar
from jaxscl.backend.sums import totals
from jaxscl.oracles.predictor import Predictor
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.certificate.certify import (
    Certificate,
    refute,
    standing_at,
    still_falls,
    suggests_a_ray,
)
from jaxscl.solvers.certificate.measurement import Check
from jaxscl.solvers.certificate.soft_gain import hidden_gain
from jaxscl.solvers.methods.columns import ROUGH_STEPS, ColumnNewton, by_columns
from jaxscl.solvers.methods.screening import Ranking, can_shrink, run_on
from jaxscl.solvers.runs import Run, Task
from jaxscl.solvers.working_set.columns import chosen_first
from jaxscl.solvers.working_set.coordinates import by_coordinates, suits_coordinates
from jaxscl.solvers.working_set.gram import GramNewton
from jaxscl.solvers.working_set.listed import BLOCK, listed
from jaxscl.solvers.working_set.measurement import measure_sparsely
from jaxscl.solvers.working_set.rows import by_rows, suits_rows

_FEW_FEATURES = 64  # all of which cost less than listing some
_GROWTH = 2  # joiners for each feature of the support, or times the root of all features if more
_BARS = (0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.0)  # of the strongest pull, for joining
# A support may take turns for these steps, and down to this residual, which a warm start exceeds.
_TURNS, _FAR_OFF = 16, 0.005
_ROUGH = 0.3  # of the residual: the goal on a list that leaves candidates out


class _Screening(NamedTuple):
    """How a run on a list ended."""

    is_solved: jax.Array  # it met its goal there, so a large fall of F is no sign of a ray
    is_rough: jax.Array  # that was a loose goal, so all that it needs next is a gradient


@dataclasses.dataclass(frozen=True)
class _OnACpu(ColumnNewton):
    by_pairs: bool = False  # whether sparse columns get a Gram matrix

    def describe(self) -> str:
        return super().describe() + " and their Gram matrix" * self.by_pairs


@dataclasses.dataclass(frozen=True)
class OnAllFeatures(_OnACpu):
    """For few features, or a penalty that holds none at zero."""

    def init(self, x: jax.Array) -> PyTree:
        """The Gram matrix is kept, or the certificate would cost more than the solve."""
        return jnp.zeros((x.size, x.size), x.dtype) if self.by_pairs else None

    def rough_hessian(self, memory: jax.Array | None) -> jax.Array | None:
        return memory

    def advance(self, task: Task, memory: PyTree) -> tuple[Run, PyTree]:
        return _newton(task, self.by_pairs).advance(task, memory)


@dataclasses.dataclass(frozen=True)
class WorkingSet(_OnACpu):
    def describe(self) -> str:
        return f"{super().describe()}, with a working set of features"

    def init(self, x: jax.Array) -> _Screening:
        return _Screening(jnp.array(False), jnp.array(True))

    def advance(self, task: Task, memory: _Screening) -> tuple[Run, _Screening]:
        no, none = jnp.array(False), jnp.int32(0)
        still = Run(task.point.x, task.first_step, no, no, (none,) * 3, task.history)
        is_wanted = (task.first_step < task.last_step) & (task.goal < jnp.inf)
        return jax.lax.cond(
            is_wanted,
            lambda: _on_a_list(task, _newton(task, self.by_pairs)),
            lambda: (still, _Screening(no, no)),
        )

    def certify(self, check: Check, memory: _Screening) -> Certificate:
        """After a rough run it only screens: D is a guess, and no verdict rests on that."""
        is_rough, last = memory.is_rough & ~check.is_last, check.last
        measured = measure_sparsely(check, is_rough)
        # Nor was such a run asked to make headway.
        last = last._replace(error=jnp.where(is_rough, jnp.inf, last.error))
        close = check._replace(last=last, is_wanted=check.is_wanted & ~is_rough)
        standing = standing_at(close, measured, hidden_gain(measured, close))
        standing = standing.unless(still_falls(measured, check.tol))
        # Each list lowers F, but hardly by more than all of it.
        may_recede = ~memory.is_solved | (measured.path.fall > jnp.abs(last.objective))
        found = refute(close, standing, check.is_wanted & may_recede & suggests_a_ray(standing))
        is_small, has_stalled = standing.is_small, standing.has_stalled
        screens = (check.is_wanted & is_rough).astype(jnp.int32)
        return found._replace(
            work=(found.work[0] + screens, found.work[1] + screens, found.work[2]),
            evidence=found.evidence._replace(
                is_small=is_small & ~is_rough, has_stalled=has_stalled & ~is_rough
            ),
            # With no goal the next run takes no step, and the certificate after it is exact.
            goal=jnp.where(is_rough & (is_small | has_stalled), jnp.inf, found.goal),
        )


def shrinks(penalty: FlatPenalty, num_features: int, width: int) -> bool:
    return num_features > _FEW_FEATURES and can_shrink(penalty, num_features * width)


def _newton(task: Task, by_pairs: bool) -> ColumnNewton:
    penalty, hessian = task.problem.penalty, jax.eval_shape(task.problem.loss.hessian, task.point)
    if GramNewton.suits(hessian, by_pairs):
        return GramNewton()
    if suits_coordinates(penalty, hessian):
        return ColumnNewton(solve=by_coordinates)
    return ColumnNewton(solve=by_rows) if suits_rows(penalty, hessian) else ColumnNewton()


def _is_bounded(penalty: FlatPenalty) -> bool:
    """With L1 or a box alone, some solution has no more free coordinates than z has entries."""
    separable = as_separable(penalty)
    return separable is not None and separable.l2 is None


def _num_slots(
    method: ColumnNewton, is_bounded: bool, num_predictions: int, num_features: int
) -> int:
    """The length of every vector in a run."""
    if method.solve is not by_columns and not is_bounded:
        return num_features  # its passes never visit a spare slot
    if is_bounded:
        return min(3 * num_predictions // 2 + 3 * BLOCK, num_features)
    return min(3 * num_predictions + 8 * BLOCK, num_features)


def _on_a_list(task: Task, method: ColumnNewton) -> tuple[Run, _Screening]:
    design = cast(Predictor, task.problem.loss.predictor).design
    ranking, num_features = Ranking.of(task), design.shape[1]
    size = _num_slots(
        method, _is_bounded(task.problem.penalty), task.point.image.size, num_features
    )
    most = ranking.support + _GROWTH * jnp.maximum(ranking.support, math.isqrt(num_features))
    features, count = (_best if design.is_dense else _above_a_bar)(ranking, size, most)

    def on_list() -> tuple[Run, _Screening]:
        is_short = count < ranking.support + ranking.num_candidates
        goal = jnp.fmax(task.goal, jnp.where(is_short, _ROUGH * task.sizes.residual, 0))
        run, _ = run_on(
            features, count, listed(design, features, count), method, task._replace(goal=goal)
        )
        return _screened(task, run, goal > task.goal)

    if size == num_features:
        return on_list()
    # A support that is too large for the list takes turns in it, and mostly soon shrinks. A ridge,
    # a group or repeated columns can keep it large.
    # One that nearly fits gets more turns, as many as a run on all features would cost.
    turns = _TURNS + jnp.where(ranking.support < 2 * size, num_features // size, 0)
    is_early = (task.first_step < turns) & (task.sizes.residual > _FAR_OFF)
    takes_turns = _is_bounded(task.problem.penalty) and is_early
    return jax.lax.cond(
        ranking.fits(size) | takes_turns,
        on_list,
        lambda: _screened(task, method.advance(task, ())[0], False),
    )


def _best(ranking: Ranking, size: int, most: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`size` features, and how many of them to solve for."""
    count = jnp.minimum(ranking.support + ranking.num_candidates, most)
    features = jax.lax.top_k(ranking.scores(size), size)[1].astype(jnp.uint32)
    return features, jnp.minimum((count + (BLOCK - 1)) // BLOCK * BLOCK, size)


def _above_a_bar(ranking: Ranking, size: int, most: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As `_best`, for so many features that a sort would take longer than the solve."""
    scores, most = ranking.scores(size), jnp.minimum(most, size)
    counts = totals(*((scores > bar).astype(jnp.uint32) for bar in _BARS[1:]))
    bar: Scalar = _BARS[0]
    for lower, count in zip(_BARS[1:], counts, strict=True):
        bar = jnp.where(count <= most, lower, bar)
    features, count = chosen_first(scores > bar)
    # A slot that is not in use must be at zero.
    return features[:size], jnp.where(ranking.fits(size), jnp.minimum(count, size), size)


def _screened(task: Task, run: Run, is_rough: Flag) -> tuple[Run, _Screening]:
    # A hard solve gets every test of the certificate, whatever became of the list.
    is_solved = ~run.is_stuck & (run.num_steps < jnp.minimum(task.last_step, ROUGH_STEPS))
    return run, _Screening(is_solved, is_solved & is_rough)
