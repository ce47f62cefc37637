"""Several data matrices, one below the other."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Count, PyTree, Scalar
from jaxscl.data.design import Design
from jaxscl.linalg.trees import register_variant


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class Stacked(Design):
    """Each part keeps its own layout and shift, so the fields of a `Design` are None."""

    parts: tuple[Design, ...]

    @classmethod
    def of(cls, parts: Sequence[Design]) -> Self:
        absent: Any = None
        return cls(absent, absent, absent, tuple(parts))

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def is_dense(self) -> bool:
        return all(part.is_dense for part in self.parts)

    def _shares(self, rows: jax.Array) -> list[jax.Array]:
        return jnp.split(rows, np.cumsum([part.shape[0] for part in self.parts[:-1]]), axis=-1)

    def _total(self, method: str, rows: jax.Array, *others: PyTree) -> jax.Array:
        pairs = zip(self.parts, self._shares(rows), strict=True)
        return functools.reduce(
            jnp.add, (getattr(part, method)(share, *others) for part, share in pairs)
        )

    def times(self, coef: jax.Array) -> jax.Array:
        return jnp.concatenate([part.times(coef) for part in self.parts], axis=-1)

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return self._total("transposed_times", rows)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self._total("weighted_squares", weights)

    def squared_column_norms(self) -> jax.Array:
        return sum(part.squared_column_norms() for part in self.parts)  # type: ignore[return-value]

    def gram(self, weights: jax.Array, total: Scalar) -> jax.Array:
        return self._total("gram", weights, total)

    def has_cheap_gram(self, size: int) -> bool:
        return self.parts[0].has_cheap_gram(size)

    def centred(self, weights: jax.Array | None) -> tuple[Self, jax.Array]:
        """At the mean of the first part, which is the largest."""
        if weights is not None:
            weights = self._shares(weights)[0]
            weights /= jnp.maximum(weights.sum(), float(jnp.finfo(jnp.float32).tiny))
        first, mean = self.parts[0].centred(weights)
        others = (dataclasses.replace(part, shift=part.shift - mean) for part in self.parts[1:])
        return self.of([first, *others]), mean

    def stored(self) -> list[jax.Array]:
        return [part.sums for part in self.parts]

    def _at_mean_shift(self, share: jax.Array) -> Self:
        return self.of([part._at_mean_shift(share) for part in self.parts])

    def take(self, features: jax.Array, count: Count) -> Design:
        return self.of([part.take(features, count) for part in self.parts])
