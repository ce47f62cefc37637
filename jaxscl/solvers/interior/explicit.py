"""Matrices that are written out, so that they can be factored. `tree.map` acts on their entries."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxscl.backend.precision import matmul
from jaxscl.linalg.diagonal import diagonal_entries
from jaxscl.linalg.spans import Spans
from jaxscl.linalg.trees import register_variant, static


def take(vector: jax.Array, places: np.ndarray) -> jax.Array:
    """vector[places], with zero for any place beyond the end."""
    places = np.minimum(places, len(vector)).astype(np.uint32)
    return jnp.pad(vector, (0, 1)).at[places].get(mode="promise_in_bounds")


def _added(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, terms)  # as a `sum` along the axis it is far slower


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class DenseMatrix:
    columns: jax.Array  # its transpose

    def times(self, d: jax.Array) -> jax.Array:
        return matmul(d, self.columns)

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return matmul(self.columns, rows)

    def diagonal(self) -> jax.Array:
        return diagonal_entries(self.columns)


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class BandMatrix:
    values: jax.Array  # in the places of `spans.columns`
    spans: Spans = static()  # noqa: RUF009

    @classmethod
    def of(
        cls, product: Callable[[jax.Array], jax.Array], spans: Spans, dtype: DTypeLike
    ) -> "BandMatrix":
        """Columns that are a width apart share no row, and so one product."""
        places = jax.lax.iota(jnp.int32, spans.num_columns) % spans.width
        probes = jax.nn.one_hot(places, spans.width, dtype=dtype, axis=0)
        return cls(jax.vmap(product)(jax.lax.optimization_barrier(probes)), spans)

    def times(self, d: jax.Array) -> jax.Array:
        return _added(self.values * take(d, self.spans.columns))

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return _added(take((self.values * rows[None]).ravel(), self.spans.by_column))

    def diagonal(self) -> jax.Array:
        rows = np.arange(self.spans.num_columns)
        return take(self.values.ravel(), rows % self.spans.width * len(rows) + rows)


Explicit = DenseMatrix | BandMatrix
