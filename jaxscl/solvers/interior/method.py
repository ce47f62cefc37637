"""Proximal Newton for a piecewise linear penalty, whose subproblem is solved exactly.

That costs far more than a certificate, so a run is one step. A quadratic is its own model, and
needs a second step only to make up for rounding.
"""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree
from jaxscl.backend.batching import sequentially
from jaxscl.backend.devices import by_device
from jaxscl.backend.sums import totals
from jaxscl.linalg.cg import Product
from jaxscl.linalg.diagonal import as_matrix, diagonal_entries
from jaxscl.linalg.spans import Spans
from jaxscl.linalg.trees import flat_dtype
from jaxscl.losses.base import Loss
from jaxscl.losses.kinked import KinkedModel
from jaxscl.oracles.oracle import Line, Oracle, Point
from jaxscl.oracles.quadratic import QuadraticOracle
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.maps import ArrayMap
from jaxscl.solvers import step
from jaxscl.solvers.certificate.certify import Certificate
from jaxscl.solvers.certificate.measurement import Check
from jaxscl.solvers.derivative import Changes, Solved, Tangents
from jaxscl.solvers.interior import rounds
from jaxscl.solvers.interior.certificate import certify_with_multipliers
from jaxscl.solvers.interior.derivative import on_active_set
from jaxscl.solvers.interior.explicit import BandMatrix, DenseMatrix, Explicit
from jaxscl.solvers.interior.mehrotra import Model
from jaxscl.solvers.interior.pieces import Piece, as_polyhedral, pieces_of
from jaxscl.solvers.interior.polyhedral import (
    ActiveSet,
    Kinks,
    Multipliers,
    Polyhedral,
    finite,
    snapped,
)
from jaxscl.solvers.methods.iterate import Iterate, Step
from jaxscl.solvers.methods.newton import Newton
from jaxscl.solvers.problem import WarmStart
from jaxscl.solvers.runs import Run, Task

_ULPS = 8  # by which an entry of the Gram matrix may be off
_IN_CACHE = 2_000  # entries of the matrices, below which a whole batch of them fits there
_NEARLY = 0.95  # of the way to a pole


@dataclasses.dataclass(frozen=True)
class InteriorNewton(Newton):
    bandwidth: int | None = None  # of the Hessian, beside its diagonal, or None if it is dense
    has_barrier: bool = False  # whether the loss may be singular where a coordinate is zero
    is_wide: bool = False  # then the Hessian is diagonal, and the factor has a row for each of D's

    default_max_steps = 200

    @property
    def is_banded(self) -> bool:
        return self.bandwidth is not None and not self.is_wide

    def describe(self) -> str:
        kind = "banded" if self.is_banded else "dense"
        return f"Newton, with an interior-point method on a {kind} factor"

    def init(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((), x.dtype)  # the damping

    def posed(self, loss: Loss, penalty: FlatPenalty, like: PyTree, centres: bool) -> FlatPenalty:
        """The penalty as one `Polyhedral`, and with it any kinks of the loss."""
        pieces, size = pieces_of(penalty) or [], sum(penalty.sizes)
        if isinstance(loss, KinkedModel):
            rows, kinks = loss._kinks(like, centres)
            pieces.append(Piece(Kinks(*kinks), ArrayMap(len(rows), size, rows)))
        return FlatPenalty(
            (as_polyhedral(pieces, size, flat_dtype(like), self.is_banded),), (size,)
        )

    def start(self, penalty: FlatPenalty, x: jax.Array) -> tuple[jax.Array, WarmStart, Flag]:
        return x, ActiveSet(Multipliers.none(penalty.parts[0], x), jnp.int32(0)), False

    def certify(self, check: Check, memory: jax.Array) -> Certificate:
        return certify_with_multipliers(check)

    def tangents(self, solved: Solved, changes: Changes) -> Tangents:
        return on_active_set(self.written_out, solved, changes)

    def written_out(self, product: Product, x: jax.Array) -> Explicit:
        if self.bandwidth is None:
            return DenseMatrix(as_matrix(product, x))
        return BandMatrix.of(product, Spans.around_diagonal(len(x), self.bandwidth), x.dtype)

    def advance(self, task: Task, memory: jax.Array) -> tuple[Run, jax.Array]:
        loss, is_live = task.problem.loss, task.first_step < task.last_step
        if loss.is_quadratic:
            x, outcome, verdict = self._exact_step(task, loss, is_live)
            size = verdict.is_kept.astype(x.dtype)
        else:
            ((x, *_), size, verdict), outcome, memory = self._damped_step(task, memory, is_live)
        found = outcome.multipliers
        is_settled = found.is_known | found.is_empty | found.has_ray
        if not loss.is_quadratic:  # the step rule then makes good use of a rough solution
            is_settled |= ~_multipliers(task).is_outside
        index, count = jnp.where(is_live, task.first_step, -1), is_live.astype(jnp.int32)
        failures = jnp.where(is_settled, 0, cast(ActiveSet, task.target.warm).num_failures + count)
        history = task.noted(task.history, index, task.sizes, size, verdict, outcome.num_factors)
        task.show(task.first_step + count, task.sizes)
        num_products = len(x) if self.bandwidth is None else 2 * self.bandwidth + 1
        work = outcome.num_factors, count, count * num_products
        ending = x, task.first_step + count, jnp.array(True), is_live & (size == 0) & ~found.has_ray
        return Run(*ending, work, history, ActiveSet(found, failures)), memory

    def _exact_step(
        self, task: Task, loss: Oracle, is_live: jax.Array
    ) -> tuple[jax.Array, rounds.Outcome, step.Verdict]:
        assert isinstance(loss, QuadraticOracle)
        (x, _, grad, _), gram, last = task.point, loss.constant.gram, _multipliers(task)
        hessian = self.written_out(loss.constant.hessian, x) if gram is None else _convex(gram)
        # A ray shows that F has no minimum only once some point is known to be feasible.
        target, outcome = _solve(task, hessian, jnp.where(last.has_ray, 0, grad), True, is_live)
        found = outcome.multipliers
        moves = is_live & ~(found.is_empty | found.has_ray)
        outcome = outcome._replace(multipliers=found._replace(has_ray=found.has_ray | last.has_ray))
        gain = _decrease(task, hessian, outcome) / 2
        return jnp.where(moves, target, x), outcome, step.Verdict(moves, gain, gain, False)

    def _damped_step(
        self, task: Task, damping: jax.Array, is_live: jax.Array
    ) -> tuple[Step, rounds.Outcome, jax.Array]:
        """From a point that is not feasible, it is a prox step that leaves the loss out."""
        loss, point, is_outside = task.problem.loss, task.point, _multipliers(task).is_outside
        query = Iterate.at_start(task).query(task)
        added = query.damped(damping).damping
        metric = jnp.where(jnp.isfinite(task.diagonal), task.diagonal, 1)
        hessian = jax.tree.map(
            lambda a, b: jnp.where(is_outside, a, b),
            self.written_out(lambda d: metric * d, point.x),
            self.written_out(lambda d: query.hessian(d) + added * d, point.x),
        )
        grad = jnp.where(is_outside, 0, point.grad)
        target, outcome = _solve(task, hessian, grad, False, is_live)
        moves = is_live & ~outcome.multipliers.is_empty
        decrease = _decrease(task, hessian, outcome)
        trial = step.long_trial(loss, point, query.hessian, target, decrease, Line())
        if self.has_barrier:
            trial = _short_of_a_pole(loss, point, trial)
        taken = Step(*step.search(loss, point, trial, task.sizes.noise, moves & ~is_outside))
        damping = jnp.where(is_outside, damping, self.next_damping(damping, query, taken))
        jumps = moves & is_outside
        end = taken.point._replace(x=jnp.where(jumps, target, taken.point.x))
        verdict = taken.verdict._replace(is_kept=taken.verdict.is_kept | jumps)
        return Step(end, jnp.where(jumps, 1, taken.size), verdict), outcome, damping


def _convex(gram: jax.Array) -> DenseMatrix:
    """With a diagonal that outweighs its rounding errors, which might make a step go uphill."""
    entries = jnp.maximum(diagonal_entries(gram), 0)
    roots = jnp.where(entries > 0, jax.lax.rsqrt(entries), 0)
    (coupling,) = totals((roots[:, None] * gram * roots[None]) ** 2)
    added = _ULPS * jnp.finfo(gram.dtype).eps * jnp.sqrt(jnp.maximum(coupling - 1, 0)) * entries
    return DenseMatrix(gram + jnp.where(jnp.eye(len(gram), dtype=bool), added[None], 0))


def _short_of_a_pole(loss: Oracle, start: Point, trial: step.Trial) -> step.Trial:
    """A step onto x log x at zero may gain, but the way back from its curvature is long."""
    end, hessian = loss.at(trial.target)
    curvature = loss.along(end, hessian, trial.target - start.x).curvature
    is_regular = curvature * jnp.finfo(curvature.dtype).eps ** 0.5 < trial.decrease
    return trial._replace(step_size=jnp.minimum(trial.step_size, jnp.where(is_regular, 1, _NEARLY)))


def _multipliers(task: Task) -> Multipliers:
    return cast(ActiveSet, task.target.warm).multipliers


def _solve(
    task: Task, hessian: Explicit, grad: jax.Array, may_fall: bool, is_wanted: Flag
) -> tuple[jax.Array, rounds.Outcome]:
    penalty: Polyhedral = task.problem.penalty.parts[0]
    x = task.point.x
    model = Model(hessian, penalty.rows, penalty.kinks, x, grad, penalty.misses(x))
    inputs = (model, _multipliers(task), is_wanted)
    solve = functools.partial(rounds.solve, may_fall)
    if len(x) * (len(x) + penalty.rows.num_rows) < _IN_CACHE:
        outcome = solve(*inputs)
    else:  # on a CPU a batch takes turns: each pays for its own steps, with its matrices in cache
        outcome = by_device(*inputs, cpu=sequentially(solve), accelerator=solve)
    is_on = outcome.multipliers.sides == 0
    return snapped(penalty.rows, penalty.kinks, x + outcome.d, is_on), outcome


def _decrease(task: Task, hessian: Explicit, outcome: rounds.Outcome) -> jax.Array:
    """Δ, as two terms that cannot cancel: the paper's β², and how far g lies above its tangent."""
    penalty: Polyhedral = task.problem.penalty.parts[0]
    d, u, misses = outcome.d, outcome.multipliers.values, penalty.misses(task.point.x)
    slopes = penalty.kinks.slopes(misses)
    gaps = jnp.where(jnp.isinf(slopes), 0, (finite(slopes) - u) * misses)
    return totals(d * hessian.times(d))[0] + totals(gaps)[0]
