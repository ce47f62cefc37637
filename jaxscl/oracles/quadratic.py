"""A quadratic loss, for which one product Hd gives a step's curvature, gradient and value."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.backend.batching import any_member, unless_batched
from jaxscl.backend.precision import matmul
from jaxscl.backend.sums import totals
from jaxscl.linalg.diagonal import Diagonal, as_matrix, diagonal_of, is_definite
from jaxscl.oracles.hessian import ColumnHessian, Hessian
from jaxscl.oracles.oracle import Line, Oracle, Point

_EXACT_UP_TO = 64  # coordinates, for which the diagonal takes one product each


class _Change(NamedTuple):
    """Of the gradient, and to first order of the value, over a full step."""

    grad: jax.Array
    value: jax.Array


class _Constant(NamedTuple):
    """H is the same everywhere, and for members of a batch that differ in targets or strengths."""

    hessian: Hessian
    diagonal: Diagonal
    gram: jax.Array | None
    is_blurred: jax.Array | None  # whether `gram`, which has half of the data's digits, has too few


@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticOracle(Oracle):
    """Rounding errors gather in what `moved` updates, and `at` is free of them."""

    constant: _Constant = dataclasses.field(kw_only=True)

    def at(self, x: jax.Array) -> tuple[Point, Hessian]:
        return super().at(x)[0]._replace(image=None), self.constant.hessian

    def moved(
        self, point: Point, line: Line, step_size: jax.Array, x: jax.Array
    ) -> tuple[Point, Hessian]:
        value = point.value + step_size * (line.image.value + step_size * line.curvature / 2)
        return Point(x, value, point.grad + step_size * line.image.grad), self.constant.hessian

    def hessian(self, point: Point) -> Hessian:
        return self.constant.hessian

    def diagonal(self, hessian: Hessian, previous: jax.Array, is_first: Flag) -> Diagonal:
        entries, is_indefinite, count = self.constant.diagonal
        return Diagonal(
            entries, is_indefinite, None if count is None else jnp.where(is_first, count, 0)
        )

    def any_line(self, point: Point) -> Line:
        return Line(jnp.zeros_like(point.value), None, _Change(point.grad, point.value))

    def along(self, point: Point, hessian: Hessian, d: jax.Array, known: Line = Line()) -> Line:  # noqa: B008
        _, _, gram, is_blurred = self.constant
        if gram is None:
            image = hessian(d)
        elif is_blurred is None:
            image = matmul(d, gram)
        else:
            image = jax.lax.cond(is_blurred, lambda: hessian(d), lambda: matmul(d, gram))
        curvature, slope = totals(d * image, d * point.grad)
        return Line(curvature, None, _Change(image, slope))


def with_constant_hessian(
    oracle: Oracle, x: jax.Array, forms_gram: bool, trusts_gram: bool = False
) -> QuadraticOracle:
    """Unless it `trusts_gram`, products go back to the data where that matrix blurs a direction."""
    # Behind the barrier, the compiler does not work out a Hessian of constant inputs by itself.
    zeros, ones = jax.lax.optimization_barrier(
        (jnp.zeros(x.shape, x.dtype), jnp.ones(x.shape, x.dtype))
    )
    hessian, gram, is_blurred = oracle.at(zeros)[1], None, None
    if forms_gram:
        # Members that differ in H take one product at a time, lest each hold a copy of the data.
        formed = functools.partial(as_matrix, hessian, zeros)
        gram = unless_batched(formed, functools.partial(formed, block=1))
        is_blurred = None if trusts_gram else any_member(~is_definite(gram))
    has_rows = isinstance(hessian, ColumnHessian) and hessian.curvature.has_rows
    if has_rows or (gram is None and x.size > _EXACT_UP_TO):
        diagonal = oracle.diagonal(hessian, ones, True)
    else:
        diagonal = diagonal_of(as_matrix(hessian, zeros) if gram is None else gram)
    fields: dict[str, Any] = {a.name: getattr(oracle, a.name) for a in dataclasses.fields(oracle)}
    constant = _Constant(hessian, diagonal, gram, is_blurred)
    fields["is_quadratic"] = True
    return QuadraticOracle(**fields, constant=constant)
