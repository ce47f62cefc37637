"""The answers for a problem that is not convex, whether by its loss or by MCP or SCAD."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Product
from jaxscl.linalg.diagonal import Diagonal
from jaxscl.linalg.loops import totals
from jaxscl.losses.oracle import Line, Oracle, Point


class NonConvexOracle(Oracle):
    """`base` plus the penalty's concave `fold`, if it has one.

    The Hessian stays that of `base`, with its structure. The fold's curvature is the `sag`.
    """

    is_convex = has_constant = False

    def __init__(self, base: Oracle, fold: Any) -> None:
        self.base, self.fold, self.value = base, fold, self._value
        self.is_proven, self.may_be_collinear = base.is_proven, base.may_be_collinear

    def _value(self, x: jax.Array) -> jax.Array:
        return self.base.value(x) + (0 if self.fold is None else self.fold.terms(x).sum())

    def _folded(self, point: Point, *others: Any) -> Any:
        if self.fold is not None:
            value = point.value + self.fold.terms(point.x).sum()
            point = point._replace(value=value, grad=point.grad + self.fold.slope(point.x))
        return point, *others

    def sag(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x) if self.fold is None else self.fold.curvature(x)

    def at(self, x: jax.Array) -> tuple[Point, Product]:
        return self._folded(*self.base.at(x))

    def start(self, x0: jax.Array, feasible: jax.Array) -> tuple[Point, Product, Line]:
        return self._folded(*self.base.start(x0, feasible))

    def moved(
        self, point: Point, line: Line, step_size: jax.Array, x: jax.Array
    ) -> tuple[Point, Product]:
        return self._folded(*self.base.moved(point, line, step_size, x))

    def along(self, point: Point, hessian: Any, d: jax.Array, known: Line | None = None) -> Line:
        line = self.base.along(point, hessian, d, known)
        curvature = line.curvature + totals(self.sag(point.x) * d * d)[0]
        return Line(curvature, jnp.zeros_like(curvature), line.cache)

    def diagonal(self, point: Point, hessian: Product, previous: jax.Array | None) -> Diagonal:
        return self.base.diagonal(point, hessian, previous)


def posed(oracle: Oracle, fold: Any) -> Oracle:
    return oracle if oracle.is_convex and fold is None else NonConvexOracle(oracle, fold)
