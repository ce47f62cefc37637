"""The Hessian AᵀBA + C of h(Ax, x), as products. That of a matrix also gives its columns."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._types import Flag
from jaxscl.linalg.diagonal import Diagonal, checked_diagonal, estimate_diagonal
from jaxscl.linalg.trees import static
from jaxscl.oracles.predictor import LinearMap, Predictor
from jaxscl.structure.matrix import Direct


def add_present(*terms: jax.Array | None) -> jax.Array:
    """The sum of the terms that are not None."""
    return functools.reduce(jnp.add, [term for term in terms if term is not None])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curvature:
    """The Hessian of h. A row's block of B is diag(weights) − weights·couplingᵀ, where known."""

    bend: Any = (
        None  # from changes in z and in x, to those in h's gradients, if the rest is not all
    )
    weights: Any = None  # beside a `bend` in z, they only bound B
    coupling: jax.Array | None = None
    chords: jax.Array | None = None  # see `Family.chords`
    ridge: jax.Array | None = None  # C, if that is diagonal
    has_rows: bool = static(default=True)  # whether h has a term for each row
    direct: Direct = static(default=Direct.NONE)  # noqa: RUF009

    @property
    def couples_outputs(self) -> bool:
        return self.weights is None or self.coupling is not None

    def smoothed(self, amount: jax.Array) -> "Curvature":
        """With `amount` of the chords, or of uniform probabilities, mixed in."""
        if self.chords is not None:
            mixed = self.weights + jnp.minimum(amount, 1) * (self.chords - self.weights)
            return Curvature(weights=mixed)
        assert self.coupling is not None
        weights = self.weights + amount * self.weights.mean(axis=0, keepdims=True)
        coupling = self.coupling + amount * self.coupling.mean(axis=0, keepdims=True)
        total = 1 + amount * self.coupling.sum(axis=0, keepdims=True)
        return Curvature(weights=weights, coupling=coupling / total)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hessian:
    predictor: LinearMap | Predictor
    curvature: Curvature

    def __call__(self, d: jax.Array) -> jax.Array:
        rows, direct = self.parts(self.predictor(d), d)
        product = add_present(self.predictor.transposed(rows), direct)
        if isinstance(self.predictor, Predictor):
            return product
        # XLA would work out a stencil again, entry by entry, in each sum that reads it.
        return jax.lax.optimization_barrier(product)

    def parts(self, image: Any, d: jax.Array) -> tuple[Any, jax.Array | None]:
        """The Hessian of h times (Ad, d)."""
        return self.curvature.bend(image, None if self.curvature.direct is Direct.NONE else d)

    def diagonal(self, previous: jax.Array, is_first: Flag, is_convex: bool) -> Diagonal:
        """The diagonal, at least roughly. `previous` is that of an earlier point, or ones."""
        return estimate_diagonal(self, previous, is_first, is_convex)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ColumnHessian(Hessian):
    """Of a matrix: it has an exact diagonal and a Gram matrix."""

    predictor: Predictor
    size: int = static()  # of all of x

    def parts(self, image: Any, d: jax.Array) -> tuple[Any, jax.Array | None]:
        if self.curvature.direct is not Direct.GENERAL:
            ridge = self.curvature.ridge
            return self.by_row(image), None if ridge is None else ridge * d
        return self.curvature.bend(image, d)

    def by_row(self, image: jax.Array) -> jax.Array:
        """B times a change in z."""
        h = self.curvature
        if h.bend is not None:
            still = None if h.direct is Direct.NONE else jnp.zeros(self.size, image.dtype)
            return h.bend(image, still)[0]
        if h.coupling is not None:
            image = image - jnp.sum(h.coupling * image, axis=0, keepdims=True)
        return h.weights * image

    def _blank(self) -> jax.Array:
        design = self.predictor.design
        return jnp.zeros((*self.predictor.outputs, design.shape[0]), design.dtype)

    def of_direct_term(self, d: jax.Array) -> Any:
        return self.parts(self._blank(), d)[1]

    def row_diagonal(self) -> jax.Array:
        h = self.curvature
        if h.weights is None:
            return self.among_outputs()[0]
        return h.weights if h.coupling is None else h.weights * (1 - h.coupling)

    def among_outputs(self) -> tuple[jax.Array, jax.Array]:
        """The diagonal of each row's block, and off its own diagonal the sum of the blocks."""
        h = self.curvature
        if h.weights is not None:
            coupling = jnp.zeros_like(h.weights) if h.coupling is None else h.coupling
            return self.row_diagonal(), -jnp.inner(h.weights, coupling)

        def probe(output: jax.Array) -> tuple[jax.Array, jax.Array]:
            columns = self.by_row(self._blank().at[output].set(1))
            return columns[output], columns.sum(axis=1)

        return jax.lax.map(probe, jnp.arange(self.predictor.outputs[0]))

    def exact_diagonal(self) -> jax.Array | None:
        """None if it would take a product for each coordinate."""
        h = self.curvature
        if not h.has_rows or h.direct is Direct.GENERAL:
            return None
        return add_present(self.predictor.squares(self.row_diagonal()), h.ridge)

    def diagonal(self, previous: jax.Array, is_first: Flag, is_convex: bool) -> Diagonal:
        h = self.curvature
        if not h.has_rows:
            return super().diagonal(previous, is_first, is_convex)
        rows, direct = self.row_diagonal(), h.ridge
        if h.direct is Direct.GENERAL:  # it may be concave where the whole is not
            direct = estimate_diagonal(self.of_direct_term, previous, is_first, True).entries
        entries = add_present(self.predictor.squares(rows), direct)
        return checked_diagonal(entries, *jax.tree.leaves((rows, h.ridge)))
