"""The answers for a loss read as h(Ax + b, x). It keeps z, so a step takes two products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.diagonal import scattered
from jaxscl.linalg.loops import totals
from jaxscl.losses.oracle import Line, Oracle, Point, off_zero, slopes_and_value


class LinearMap(NamedTuple):
    push: Callable[..., Any]
    pull: Callable[..., Any]

    def __call__(self, d: jax.Array) -> Any:
        return self.push(d)

    def transposed(self, rows: Any) -> jax.Array:
        return self.pull(rows)[0]


class MappedHessian(NamedTuple):
    predictor: LinearMap
    bend: Callable[..., Any]  # from changes in z and in x, to those in h's two gradients

    def __call__(self, d: jax.Array) -> jax.Array:
        rows, direct = self.parts(self.predictor(d), d)
        return self.predictor.transposed(rows) + direct

    def parts(self, image: Any, d: jax.Array) -> tuple[Any, Any]:
        """The Hessian of h times (Ad, d)."""
        return self.bend(image, d)


def _beside(array: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(array):
        return array
    return off_zero(array, scattered(array).reshape(array.shape))


class SplitOracle(Oracle):
    """z is any pytree. `image` maps x to it, and `predictor` is the linear part of that map."""

    def __init__(
        self,
        image: Callable[[jax.Array], Any],
        predictor: Any,
        rest: Callable[[Any, jax.Array], jax.Array],
        M_f: jax.Array | None,
        like: Any,
    ) -> None:
        super().__init__(lambda x: rest(image(x), x), M_f, like)
        self.image, self.predictor, self.rest = image, predictor, rest

    def at(self, x: jax.Array) -> tuple[Point, Any]:
        return self._with_image(x, self.image(x))

    def start(self, x0: jax.Array, feasible: jax.Array) -> tuple[Point, Any, Line]:
        """The line starts from a z of zero, so that a wild x0 leaves no trace in the next one."""
        point, hessian, line = super().start(x0, feasible)
        point = point._replace(cache=jax.tree.map(jnp.zeros_like, point.cache))
        return point, hessian, line._replace(cache=self.image(feasible))

    def moved(
        self, point: Point, line: Line, step_size: jax.Array, x: jax.Array
    ) -> tuple[Point, Any]:
        def advance(z: jax.Array, change: jax.Array) -> jax.Array:
            return z + step_size.astype(z.dtype) * change

        return self._with_image(x, jax.tree.map(advance, point.cache, line.cache))

    def _with_image(self, x: jax.Array, z: Any) -> tuple[Point, Any]:
        gradients, beside = slopes_and_value(self.rest, (0, 1)), jax.tree.map(_beside, (z, x))
        (slopes, direct), bend, value = jax.linearize(gradients, *beside, has_aux=True)
        point = Point(x, value, self.predictor.transposed(slopes) + direct, z)
        return point, self._hessian(point, bend)

    def _hessian(self, point: Point, bend: Any) -> Any:
        return MappedHessian(self.predictor, bend)

    def _as_given(self, d: jax.Array) -> jax.Array:
        """A direction with the length that it has for the user, whose M_f refers to that."""
        return d

    def along(self, point: Point, hessian: Any, d: jax.Array, known: Line | None = None) -> Line:
        known = known or Line(None)
        image = self.predictor(d) if known.cache is None else known.cache
        curvature = known.curvature
        if curvature is None:
            rows, direct = hessian.parts(image, d)
            pairs = zip(jax.tree.leaves(image), jax.tree.leaves(rows), strict=True)
            terms = [(u * v).real.ravel().astype(d.dtype) for u, v in pairs]
            curvature = sum(totals(term)[0] for term in terms)
            if direct is not None:
                curvature += totals(d * direct)[0]
        if self.M_f is None:
            return Line(curvature, jnp.zeros_like(curvature), image)
        return Line(curvature, self.M_f * jnp.sqrt(totals(self._as_given(d) ** 2)[0]), image)
