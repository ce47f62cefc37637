"""The linear system of every step, H·dx + Dᵀdu = pull and D·dx − compliance·du = −misfit.

It is regularised as in the proximal method of multipliers, so that dependent rows and a singular H
do no harm. No matrix is rescaled, since only that regularisation and the start depend on units.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Scalar
from jaxscl.backend.sums import maxima, totals
from jaxscl.solvers.interior import saddle
from jaxscl.solvers.interior.explicit import BandMatrix, Explicit
from jaxscl.solvers.interior.polyhedral import Kinks, Rows
from jaxscl.solvers.interior.refinement import refine

_BALANCING_PASSES = 4
LEAST_RIDGE = 4  # times eps, on the diagonal of a dense factor
# Powers of eps: the least compliance of a row, as a share of its typical one. A dense factor loses
# the curvature to rounding beside a stiff row, and float32 has fewer digits to spare for that.
_DENSE, _DENSE_SINGLE, _BANDED = 0.6, 0.5, 1.5


def balanced(rows: Rows, kinks: Kinks, curvature: jax.Array, grad: jax.Array) -> jax.Array:
    """A weight for each column, by Sinkhorn's iteration on D, the Hessian's diagonal and ∇f."""
    squares = jax.tree.map(jnp.square, rows.matrix)
    is_used = rows.gather(kinks.is_present.astype(grad.dtype))[1] > 0
    # A row with one entry is a bound, and would hold its column at any weight.
    is_used &= jax.tree.map(jnp.sign, squares).times(jnp.ones_like(grad)) > 1

    def rebalanced(_: object, weights: jax.Array) -> jax.Array:
        norms = squares.times(1 / weights)
        by_rows = squares.transposed_times(jnp.where(is_used & (norms > 0), 1 / norms, 0))
        pull = grad * jax.lax.rsqrt(weights)
        shares = by_rows / weights, curvature / weights, (pull / maxima(jnp.abs(pull))[0]) ** 2
        pairs = zip(shares, totals(*shares), strict=True)
        factor = sum(jnp.where(total > 0, share * (len(grad) / total), 0) for share, total in pairs)
        return weights * jnp.where(factor > 0, factor, 1)

    # Rows say nothing of the units of two blocks that none joins, so a far lower curvature does.
    share = curvature / maxima(curvature)[0] * jnp.finfo(grad.dtype).eps ** -0.5
    first = jnp.where(share > 0, jnp.minimum(share, 1), 1)
    return jax.lax.fori_loop(0, _BALANCING_PASSES, rebalanced, first)


def row_norms(rows: Rows, weights: jax.Array) -> jax.Array:
    """The squared norm of each row, where the columns have these weights. A zero row gets 1."""
    norms = jax.tree.map(jnp.square, rows).times(1 / weights)
    return jnp.where(norms > 0, norms, 1)


class System(NamedTuple):
    hessian: Explicit
    rows: Rows
    kinks: Kinks
    curvature: jax.Array  # a typical one for each coordinate, even where H has none
    compliance: jax.Array  # how far each row gives way to a unit force, against that curvature

    @classmethod
    def of(cls, hessian: Explicit, rows: Rows, kinks: Kinks, added: jax.Array) -> "System":
        curvature = jnp.maximum(hessian.diagonal(), 0) + added
        return cls(hessian, rows, kinks, curvature, row_norms(rows, curvature))

    def factor(self, compliance: jax.Array, ridge: Scalar) -> saddle.Solve:
        """From (pull, misfit) to (dx, du). A kink of infinite compliance keeps its multiplier."""
        rows, info = self.rows, jnp.finfo(self.curvature.dtype)
        dense = info.eps ** (_DENSE if info.bits >= 64 else _DENSE_SINGLE)
        is_banded = isinstance(rows.matrix, BandMatrix)
        least: Scalar = dense
        if is_banded:
            least = rows.spread(
                jnp.full(rows.size, dense), jnp.full(rows.num_rows, info.eps**_BANDED)
            )
        compliance += self.kinks.softness + least * self.compliance
        weights = jnp.where(self.kinks.is_present, 1 / compliance, 0)
        own, mapped = rows.gather(weights)
        # Where dx is eliminated, a free coordinate is what a stiff row is otherwise.
        is_by_rows = isinstance(self.hessian, BandMatrix) and not is_banded
        added = own + (dense if is_by_rows else info.eps) * self.curvature
        solve = saddle.factor(self.hessian, rows.matrix, added, mapped, ridge * info.eps)
        if len(set(rows.ranges)) == len(rows.ranges):
            shares = None
        else:  # the kinks of one row share its force
            shares = jnp.where(weights > 0, weights / rows.spread(own, mapped), 0)

        def for_kinks(pull: jax.Array, misfit: jax.Array) -> tuple[jax.Array, jax.Array]:
            mean = rows.gather(misfit if shares is None else shares * misfit)
            dx, by_row = solve(pull - own * mean[0], mean[1])
            du = rows.spread(own * (mean[0] + dx), by_row)
            if shares is None:
                return dx, jnp.where(weights > 0, du, 0)
            return dx, shares * du + weights * (misfit - rows.spread(*mean))

        return for_kinks

    def on_face(self, is_on: jax.Array, change: jax.Array) -> jax.Array:
        """The change in the optimality conditions, for one in x and the multipliers, end to end.

        Only the kinks that x `is_on` have a condition, and a multiplier that is free.
        """
        dx, du = change[: self.rows.size], jnp.where(is_on, change[self.rows.size :], 0)
        by_kink = jnp.where(is_on, self.rows.times(dx) - self.kinks.softness * du, 0)
        return jnp.append(self.hessian.times(dx) + self.rows.transposed_times(du), by_kink)

    @property
    def units(self) -> jax.Array:
        """Of those conditions. Over these, each is the root of a change in F."""
        return jnp.sqrt(jnp.append(self.curvature, self.compliance + self.kinks.softness))

    def face_solver(
        self, is_on: jax.Array, ridge: Scalar
    ) -> Callable[..., tuple[jax.Array, jax.Array]]:
        """`refine` for `on_face`, which has no regularisation. It takes (rhs, noise, budget)."""
        size, solve = self.rows.size, self.factor(jnp.where(is_on, 0, jnp.inf), ridge)

        def guess(rhs: jax.Array) -> jax.Array:
            return jnp.append(*solve(rhs[:size], -rhs[size:]))

        return functools.partial(refine, functools.partial(self.on_face, is_on), guess, self.units)
