"""The answers for a loss in which a matrix was found. Its x is in the order of a `Predictor`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.linalg.batching import any_member
from jaxscl.linalg.cg import Product
from jaxscl.linalg.design import Design
from jaxscl.linalg.diagonal import Diagonal, estimate_diagonal
from jaxscl.linalg.trees import flat_dtype, permute, static, unraveller
from jaxscl.losses.linear_oracle import LinearHessian, Predictor, checked_diagonal
from jaxscl.losses.oracle import Point, off_zero
from jaxscl.losses.split_oracle import SplitOracle
from jaxscl.structure.matrix import Direct, Matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixHessian(LinearHessian):
    """`weights` is None unless h has a term for each entry of z. Then autodiff stands in."""

    bend: Any = None  # from changes in z and in x, to those in h's two gradients
    ridge: jax.Array | None = None  # the curvature in x itself, if that is diagonal
    index: jax.Array | None = None  # of the coordinates in a working set
    size: int = static(default=0)  # of all of x
    has_rows: bool = static(default=True)
    direct: Direct = static(default=Direct.NONE)  # noqa: RUF009

    def __call__(self, d: jax.Array) -> jax.Array:
        rows, direct = self.parts(self.predictor(d), d)
        product = self.predictor.transposed(rows)
        return product if direct is None else product + direct

    def parts(self, image: jax.Array, d: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """The Hessian of h times (Ad, d)."""
        if self.direct is not Direct.GENERAL:
            return self.by_row(image), None if self.ridge is None else self.ridge * d
        whole = d if self.index is None else jnp.zeros(self.size, d.dtype).at[self.index].set(d)
        rows, direct = self.bend(image, whole)
        rows = rows if self.weights is None else self.by_row(image)
        return rows, direct if self.index is None else direct[self.index]

    def by_row(self, image: jax.Array) -> jax.Array:
        if self.weights is not None:
            return self.weights * image
        return self.bend(image, jnp.zeros(self.size, image.dtype))[0]

    def _blank(self) -> jax.Array:
        design = self.predictor.design
        return jnp.zeros((*self.predictor.outputs, design.shape[0]), design.dtype)

    def of_direct_term(self, d: jax.Array) -> Any:
        """The product with the Hessian of the term in x alone, if the rows are apart from it."""
        return self.parts(self._blank(), d)[1]

    def row_diagonal(self) -> jax.Array:
        return self.among_outputs()[0] if self.weights is None else self.weights

    def among_outputs(self) -> tuple[jax.Array, jax.Array]:
        if self.weights is not None:
            return super().among_outputs()

        def probe(output: jax.Array) -> tuple[jax.Array, jax.Array]:
            columns = self.by_row(self._blank().at[output].set(1))
            return columns[output], columns.sum(axis=1)

        return jax.lax.map(probe, jnp.arange(self.predictor.outputs[0]))

    def _with_direct(self, entries: jax.Array) -> Any:
        if self.direct is Direct.GENERAL:
            return None
        return entries if self.ridge is None else entries + self.ridge

    def diagonal(self) -> Any:
        return self._with_direct(super().diagonal()) if self.has_rows else None

    def formed(self) -> tuple[Product, Any]:
        product, diagonal = super().formed()
        if self.direct is Direct.NONE:
            return product, diagonal
        return lambda d: product(d) + self.of_direct_term(d), self._with_direct(diagonal)

    def restricted(self, design: Design, index: jax.Array) -> Self:
        ridge = None if self.ridge is None else self.ridge[index]
        return dataclasses.replace(super().restricted(design, index), ridge=ridge, index=index)


class MatrixOracle(SplitOracle):
    """`centres` says whether no penalty covers the intercept. It may be traced."""

    def __init__(
        self, matrix: Matrix, design: Design, data: Sequence[Any], M_f: Any, like: Any, centres: Any
    ) -> None:
        dtype, unravel, h = flat_dtype(like), unraveller(like), matrix.rest(data)
        self.matrix, self.inverse, self.mean = matrix, np.argsort(matrix.order), None

        def rest(z: jax.Array, x: jax.Array) -> jax.Array:
            return h(z, jax.tree.leaves(unravel(permute(x, self.inverse)))).astype(dtype)

        scales = matrix.scales(data, dtype)
        predictor = Predictor(
            design, matrix.outputs, matrix.has_intercept, matrix.num_others, scales
        )
        if centres is not False and matrix.can_centre:
            if scales is not None:
                centres &= (predictor.split(scales)[1] != 0).all()
            predictor, self.mean = _centred(predictor, rest, len(self.inverse), centres)
        super().__init__(predictor, predictor, rest, M_f, like)

    def _shifted(self, x: jax.Array, sign: int) -> jax.Array:
        """x with its intercept moved to the columns' mean, or back from there."""
        if self.mean is None:
            return x
        predictor, scales = self.predictor, self.predictor.scales
        coef = predictor.split(predictor.scaled(x))[0]
        change = sign * self.mean @ coef
        if scales is not None:
            factors = predictor.split(scales)[1]
            change /= jnp.where(factors == 0, 1, factors)
        return x + jnp.pad(change.ravel(), (coef.size, predictor.num_others))

    def arrange(self, x: jax.Array) -> jax.Array:
        """From the user's flat x to this oracle's."""
        return self._shifted(permute(x, self.matrix.order), 1)

    def restore(self, x: jax.Array) -> jax.Array:
        return permute(self._shifted(x, -1), self.inverse)

    def _as_given(self, d: jax.Array) -> jax.Array:
        return self._shifted(d, -1)

    def _hessian(self, point: Point, bend: Any) -> MatrixHessian:
        matrix = self.matrix
        weights, ridge = bend(jnp.ones_like(point.cache), jnp.ones_like(point.x))
        weights = weights if matrix.is_entrywise else None
        is_needed = weights is None or matrix.direct is Direct.GENERAL
        return MatrixHessian(
            self.predictor,
            weights,
            None,
            bend=bend if is_needed else None,
            ridge=ridge if matrix.direct is Direct.SEPARABLE else None,
            size=point.x.size,
            has_rows=matrix.has_rows,
            direct=matrix.direct,
        )

    def diagonal(self, point: Point, hessian: Any, previous: jax.Array | None) -> Diagonal:
        if not self.matrix.has_rows:
            return super().diagonal(point, hessian, previous)
        rows = hessian.row_diagonal()
        entries = self.predictor.squares(rows)
        if self.matrix.direct is not Direct.GENERAL:
            if hessian.ridge is None:
                return checked_diagonal(entries, rows)
            return checked_diagonal(entries + hessian.ridge, rows, hessian.ridge)
        # The second term may be concave where the whole is not.
        direct = estimate_diagonal(hessian.of_direct_term, point.x, None)
        diagonal = checked_diagonal(entries + direct.entries, rows)
        return diagonal._replace(num_products=jnp.int32(0))


def _centred(
    predictor: Predictor, rest: Any, size: int, centres: Any
) -> tuple[Predictor, jax.Array]:
    """The predictor about the mean of the rows that count, and that mean.

    A row that the loss masks out has no slope, and may hold any placeholder. A batch shares one
    mean, and so one matrix.
    """
    design = predictor.design
    z = off_zero(jnp.zeros((*predictor.outputs, design.shape[0]), design.dtype))
    slopes = jax.grad(rest)(z, jnp.zeros(size, design.dtype)).reshape(-1, design.shape[0])
    counts = any_member((slopes != 0).any(axis=0) | (slopes == 0).all())
    centred, mean = design.centred(counts.astype(design.dtype) / counts.sum(dtype=design.dtype))
    if centres is not True:
        centres = ~any_member(~centres)
        centred = jax.tree.map(
            lambda a, b: a if a is b else jnp.where(centres, a, b), centred, design
        )
        mean = jnp.where(centres, mean, 0)
    return dataclasses.replace(predictor, design=centred), mean
