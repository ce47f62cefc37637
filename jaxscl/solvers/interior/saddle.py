"""Factors of the system (H + diag(added))·dx + Mᵀdu = pull, du = weights·(misfit + M·dx).

A dense one eliminates du, or dx if H is diagonal and M is wide, and so squares the conditioning of
M. A banded one keeps both kinds of unknown, in the order of their columns. High differences need
that.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl._types import PyTree, Scalar
from jaxscl.backend.cpu.native import natively
from jaxscl.backend.devices import by_device
from jaxscl.backend.ranges import extreme
from jaxscl.linalg.diagonal import diagonal_entries
from jaxscl.linalg.spans import Spans
from jaxscl.solvers.interior.explicit import BandMatrix, DenseMatrix, Explicit, take

Solve = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]

_LOST = 16  # times eps: a pivot that is less of its terms is all rounding


def factor(
    hessian: Explicit, matrix: Explicit, added: jax.Array, weights: jax.Array, ridge: Scalar
) -> Solve:
    """From (pull, misfit) to (dx, du). A dense factor has its diagonal raised by `ridge` of it."""
    if isinstance(matrix, BandMatrix):
        return _banded(cast(BandMatrix, hessian), matrix, added, weights)
    if isinstance(hessian, BandMatrix):
        return _by_rows(hessian.diagonal() + added, matrix, weights, ridge)
    return _dense(hessian, matrix, added, weights, ridge)


def _inverse(normal: jax.Array, added: Scalar, ridge: Scalar) -> Callable[[jax.Array], jax.Array]:
    added += ridge * (diagonal_entries(normal) + added)
    normal += jnp.where(jnp.eye(len(added), dtype=bool), added[None], 0)
    lower = lax.linalg.cholesky(normal.T, symmetrize_input=False)  # in LAPACK's layout
    half = functools.partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    return lambda rhs: half(half(rhs), transpose_a=True)


def _by_rows(diagonal: jax.Array, matrix: DenseMatrix, weights: jax.Array, ridge: Scalar) -> Solve:
    roots = jnp.sqrt(weights)
    scaled = (lax.rsqrt(diagonal)[:, None] * matrix.columns * roots[None]).T
    inverse = _inverse(jnp.inner(scaled, scaled), 1, ridge)

    def solve(pull: jax.Array, misfit: jax.Array) -> tuple[jax.Array, jax.Array]:
        du = roots * inverse(roots * (misfit + matrix.times(pull / diagonal)))
        return (pull - matrix.transposed_times(du)) / diagonal, du

    return solve


def _dense(
    hessian: DenseMatrix, matrix: DenseMatrix, added: jax.Array, weights: jax.Array, ridge: Scalar
) -> Solve:
    normal = hessian.columns + jnp.inner(matrix.columns * weights[None], matrix.columns)
    inverse = _inverse(normal, added, ridge)

    def solve(pull: jax.Array, misfit: jax.Array) -> tuple[jax.Array, jax.Array]:
        dx = inverse(pull - matrix.transposed_times(weights * misfit))
        return dx, weights * (misfit + matrix.times(dx))

    return solve


class _Order(NamedTuple):
    """Of the unknowns (dx, du), with each row just after its first column."""

    unknowns: np.ndarray
    places: np.ndarray  # the inverse
    below: np.ndarray  # for each place and those after it, an index into the entries of H and M


@functools.lru_cache(maxsize=8)
def _order(hessian: Spans, matrix: Spans) -> _Order:
    size = matrix.num_columns
    unknowns = np.argsort(np.append(np.arange(size), matrix.first), kind="stable")
    places = np.argsort(unknowns)
    columns = np.append(hessian.columns, matrix.columns)
    rows = np.append(
        *(np.indices(s.columns.shape)[1] + n for s, n in ((hessian, 0), (matrix, size)))
    )
    entries = np.flatnonzero((columns < size) & (columns < rows))
    pairs = np.stack([rows, columns])[:, entries]
    ends = np.sort(places[pairs], axis=0)
    below = np.full((len(places), np.max(ends[1] - ends[0])), columns.size)
    below[ends[0], ends[1] - ends[0] - 1] = entries
    return _Order(unknowns, places, below)


def _scan(
    step: Callable[..., tuple[PyTree, jax.Array]],
    first: PyTree,
    inputs: PyTree,
    reverse: bool = False,
) -> jax.Array:
    def loop(first: PyTree) -> jax.Array:
        return lax.scan(step, first, inputs, reverse=reverse)[1]

    return by_device(first, cpu=functools.partial(natively, loop), accelerator=loop)


def _shifted(window: jax.Array) -> jax.Array:
    return lax.pad(window, np.zeros((), window.dtype), [(-1, 1, 0)] * window.ndim)


def _banded(hessian: BandMatrix, matrix: BandMatrix, added: jax.Array, weights: jax.Array) -> Solve:
    """LDLᵀ with no pivoting, which the signs of the diagonal allow."""
    order, info = _order(hessian.spans, matrix.spans), jnp.finfo(added.dtype)
    below = take(jnp.append(hessian.values, matrix.values), order.below)
    compliance = 1 / jnp.maximum(weights, extreme(added.dtype, 0.9))
    diagonal = take(jnp.append(hessian.diagonal() + added, -compliance), order.unknowns)

    def eliminate(
        window: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]
    ) -> tuple[PyTree, jax.Array]:
        (updates, masses), (own, column) = window, row
        pivot, mass = own - updates[0, 0], jnp.abs(own) + masses[0]
        # A row that depends on earlier ones is left out.
        pivot = jnp.where(
            jnp.sign(own) * pivot > _LOST * info.eps * mass, pivot, jnp.sign(own) * mass
        )
        column -= _shifted(updates[0])
        factors = column / pivot
        updates = _shifted(updates) + factors[:, None] * column[None]
        masses = _shifted(masses) + jnp.abs(factors * column)
        return (updates, masses), jnp.append(pivot, factors)

    width = below.shape[1]
    zeros = jnp.zeros(width, added.dtype)
    # One array for both: XLA interprets a loop that fills two large ones, forty times slower.
    rows = _scan(eliminate, (jnp.outer(zeros, zeros), zeros), (diagonal, below))
    pivots, factors = rows[:, 0], rows[:, 1:]
    by_row = jnp.stack([jnp.pad(factors[: -1 - k, k], (k + 1, 0)) for k in range(width)], axis=1)

    def substitute(
        pending: jax.Array, row: tuple[jax.Array, jax.Array]
    ) -> tuple[PyTree, jax.Array]:
        value = row[0] - pending[0]
        return _shifted(pending) + value * row[1], value

    def solve(pull: jax.Array, misfit: jax.Array) -> tuple[jax.Array, jax.Array]:
        rhs = take(jnp.append(pull, -misfit), order.unknowns)
        halfway = _scan(substitute, zeros, (rhs, factors)) / pivots
        both = take(_scan(substitute, zeros, (halfway, by_row), reverse=True), order.places)
        return both[: len(pull)], both[len(pull) :]

    return solve
