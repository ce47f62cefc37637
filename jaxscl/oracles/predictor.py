"""The linear map A from the flat variable x to z."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.data.design import Design
from jaxscl.linalg.trees import static


class LinearMap(NamedTuple):
    """Any linear map, whose z is a pytree. With no map at all, z is empty."""

    forward: Callable[[jax.Array], PyTree] | None = None
    backward: Callable[[PyTree], tuple[jax.Array]] | None = None

    @classmethod
    def of(cls, affine: Callable[[jax.Array], PyTree], zeros: jax.Array) -> Self:
        forward = jax.linearize(affine, zeros)[1]
        return cls(forward, jax.linear_transpose(forward, zeros))

    def __call__(self, d: jax.Array) -> PyTree:
        return [] if self.forward is None else self.forward(d)

    def transposed(self, rows: PyTree) -> jax.Array | None:
        return None if self.backward is None else self.backward(rows)[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Predictor:
    """A matrix, whose columns can be reached. x holds coefficients, an intercept and any others.

    With several outputs, z has shape (K, N) while the coefficients have shape (p, K).
    """

    design: Design
    outputs: tuple[int, ...] = static()
    has_intercept: bool = static()
    num_others: int = static(default=0)  # coordinates that z does not depend on
    scales: jax.Array | None = None  # a factor for each coordinate

    def split(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        coef = x[: len(x) - self.num_others].reshape(-1, *self.outputs)
        return coef[: self.design.shape[1]], coef[-1]

    def join(self, by_feature: jax.Array, by_row: jax.Array) -> jax.Array:
        """A flat vector from a figure for each feature, and for the intercept a sum over rows."""
        flat = by_feature.T.ravel()
        flat = jnp.append(flat, by_row.sum(axis=-1)) if self.has_intercept else flat
        return jnp.pad(flat, (0, self.num_others)) if self.num_others else flat

    def scaled(self, x: jax.Array) -> jax.Array:
        return x if self.scales is None else self.scales * x

    def __call__(self, x: jax.Array) -> jax.Array:
        coef, intercept = self.split(self.scaled(x))
        z = self.design.times(coef.T)
        return z + intercept[..., None] if self.has_intercept else z

    def transposed(self, rows: jax.Array) -> jax.Array:
        return self.scaled(self.join(self.design.transposed_times(rows), rows))

    def squares(self, weights: jax.Array) -> jax.Array:
        """The diagonal of Aᵀ·diag(weights)·A."""
        return self.scaled(self.scaled(self.join(self.design.weighted_squares(weights), weights)))

    def pooled_gram(self, weights: jax.Array, share: jax.Array) -> jax.Array:
        """`Design.pooled_gram` for the features and the intercept, which all outputs share too."""
        num_rows, size = self.design.shape[0], self.design.shape[1] + self.has_intercept
        weights = jnp.maximum(weights, 0).reshape(-1, num_rows).sum(axis=0)
        return self.design.pooled_gram(weights, share)[:size, :size]

    def gram(self, weights: jax.Array, total: jax.Array) -> jax.Array:
        """Roughly Aᵀ·diag(weights)·A, for one output. `total` is the sum of the weights."""
        size = self.design.shape[1] + self.has_intercept
        gram = self.design.gram(weights, total)[:size, :size]
        gram = jnp.pad(gram, (0, self.num_others)) if self.num_others else gram
        return gram if self.scales is None else gram * jnp.outer(self.scales, self.scales)
