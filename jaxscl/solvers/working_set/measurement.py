"""A point that is mostly zeros, measured in one pass over the data: that for the gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxscl._types import Count
from jaxscl.backend.cpu.native import natively
from jaxscl.backend.loops import for_range, read, write
from jaxscl.backend.meshes import varying
from jaxscl.data.dense import Dense
from jaxscl.data.design import Design, square_beyond_shift
from jaxscl.data.sparse import Sparse
from jaxscl.oracles.predictor import Predictor
from jaxscl.solvers.certificate.measurement import Check, Measurement, measure_from
from jaxscl.solvers.working_set.listed import columns_of, dots


def measure_sparsely(check: Check, is_rough: jax.Array) -> Measurement:
    """A zero that the prox holds adds nothing to the residual, so its D may be a guess.

    If the measurement `is_rough`, all of D is.
    """
    (loss, penalty), x, last = check.problem, check.run.x, check.last
    predictor = cast(Predictor, loss.predictor)

    def on(wanted: jax.Array | None) -> Predictor:
        return dataclasses.replace(predictor, design=_Screened.of(predictor.design, wanted))

    point, hessian = loss.with_image(x, on(None)(x))
    steps, screened = 1 / penalty.tie(last.diagonal), hessian
    if hessian.curvature.has_rows:
        counts = ((penalty.prox(x - steps * point.grad, steps) != 0) | (x != 0)) & ~is_rough
        wanted = predictor.split(counts)[0].reshape(predictor.design.shape[1], -1).any(axis=1)
        screened = dataclasses.replace(hessian, predictor=on(wanted))
    estimate = loss.diagonal(screened, last.diagonal, check.is_first)
    return measure_from(check.problem, point, hessian, estimate, last, check.is_first)


@dataclasses.dataclass(frozen=True, eq=False)
class _Screened(Design):
    """Its product skips zeros, and its squares are exact only for the `wanted` columns."""

    whole: Design
    wanted: jax.Array | None

    @classmethod
    def of(cls, whole: Design, wanted: jax.Array | None) -> "_Screened":
        return cls(whole.shift, whole.sums, whole.squares, whole, wanted)

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    def times(self, coef: jax.Array) -> jax.Array:
        if isinstance(whole := self.whole, Dense):
            return _skipping_zeros(functools.partial(_with_column, whole), whole, coef)
        if isinstance(whole, Sparse) and coef.ndim == 1:
            return _skipping_zeros(columns_of(whole).added_to, whole, coef)
        return whole.times(coef)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        """The guess gives every row the mean weight, and so takes no pass over the data."""
        wanted, mean = cast(jax.Array, self.wanted), jnp.maximum(weights.mean(axis=-1), 0)
        guess = jnp.tensordot(mean, self.whole.squared_column_norms(), 0)
        exact = functools.partial(_some_squares, self.whole, weights, wanted)
        found = jax.lax.cond(wanted.any(), exact, lambda: guess)
        return jnp.where(jnp.broadcast_to(wanted, guess.shape), found, guess)


def _with_column(design: Dense, z: jax.Array, j: Count, factor: jax.Array) -> jax.Array:
    return lax.cond(
        factor.any(), lambda: z + jnp.tensordot(factor, read(design.columns, j), 0), lambda: z
    )


def _some_squares(design: Design, weights: jax.Array, wanted: jax.Array) -> jax.Array:
    if isinstance(dense := design, Dense):
        return _where_wanted(
            lambda j: dots(weights, dense.column(j) ** 2), wanted, design.dtype, weights.shape[:-1]
        ).T
    if not isinstance(design, Sparse) or weights.ndim > 1:
        return design.weighted_squares(weights)
    columns = columns_of(design)

    def total(j: Count) -> jax.Array:
        shift = read(design.shift, j)
        return columns.total(j, lambda i, a: square_beyond_shift(a, shift) * read(weights, i))

    return design.with_shifted_zeros(_where_wanted(total, wanted, design.dtype), weights)


def _skipping_zeros(add: Callable[..., jax.Array], design: Design, coef: jax.Array) -> jax.Array:
    """X·coef, from add(z, j, coef[j]) for each column."""
    loop = functools.partial(for_range, 0, len(coef.T), lambda j, z: add(z, j, read(coef.T, j)))
    level = jnp.broadcast_to(design.level(coef), (*coef.shape[:-1], design.shape[0]))
    return natively(loop, varying(level, design))


def _where_wanted(
    total: Callable[[Count], jax.Array],
    wanted: jax.Array,
    dtype: DTypeLike,
    shape: tuple[int, ...] = (),
) -> jax.Array:
    """total(j) for each column that is `wanted`, and zero for the others."""

    def visit(j: Count, sums: jax.Array) -> jax.Array:
        return lax.cond(read(wanted, j), lambda: write(sums, j, total(j)), lambda: sums)

    zeros = varying(jnp.zeros((len(wanted), *shape), dtype), wanted)
    return natively(functools.partial(for_range, 0, len(wanted), visit), zeros)
