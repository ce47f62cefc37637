"""A loss with a matrix, as a function of some of its coordinates while the others are held."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.data.design import Design
from jaxscl.oracles.coordinates import Centring, Coordinates
from jaxscl.oracles.oracle import Oracle
from jaxscl.oracles.outer import Expansion, Outer
from jaxscl.oracles.predictor import Predictor
from jaxscl.structure.matrix import Direct


@dataclasses.dataclass(frozen=True, eq=False)
class Chosen:
    """Distinct coordinates of x. One that is not in use has no slope and no curvature."""

    features: jax.Array
    index: jax.Array  # the coordinates of those features, and then all that belong to none
    is_used: jax.Array

    def of(self, vector: jax.Array) -> jax.Array:
        return vector.at[self.index].get(mode="promise_in_bounds")

    def used(self, vector: jax.Array) -> jax.Array:
        return jnp.where(self.is_used, self.of(vector), 0)

    def put(self, whole: jax.Array, part: jax.Array) -> jax.Array:
        return whole.at[self.index].set(part, mode="promise_in_bounds", unique_indices=True)


def restricted(loss: Oracle, x: jax.Array, chosen: Chosen, design: Design) -> Oracle:
    """`design` holds the chosen columns. The others are known only through a point's z."""
    assert isinstance(loss.predictor, Predictor)
    scales, concave_part = jax.tree.map(chosen.of, (loss.predictor.scales, loss.concave_part))
    predictor = dataclasses.replace(loss.predictor, design=design, scales=scales)
    centring = loss.coordinates.centring
    return dataclasses.replace(
        loss,
        h=_Held(loss, x, chosen),
        predictor=predictor,
        coordinates=Coordinates(
            None, centring and Centring(predictor, centring.mean[chosen.features])
        ),
        concave_part=concave_part,
        as_written=None,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Held(Outer):
    whole: Oracle
    x: jax.Array
    chosen: Chosen

    def expand(self, z: PyTree, x: jax.Array) -> Expansion:
        chosen = self.chosen
        value, slopes, direct, h = self.whole.expand(z, chosen.put(self.x, x))
        direct, ridge = jax.tree.map(chosen.used, (direct, h.ridge))
        bend = h.bend
        if bend is not None and h.direct is not Direct.NONE:
            bend = jax.tree_util.Partial(_bend, bend, chosen.index, chosen.is_used, self.x)
        return Expansion(value, slopes, direct, dataclasses.replace(h, bend=bend, ridge=ridge))

    def rate(self, image: PyTree) -> jax.Array | None:
        return self.whole.h.rate(image)


def _bend(
    bend: Callable[..., tuple[jax.Array, jax.Array]],
    index: jax.Array,
    is_used: jax.Array,
    like: jax.Array,
    image: jax.Array,
    d: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    rows, direct = bend(image, jnp.zeros_like(like).at[index].set(d))
    return rows, jnp.where(is_used, direct[index], 0)
