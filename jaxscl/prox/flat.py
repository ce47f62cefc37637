"""Fitted penalties on a flat vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.backend.ranges import no_step
from jaxscl.backend.sums import anywhere
from jaxscl.linalg.trees import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatPenalty:
    """Fitted penalties on consecutive blocks of one flat vector: g as the solvers see it."""

    parts: tuple[Any, ...]
    sizes: tuple[int, ...] = static()

    @property
    def is_separable(self) -> bool:
        return all(part._is_separable() for part in self.parts)

    @property
    def has_cheap_value(self) -> bool:
        return all(part._has_cheap_value() for part in self.parts)

    @property
    def is_convex(self) -> bool:
        return all(part._convex() is part for part in self.parts)

    @property
    def is_exact(self) -> bool:
        return all(part._convex()._is_exact for part in self.parts)

    def convex(self) -> "FlatPenalty":
        """Without what MCP or SCAD takes off their L1 term."""
        return FlatPenalty(tuple(part._convex() for part in self.parts), self.sizes)

    def blocks(self, *vectors: jax.Array) -> list[tuple[Any, ...]]:
        """Each part, with its slice of each vector."""
        if len(self.parts) == 1 and all(len(vector) == self.sizes[0] for vector in vectors):
            return [(*self.parts, *vectors)]
        ends = np.cumsum(self.sizes)
        return [
            (part, *(vector[end - size : end] for vector in vectors))
            for part, size, end in zip(self.parts, self.sizes, ends, strict=True)
        ]

    def prox(self, v: jax.Array, steps: jax.Array) -> jax.Array:
        """The prox with a step for each coordinate, which must be tied as `tie` would."""
        return jnp.concatenate(
            [
                part._prox(block, step if part._takes_array_step else step[0])
                for part, block, step in self.blocks(v, steps)
            ]
        )

    def nearest_feasible(self, x: jax.Array) -> jax.Array:
        return self.prox(x, no_step(x))

    def value(self, x: jax.Array) -> jax.Array | None:
        values = [part._value(block) for part, block in self.blocks(x)]
        return None if any(value is None for value in values) else sum(values[1:], values[0])

    def terms(self, x: jax.Array) -> jax.Array | None:
        terms: list[Any] = [part._terms(block) for part, block in self.blocks(x)]
        return None if any(term is None for term in terms) else jnp.concatenate(terms)

    def far_slope(self, side: jax.Array, far: float) -> jax.Array:
        return jnp.concatenate([part._far_slope(block, far) for part, block in self.blocks(side)])

    def contains(self, x: jax.Array) -> jax.Array:
        return ~anywhere([~part._contains(block) for part, block in self.blocks(x)])

    def tie(self, diagonal: jax.Array) -> jax.Array:
        return jnp.concatenate([part._tie(block) for part, block in self.blocks(diagonal)])

    def is_invalid(self) -> jax.Array:
        return anywhere([part._is_invalid() for part in self.parts])
