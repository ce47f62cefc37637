"""A fitted penalty on coordinates that were put in another order."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Flag
from jaxscl.backend.sums import anywhere
from jaxscl.linalg.trees import permute
from jaxscl.prox.balls import Simplex
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.operator import Operator
from jaxscl.prox.separable import Separable, as_separable


class Reordered(Operator):
    """`inner` on v[inverse], where `order` undoes `inverse`."""

    inner: FlatPenalty
    order: jax.Array
    inverse: jax.Array

    _takes_array_step = True

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.inner.prox(v[self.inverse], step[self.inverse])[self.order]

    def _value(self, x: jax.Array) -> jax.Array | None:
        return self.inner.value(x[self.inverse])

    def _far_slope(self, side: jax.Array, far: float) -> jax.Array:
        return self.inner.far_slope(side[self.inverse], far)[self.order]

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self.inner.tie(diagonal[self.inverse])[self.order]

    def _is_separable(self) -> bool:
        return self.inner.is_separable

    def _has_cheap_value(self) -> bool:
        return self.inner.has_cheap_value

    def _can_take(self) -> bool:
        return len(self.inner.parts) == 1 and self.inner.parts[0]._can_take()

    def _take(self, coordinates: jax.Array) -> Operator:
        return self.inner.parts[0]._take(self.order[coordinates])


def reordered(penalty: FlatPenalty, order: np.ndarray, sizes: tuple[int, ...]) -> FlatPenalty:
    """The penalty on x[order], in blocks of these sizes. It has one block if they would cut a part
    that couples its coordinates."""
    sizes = tuple(size for size in sizes if size)
    parts: Any = [_on(penalty, piece) for piece in np.split(order, np.cumsum(sizes)[:-1])]
    if any(part is None for part in parts):
        parts, sizes = [_on(penalty, order)], (len(order),)
    return FlatPenalty(tuple(parts), sizes)


def _on(penalty: FlatPenalty, coordinates: np.ndarray) -> Operator | None:
    """The penalty on these coordinates alone, if it does not tie them to others."""
    owners = np.repeat(np.arange(len(penalty.parts)), penalty.sizes)
    is_touched = np.isin(np.arange(len(penalty.parts)), owners[coordinates])
    parts = tuple(itertools.compress(penalty.parts, is_touched))
    sizes = tuple(itertools.compress(penalty.sizes, is_touched))
    inner, order = FlatPenalty(parts, sizes), (np.cumsum(is_touched[owners]) - 1)[coordinates]
    if (separable := as_separable(inner)) is not None:
        return jax.tree.map(lambda term: permute(term, order) if np.ndim(term) else term, separable)
    if len(order) < sum(sizes):
        return None
    if len(parts) == 1 and (isinstance(parts[0], Simplex) or (np.diff(order) == 1).all()):
        return parts[0]
    return Reordered(inner, *(jnp.asarray(a, jnp.int32) for a in (order, np.argsort(order))))


def is_free(part: Operator) -> Flag:
    """Whether a fitted penalty is zero everywhere. That is traced if it rests on its numbers."""
    if not isinstance(part, Separable) or not jax.tree.leaves(part):
        return isinstance(part, Separable)
    acts = [strength != 0 for strength in (part.l1, part.l2) if strength is not None]
    if part.lower is not None:
        acts += [part.lower > -np.inf, part.upper < np.inf]
    return ~anywhere(acts)
