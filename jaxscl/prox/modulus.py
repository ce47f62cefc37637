"""From a flat variable that holds complex leaves to its moduli, and back."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.linalg.complex import is_pair, real_parts
from jaxscl.prox._shared import as_unit, root


@dataclasses.dataclass(frozen=True)
class Moduli:
    """The flat x holds each leaf in turn, a complex one as its real and then imaginary parts."""

    leaves: tuple[tuple[int, int], ...]  # the number of parts of each, and its size

    @classmethod
    def of(cls, like: Any) -> "Moduli":
        leaves = jax.tree.leaves(like, is_leaf=is_pair)
        return cls(tuple((1 + is_pair(a), math.prod(np.shape(real_parts(a)))) for a in leaves))

    def __call__(self, x: jax.Array) -> jax.Array:
        units = as_unit(self.largest(jnp.abs(x)))
        leaves = self._split((x / self.spread(units)) ** 2)
        return units * root(jnp.concatenate([sum(parts[1:], parts[0]) for parts in leaves]))

    def largest(self, flat: jax.Array) -> jax.Array:
        """The larger of each entry's parts."""
        return jnp.concatenate([jnp.maximum(parts[0], parts[-1]) for parts in self._split(flat)])

    def spread(self, by_entry: jax.Array) -> jax.Array:
        """Each entry's number, for each of its parts."""
        pieces = jnp.split(by_entry, np.cumsum([size for _, size in self.leaves])[:-1])
        pairs = zip(pieces, self.leaves, strict=True)
        return jnp.concatenate([piece for piece, (count, _) in pairs for _ in range(count)])

    def _split(self, flat: jax.Array) -> list[jax.Array]:
        pieces = jnp.split(flat, np.cumsum([math.prod(shape) for shape in self.leaves])[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, self.leaves, strict=True)]
