"""The subproblem for sparse columns and L1, ridge or a box: coordinate descent, on a CPU.

XLA compiles a small loop of scalar operations into one native function. So a pass reads and writes
single numbers. A write comes before the reads of its turn, or XLA would copy the array.

Where columns are nearly dependent, passes gain little. Later ones therefore run forwards and back,
and each is extended to the best point in the plane of its own step and the one before. On one face
of the penalty, that is conjugate gradients with the pass as the preconditioner.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl._types import Count, Scalar
from jaxscl.backend.cpu.native import natively, unhoisted
from jaxscl.backend.loops import for_range, read, repeat_while, write
from jaxscl.backend.sums import maxima, totals
from jaxscl.data.sparse import Sparse
from jaxscl.oracles.hessian import ColumnHessian
from jaxscl.oracles.oracle import Line
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import Separable, as_separable
from jaxscl.solvers.methods.iterate import Proposal
from jaxscl.solvers.problem import Target
from jaxscl.solvers.subproblem.query import Query
from jaxscl.solvers.working_set.columns import Columns
from jaxscl.solvers.working_set.listed import columns_of, num_used

_SLACK = 1.5  # of the accuracy: a pass gains more than its moves show
_PLAIN_PASSES = 12
# Each plain pass strides through the list by a prime. In one order, like columns undo each other.
_STRIDES = np.array(
    [2654435761, 2246822519, 3266489917, 668265263, 374761393, 998244353, 1000000007, 2**31 - 1],
    np.uint32,
)


class _Terms(NamedTuple):
    """Of the model, for each coordinate. Its column is scale · (S's column + shift)."""

    origin: jax.Array  # x
    slope: jax.Array
    added: jax.Array  # the curvature that the rows do not give
    rough: jax.Array  # D
    shift: jax.Array
    scale: Scalar
    moments: jax.Array  # the weighted sum of S's column, and as the imaginary part of its squares
    penalty: Separable

    def curvatures(self, query: Query, total_weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The diagonal of the rows' Hessian, and what is added to it."""
        stored, squares, shift = self.moments.real, self.moments.imag, self.shift
        bend = self.scale**2 * (squares + shift * (2 * stored + shift * total_weight))
        bend, damping = query.regularised(bend, self.rough)
        added = self.added if query.concavity is None else jnp.maximum(self.added, -0.9 * bend)
        return bend, added + damping


class _Point(NamedTuple):
    """A point z, or a step between two. A(z − x) is weighted / weights + level."""

    z: jax.Array
    weighted: jax.Array
    level: jax.Array  # what the shifts and the intercept add to each row
    mass: jax.Array  # the weighted sum over the rows of A(z − x)


class _Visit(NamedTuple):
    place: Count  # in the list, of the next coordinate
    point: _Point
    last: Count  # the coordinate that was just moved
    value: jax.Array  # and where to, which z does not yet hold
    error: jax.Array


class _Pass(NamedTuple):
    point: _Point
    step: _Point  # the last, if it was extended
    error: jax.Array
    goal: jax.Array
    number: Any


def suits_coordinates(penalty: FlatPenalty, hessian: ColumnHessian) -> bool:
    is_plain = hessian.curvature.bend is None and not hessian.predictor.outputs
    return (
        isinstance(hessian.predictor.design, Sparse)
        and is_plain
        and as_separable(penalty) is not None
    )


def by_coordinates(whole: FlatPenalty, query: Query, max_passes: jax.Array) -> Proposal:
    penalty = cast(Separable, as_separable(whole))
    hessian = query.hessian
    x, grad, predictor = query.point.x, query.point.grad, hessian.predictor
    columns, num_features = columns_of(predictor.design), predictor.design.shape[1]
    weights, least = hessian.curvature.weights, jnp.finfo(x.dtype).tiny ** 0.5
    weights = jnp.where(jnp.abs(weights) < least, least, weights)  # they will be divided by
    total_weight, zero = weights.sum(axis=-1), jnp.zeros((), x.dtype)
    # The intercept is a column with no entries and a shift of one.
    is_intercept = np.arange(len(x) - num_features) < predictor.has_intercept
    terms = _Terms(
        origin=x,
        slope=grad,
        added=sum(jax.tree.leaves((hessian.curvature.ridge, query.concavity)), query.damping),
        rough=query.diagonal,
        shift=jnp.append(predictor.design.shift, is_intercept.astype(x.dtype)),
        scale=1 if predictor.scales is None else predictor.scales,
        moments=_moments(columns, num_used(predictor.design), weights, len(x)),
        penalty=penalty,
    )
    num_listed = num_used(predictor.design)
    count = jnp.add(num_listed, np.uint32(len(is_intercept)))
    num_spare, last_place = np.uint32(len(x)) - count, 2 * count - 2

    def visit(is_plain: Any, stride: Count, index: jax.Array, old: _Visit) -> _Visit:
        place, (z, weighted, level, mass) = old.place, old.point
        z = write(z, old.last, old.value)
        j = lax.select(place < num_listed, place, place + num_spare)
        own = jax.tree.map(lambda term: read(term, j) if np.ndim(term) else term, terms)
        now, stored = read(z, j), own.moments.real
        bend, added = own.curvatures(query, total_weight)
        dot = columns.total(j, lambda row, entry: entry * read(weighted, row))
        by_rows = own.scale * (dot + level * stored + own.shift * mass)
        slope, step = own.slope + by_rows + added * (now - own.origin), 1 / (bend + added)
        value = own.penalty._prox(now - step * slope, step)
        change = own.scale * (value - now)
        point = _Point(
            z,
            columns.added_to(weighted, j, change, weights),
            level + change * own.shift,
            mass + change * (stored + own.shift * total_weight),
        )
        # An unsigned difference that would be negative is huge instead.
        onwards = jnp.minimum(place + stride, place + stride - count)
        place = lax.select(is_plain, onwards, jnp.minimum(index + 1, last_place - index))
        return _Visit(place, point, j, value, old.error + (value - now) ** 2 / step)

    def advance(old: _Pass) -> _Pass:
        is_plain = old.number < _PLAIN_PASSES
        stride = lax.rem(read(_STRIDES, old.number & np.uint32(7)), count)
        num_visits = lax.select(is_plain, count, 2 * count - 1)

        def swept(start: _Point) -> tuple[_Point, jax.Array]:
            first = _Visit(np.uint32(0), start, np.uint32(0), start.z[0], zero)
            end = for_range(
                0, num_visits, unhoisted(functools.partial(visit, is_plain, stride)), first
            )
            return end.point._replace(z=write(end.point.z, end.last, end.value)), end.error

        end, error = natively(swept, old.point)
        extend = functools.partial(_extended, terms, query, weights, total_weight)
        end, step = lax.cond(is_plain, lambda _, *kept: kept, extend, old.point, end, old.step)
        goal = jnp.where(old.number == 0, (_SLACK * query.accuracy) ** 2 * error, old.goal)
        return _Pass(end, step, error, goal, old.number + 1)

    def goes_on(state: _Pass) -> jax.Array:
        return (state.error > state.goal) & (state.number < max_passes.astype("u4"))

    start = _Point(x, jnp.zeros_like(weights), zero, zero)
    first = _Pass(start, start._replace(z=jnp.zeros_like(x)), zero + 1, zero, np.uint32(0))
    end, *_, num_passes = repeat_while(goes_on, advance, first)
    target = Target(end.z, penalty.least_slope(end.z, grad) - grad)
    image, count = (end.weighted + end.level * weights) / weights, num_passes.astype(jnp.int32)
    return Proposal(target, Line(image=image), count, count)


def _moments(columns: Columns, count: Count, weights: jax.Array, size: int) -> jax.Array:
    """A complex number holds two sums, which then share a kernel."""

    def term(row: Count, entry: jax.Array) -> jax.Array:
        weighted = read(weights, row) * entry
        return lax.complex(weighted, weighted * entry)

    def visit(j: Count, moments: jax.Array) -> jax.Array:
        return write(moments, j, columns.total(j, term))

    zeros = jnp.zeros(size, np.result_type(weights.dtype, np.complex64))
    return natively(lambda zeros: for_range(0, count, visit, zeros), zeros)


def _extended(
    terms: _Terms,
    query: Query,
    weights: jax.Array,
    total_weight: jax.Array,
    start: _Point,
    end: _Point,
    before: _Point,
) -> tuple[_Point, _Point]:
    """The best point end + a·(end − start) + b·before on the face of `end`, and the step there."""
    step, penalty = jax.tree.map(jnp.subtract, end, start), terms.penalty
    added = terms.curvatures(query, total_weight)[1]
    image, u, v = (point.weighted / weights + point.level for point in (end, step, before))
    by_rows = totals(
        *(weights * p * q for p, q in ((image, u), (image, v), (u, u), (u, v), (v, v)))
    )
    slope = terms.slope + added * (end.z - terms.origin) + penalty.slope(end.z)
    added, d, e = added + penalty.curvature(), step.z, before.z
    direct = totals(slope * d, slope * e, added * d * d, added * d * e, added * e * e)
    along, across, first, mixed, second = map(jnp.add, by_rows, direct)

    # The part of `before` that is conjugate to the step, unless it is lost in rounding.
    overlap = mixed / jnp.where(first > 0, first, jnp.inf)
    rest = second - overlap * mixed
    is_plane = rest > 100 * jnp.finfo(rest.dtype).eps * second
    b = (overlap * along - across) / jnp.where(is_plane, rest, jnp.inf)
    a = -along / jnp.where(first > 0, first, jnp.inf) - b * overlap

    lower, upper = penalty.face(end.z, jnp.zeros_like(end.z))
    move = a * d + b * e
    edge = jnp.where(move > 0, upper, lower)
    (negated_room,) = maxima(
        jnp.where(move != 0, (end.z - edge) / jnp.where(move != 0, move, 1), -1)
    )
    size = jnp.minimum(-negated_room, 1)
    new = jax.tree.map(lambda p, q, r: p + size * (a * q + b * r), end, step, before)
    new = new._replace(z=jnp.clip(new.z, lower, upper))
    # At a kink the directions start again.
    return new, jax.tree.map(
        lambda p, q, r: jnp.where(size < 1, 0, (1 + a) * q + b * r), new, step, before
    )
