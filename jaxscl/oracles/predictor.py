"""The linear map A from the flat variable x to z."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxscl.linalg.design import Design
from jaxscl.linalg.loops import anywhere, sum_of_rows
from jaxscl.linalg.trees import static


class LinearMap(NamedTuple):
    """Any linear map, whose z is a pytree. With no map at all, z is empty."""

    forward: Callable[..., Any] | None = None
    backward: Callable[..., Any] | None = None

    @classmethod
    def of(cls, affine: Callable[[jax.Array], Any], zeros: jax.Array) -> Self:
        forward = jax.linearize(affine, zeros)[1]
        return cls(forward, jax.linear_transpose(forward, zeros))

    def __call__(self, d: jax.Array) -> Any:
        return [] if self.forward is None else self.forward(d)

    def transposed(self, rows: Any) -> Any:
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
        flat = jnp.append(flat, sum_of_rows(by_row)) if self.has_intercept else flat
        return jnp.pad(flat, (0, self.num_others)) if self.num_others else flat

    def scaled(self, x: jax.Array) -> jax.Array:
        return x if self.scales is None else self.scales * x

    def __call__(self, x: jax.Array, is_sparse: bool = False) -> jax.Array:
        coef, intercept = self.split(self.scaled(x))
        z = (self.design.times_few if is_sparse else self.design.times)(coef.T)
        return z + intercept[..., None] if self.has_intercept else z

    def transposed(self, rows: jax.Array) -> jax.Array:
        return self.scaled(self.join(self.design.transposed_times(rows), rows))

    def squares(self, weights: jax.Array, wanted: jax.Array | None = None) -> jax.Array:
        """The diagonal of Aᵀ·diag(weights)·A. An entry that is not `wanted` is only a guess."""
        exact = self.design.weighted_squares
        by_feature = exact(weights) if wanted is None else self._some_squares(weights, wanted)
        return self.scaled(self.scaled(self.join(by_feature, weights)))

    def _some_squares(self, weights: jax.Array, wanted: jax.Array) -> jax.Array:
        """The guess gives every row the mean weight, and so takes no pass over the data."""
        design, mean = self.design, jnp.maximum(sum_of_rows(weights), 0) / weights.shape[-1]
        guess = jnp.tensordot(mean, design.squared_column_norms(), 0)
        wanted = self.split(wanted)[0].reshape(design.shape[1], -1).any(axis=1)
        exact = functools.partial(design.some_squares, weights, wanted)
        found = jax.lax.cond(anywhere(wanted), exact, lambda: guess)
        return jnp.where(jnp.broadcast_to(wanted, guess.shape), found, guess)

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
