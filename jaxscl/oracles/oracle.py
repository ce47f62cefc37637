"""The one oracle for f(x) = h(z, x) with z = Ax + b. It keeps z, so a step takes two products."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree
from jaxscl.backend.sums import survey, totals
from jaxscl.linalg.diagonal import Diagonal
from jaxscl.oracles.coordinates import Coordinates
from jaxscl.oracles.hessian import ColumnHessian, Curvature, Hessian, add_present
from jaxscl.oracles.outer import Autodiff, Expansion, Outer
from jaxscl.oracles.predictor import LinearMap, Predictor

Function = Callable[[jax.Array], jax.Array]


class Point(NamedTuple):
    """The loss at x."""

    x: jax.Array
    value: jax.Array
    grad: jax.Array
    image: Any = None  # z


class Line(NamedTuple):
    """The loss along x + αd. Where a caller knows only a part of it, the rest is None."""

    curvature: Any = None  # λ² = dᵀ∇²f(x)d
    rate: Any = None  # r, with |φ'''| ≤ r φ'', or None if there is no M_f
    image: Any = None  # Ad


@dataclasses.dataclass(frozen=True, eq=False)
class Oracle:
    """A loss as a function of one flat vector."""

    h: Outer
    predictor: LinearMap | Predictor = LinearMap()  # noqa: RUF009
    affine: Callable[[jax.Array], PyTree] | None = None  # x ↦ Ax + b, if there is a b
    M_f: jax.Array | None = None
    coordinates: Coordinates = Coordinates()  # noqa: RUF009
    as_written: Function | None = None  # the user's own function, if h and A were read from it
    concave_part: Any = None  # of MCP or SCAD. It joins the loss, but not its Hessian.
    may_curve_down: bool = False  # whether the user said `convex=False`
    is_proven: bool = False  # whether it is known to be convex and smooth, with a true M_f
    is_quadratic: bool = False
    may_be_wrong: bool = False  # whether the gradient is the user's own work, and not JAX's
    may_be_collinear: Flag = True  # whether a few directions may hold nearly all of the curvature

    @classmethod
    def of(cls, fun: Function, **known: Any) -> "Oracle":
        """For a function with no structure: z is empty, and h is all of it."""
        return cls(Autodiff(lambda _, x: fun(x)), **known)

    @property
    def is_convex(self) -> bool:
        return not self.may_curve_down and self.concave_part is None

    def image(self, x: jax.Array) -> Any:
        return (self.affine or self.predictor)(x)

    def value(self, x: jax.Array) -> jax.Array:
        value = self.h(self.image(x), x)
        return value if self.concave_part is None else value + self.concave_part.terms(x).sum()

    def at(self, x: jax.Array) -> tuple[Point, Hessian]:
        """The loss at x, measured afresh. Both results can be differentiated."""
        return self.with_image(x, self.image(x))

    def moved(
        self, point: Point, line: Line, step_size: jax.Array, x: jax.Array
    ) -> tuple[Point, Hessian]:
        """As `at`, for an x that lies `step_size` along `line`."""

        def advance(z: jax.Array, change: jax.Array) -> jax.Array:
            return z + step_size.astype(z.dtype) * change

        return self.with_image(x, jax.tree.map(advance, point.image, line.image))

    def slope_from(self, start: Point, end: Point) -> jax.Array:
        """A vector whose sum is ∇f(end)·(end − start). With a matrix it needs no gradient."""
        d = end.x - start.x
        if not isinstance(self.predictor, Predictor) or end.image is None or not self.is_convex:
            return end.grad * d
        _, slopes, direct, _ = self.expand(end.image, end.x)
        (by_rows,) = totals((slopes * (end.image - start.image)).ravel())
        return add_present(
            jnp.full_like(d, by_rows / d.size), None if direct is None else direct * d
        )

    def hessian(self, point: Point) -> Hessian:
        return self._hessian(self.expand(point.image, point.x).curvature, point.x)

    def diagonal(self, hessian: Hessian, previous: jax.Array, is_first: Flag) -> Diagonal:
        diagonal = hessian.diagonal(previous, is_first, not self.may_curve_down)
        return diagonal._replace(is_indefinite=False) if self.is_proven else diagonal

    def concavity(self, x: jax.Array) -> jax.Array | None:
        """None for a convex problem. Otherwise a diagonal, zero or less, that the Hessian lacks."""
        if self.is_convex:
            return None
        return jnp.zeros_like(x) if self.concave_part is None else self.concave_part.curvature(x)

    def along(self, point: Point, hessian: Hessian, d: jax.Array, known: Line = Line()) -> Line:  # noqa: B008
        """The line through `point` along d, of which the caller may have `known` a part."""
        image = self.predictor(d) if known.image is None else known.image
        curvature = known.curvature
        if curvature is None:
            # `bend` gives nothing for x if h does not read it, and then d has no partner.
            pairs = zip(*map(jax.tree.leaves, ((image, d), hessian.parts(image, d))), strict=False)
            terms = [(u * v).real.ravel().astype(d.dtype) for u, v in pairs]
            curvature = add_present(*(totals(term)[0] for term in terms))
        if self.concave_part is not None:
            curvature += totals(self.concave_part.curvature(point.x) * d * d)[0]
        return Line(curvature, self.rate(d, image), image)

    def any_line(self, point: Point) -> Line:
        """A finite line, for a step of size zero."""
        has_rate = jax.eval_shape(self.rate, point.x, point.image) is not None
        return Line(None, point.value if has_rate else None, point.image)

    def rate(self, d: jax.Array, image: PyTree) -> jax.Array | None:
        """The paper's r = M_f‖d‖, or a family's bound, which is smaller and free of units."""
        if not self.is_convex:
            return None
        if self.M_f is not None:
            return self.M_f * jnp.sqrt(totals(self.coordinates.uncentred(d) ** 2)[0])
        by_row = self.h.rate(image)
        return None if by_row is None else survey((), [by_row])[0]

    @functools.cached_property
    def expand(self) -> Callable[[PyTree, jax.Array], Expansion]:
        return jax.jit(self.h.expand)  # so h is traced once for a whole solve

    def with_image(self, x: jax.Array, z: PyTree) -> tuple[Point, Hessian]:
        """As `at`, for a caller that has z."""
        value, slopes, direct, curvature = self.expand(z, x)
        grad = add_present(self.predictor.transposed(slopes), direct)
        if (concave := self.concave_part) is not None:
            value, grad = value + concave.terms(x).sum(), grad + concave.slope(x)
        return Point(x, value, grad, z), self._hessian(curvature, x)

    def _hessian(self, curvature: Curvature, x: jax.Array) -> Hessian:
        if isinstance(self.predictor, Predictor):
            return ColumnHessian(self.predictor, curvature, x.size)
        return Hessian(self.predictor, curvature)
