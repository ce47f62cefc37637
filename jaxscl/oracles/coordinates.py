"""The coordinates that a solver works in: those of the matrix, about the mean of its columns."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Flag, Scalar
from jaxscl.backend.batching import any_member
from jaxscl.backend.precision import inner
from jaxscl.linalg.trees import permute
from jaxscl.oracles.predictor import Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class Centring:
    """The intercept is solved for at the columns' mean, where it is free of the coefficients."""

    predictor: Predictor
    mean: jax.Array
    level: Scalar = 0  # a constant that was taken out of the targets or the offset
    pin: Callable[[jax.Array], jax.Array] | None = None  # see `Family.pin_intercept`

    def shifted(self, x: jax.Array, sign: int, level: Scalar = 0) -> jax.Array:
        """x with its intercept moved to the mean if `sign` is 1, and back if it is −1."""
        predictor = self.predictor
        coef, intercept = predictor.split(predictor.scaled(x))[0], predictor.split(x)[1]
        change = inner(coef.T, self.mean)
        if predictor.scales is not None:
            factors = predictor.split(predictor.scales)[1]
            change /= jnp.where(factors == 0, 1, factors)
        # The level cancels against the user's intercept, so those two are added first.
        intercept = intercept + level + change if sign > 0 else intercept - change - level
        if sign < 0 and self.pin is not None:
            intercept = self.pin(intercept)
        return jnp.concatenate([x[: coef.size], intercept.ravel(), x[coef.size + intercept.size :]])


def centred(
    predictor: Predictor, weights: jax.Array | None, is_wanted: Flag = True
) -> tuple[Predictor, jax.Array]:
    """The predictor about the mean of its rows, and that mean. `weights` sum to one.

    A batch shares one matrix, so it is centred only if that `is_wanted` by every member.
    """
    design, mean = predictor.design.centred(weights)
    if is_wanted is not True:
        is_wanted = ~any_member(~is_wanted)
        design = jax.tree.map(
            lambda a, b: a if a is b else jnp.where(is_wanted, a, b), design, predictor.design
        )
        mean = jnp.where(is_wanted, mean, 0)
    return dataclasses.replace(predictor, design=design), mean


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """From the user's flat x to the oracle's, and back. By default they are the same."""

    order: np.ndarray | None = None
    centring: Centring | None = None

    def ordered(self, vector: jax.Array) -> jax.Array:
        return vector if self.order is None else permute(vector, self.order)

    def unordered(self, vector: jax.Array) -> jax.Array:
        return vector if self.order is None else permute(vector, np.argsort(self.order))

    def from_user(self, x: jax.Array) -> jax.Array:
        x, centring = self.ordered(x), self.centring
        return x if centring is None else centring.shifted(x, 1, centring.level)

    def to_user(self, x: jax.Array) -> jax.Array:
        centring = self.centring
        return self.unordered(x if centring is None else centring.shifted(x, -1, centring.level))

    def uncentred(self, d: jax.Array) -> jax.Array:
        """A direction with the length that it has for the user, whose M_f refers to that."""
        return d if self.centring is None else self.centring.shifted(d, -1)
