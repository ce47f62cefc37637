"""The answers for a quadratic loss: one product Hd gives the curvature, gradient and value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import any_member, in_turns
from jaxscl.linalg.cg import Product
from jaxscl.linalg.diagonal import Diagonal, is_definite
from jaxscl.linalg.loops import totals
from jaxscl.losses.oracle import Line, Oracle, Point, as_matrix

_LARGEST_GRAM = 256  # coordinates: forming it costs about what a product for every 15th does


class _Change(NamedTuple):
    """Of the gradient, and to first order of the value, over a full step."""

    grad: jax.Array
    value: jax.Array


class QuadraticOracle(Oracle):
    """Rounding errors gather in what it updates, so `revisit` asks the `base` oracle afresh.

    H is the same everywhere, and for all members of a batch that differ in targets or strengths.
    `num_entries` is the size of the data that a product reads, or 0 if H must not be formed.
    """

    is_quadratic = is_proven = True

    def __init__(self, base: Oracle, like: jax.Array, num_entries: int) -> None:
        self.base, self.has_constant = base, base.has_constant
        self.may_be_collinear = base.may_be_collinear
        origin, self.hessian = base.at(jnp.zeros_like(like))
        self.fixed_diagonal = base.diagonal(origin, self.hessian, None)
        self.product = self.hessian
        if like.size <= _LARGEST_GRAM and num_entries >= 2 * like.size**2:
            self.product = _by_gram(self.hessian, like)

    def at(self, x: jax.Array) -> tuple[Point, Product]:
        return self.base.at(x)[0]._replace(cache=None), self.hessian

    def start(self, x0: jax.Array, feasible: jax.Array) -> tuple[Point, Product, Line]:
        there, zero = self.at(feasible)[0], jnp.zeros((), x0.dtype)
        point = Point(x0, there.value, jnp.zeros_like(x0))
        return point, self.hessian, Line(zero, zero, _Change(there.grad, zero))

    def moved(
        self, point: Point, line: Line, step_size: jax.Array, x: jax.Array
    ) -> tuple[Point, Product]:
        value = point.value + step_size * (line.cache.value + step_size * line.curvature / 2)
        return Point(x, value, point.grad + step_size * line.cache.grad), self.hessian

    def along(self, point: Point, hessian: Any, d: jax.Array, known: Line | None = None) -> Line:
        image = self.product(d)
        curvature, slope = totals(d * image, d * point.grad)
        return Line(curvature, jnp.zeros_like(curvature), _Change(image, slope))

    def diagonal(self, point: Point, hessian: Product, previous: jax.Array | None) -> Diagonal:
        num_products = self.fixed_diagonal.num_products if previous is None else 0
        return self.fixed_diagonal._replace(num_products=num_products, changes=None)


def gram_matrix(hessian: Product, like: jax.Array) -> jax.Array:
    """If members of a batch differ in H they take turns, lest each hold a copy of the data."""
    return in_turns(as_matrix)(hessian, jnp.zeros(like.shape, like.dtype))


def _by_gram(hessian: Product, like: jax.Array) -> Product:
    """A Gram matrix has half of the data's digits, so it is used only if those are enough."""
    matrix = gram_matrix(hessian, like)
    is_blurred = any_member(~is_definite(matrix))
    return lambda d: jax.lax.cond(is_blurred, lambda: hessian(d), lambda: d @ matrix)
