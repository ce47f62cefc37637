"""Every piecewise linear penalty in one form.

    g(x) = the most of Σ u·(Dx − at) − softness·u² / 2, over low ≤ u ≤ high

Each term is a *kink*. Its slopes (low, high) are (−λ, λ) for L1, (0, ∞) for an upper bound, and
(−∞, ∞) for an equality. A ridge is an equality with a softness of 1 / strength. A kink whose slopes
are both zero is absent.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxscl._types import Flag, Scalar
from jaxscl.backend.ranges import extreme
from jaxscl.backend.sums import anywhere
from jaxscl.linalg.trees import register_variant, static
from jaxscl.prox.operator import Operator
from jaxscl.solvers.interior.explicit import Explicit
from jaxscl.solvers.problem import WarmStart


def finite(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isinf(values), 0, values)


class Kinks(NamedTuple):
    at: jax.Array
    low: jax.Array
    high: jax.Array
    softness: Scalar = 0.0

    @property
    def is_present(self) -> jax.Array:
        return self.low < self.high

    def slopes(self, misses: jax.Array) -> jax.Array:
        """On the side of each kink that `misses` has the sign of. That may be infinite."""
        return jnp.where(misses > 0, self.high, jnp.where(misses < 0, self.low, 0))

    def forbids(self, misses: jax.Array) -> jax.Array:
        return jnp.isinf(self.slopes(misses)) & (self.softness == 0)

    def values(self, misses: jax.Array) -> jax.Array:
        """Without the constraints."""
        squares = misses**2 / jnp.where(self.softness > 0, 2 * self.softness, jnp.inf)
        return finite(self.slopes(misses)) * misses + squares


@register_variant
@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """D, with a row for each kink. Those are ranges of the rows of the identity and of `matrix`."""

    matrix: Explicit
    size: int = static()
    num_rows: int = static()  # of the matrix
    ranges: tuple[tuple[int, int], ...] = static()

    def spread(self, own: jax.Array, mapped: jax.Array) -> jax.Array:
        """For each kink the figure of its row."""
        size = self.size
        return jnp.concatenate(
            [own if a < size else mapped[a - size : b - size] for a, b in self.ranges]
        )

    def pieces(self, by_kink: jax.Array) -> list[tuple[int, jax.Array]]:
        """Each range's first row, with its part of a vector."""
        ends = np.cumsum([b - a for a, b in self.ranges])
        pairs = zip(self.ranges, ends, strict=True)
        return [(a, by_kink[end - (b - a) : end]) for (a, b), end in pairs]

    def gather(self, by_kink: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sums over the kinks of each row: of the identity, and of the matrix."""
        sums: dict[int, jax.Array] = {}
        for start, piece in self.pieces(by_kink):
            sums[start] = sums[start] + piece if start in sums else piece
        own = sums.pop(0, jnp.zeros(self.size, by_kink.dtype))
        return own, jnp.concatenate([*sums.values()] or [by_kink[:0]])

    def times(self, d: jax.Array) -> jax.Array:
        return self.spread(d, self.matrix.times(d))

    def transposed_times(self, u: jax.Array) -> jax.Array:
        own, mapped = self.gather(u)
        return own + self.matrix.transposed_times(mapped)


def snapped(rows: Rows, kinks: Kinks, x: jax.Array, is_on: Flag) -> jax.Array:
    """x within its own bounds, and exactly on those of its own kinks that it `is_on`."""
    is_on = is_on & kinks.is_present & (kinks.softness == 0)
    has_bound = (kinks.forbids(jnp.full_like(kinks.at, side)) for side in (-1, 1))
    for parts in zip(*map(rows.pieces, (kinks.at, is_on, *has_bound)), strict=True):
        (start, at), (_, is_on), (_, is_floor), (_, is_ceiling) = parts
        if start == 0:
            x = jnp.where(is_on | is_floor & (x < at) | is_ceiling & (x > at), at, x)
    return x


class Multipliers(NamedTuple):
    """What is known beside x."""

    values: jax.Array  # u
    sides: jax.Array  # of the kinks on which the solution lies: −1, 1, or 0 if it is on the kink
    balance: jax.Array  # a weight for each column, under which they are of one size
    length: jax.Array  # a typical one for x under those weights
    force: jax.Array  # and for the gradient
    is_known: jax.Array  # whether these are of a subproblem's exact solution
    is_outside: jax.Array  # whether x breaks a constraint
    is_empty: jax.Array  # whether every point does
    has_ray: jax.Array  # whether F falls for ever along one

    @classmethod
    def none(cls, penalty: "Polyhedral", x: jax.Array) -> "Multipliers":
        u, ones, no = jnp.zeros_like(penalty.kinks.at), jnp.ones_like(x), jnp.array(False)
        return cls(
            u, jnp.ones_like(u), ones, jnp.full((), jnp.inf, x.dtype), ones[0], no, no, no, no
        )


@register_variant
@dataclasses.dataclass(frozen=True)
class ActiveSet(WarmStart):
    multipliers: Multipliers
    num_failures: jax.Array  # subproblems in a row that were not solved exactly


class Polyhedral(Operator):
    """On all of x. Only the interior-point method takes it."""

    rows: Rows
    kinks: Kinks
    is_invalid: jax.Array

    _takes_array_step = True
    _is_exact = False

    def misses(self, x: jax.Array) -> jax.Array:
        return self.rows.times(x) - self.kinks.at

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        """The certificate asks only for trial points, which must keep to the bounds."""
        return snapped(self.rows, self.kinks, v, False)

    def _value(self, x: jax.Array) -> jax.Array:
        return self.kinks.values(self.misses(x)).sum()

    def _contains(self, x: jax.Array) -> jax.Array:
        misses = self.misses(x)
        sizes = jax.tree.map(jnp.abs, self.rows).times(jnp.abs(x)) + jnp.abs(self.kinks.at)
        is_far = jnp.abs(misses) > jnp.finfo(x.dtype).eps ** 0.5 * sizes
        return ~anywhere(self.kinks.forbids(misses) & is_far)

    def _is_separable(self) -> bool:
        return True  # while its multipliers are held

    def _is_invalid(self) -> jax.Array:
        return self.is_invalid


def joined(kinks: list[tuple[Kinks, int]], dtype: DTypeLike) -> Kinks:
    """Each of these, spread over its number of rows, in turn."""

    def join(*fields: Scalar) -> Scalar:
        if all(type(field) is float and field == 0 for field in fields):
            return 0.0
        full = functools.partial(jnp.full, dtype=dtype)
        return jnp.concatenate([full(n, a) for a, (_, n) in zip(fields, kinks, strict=True)])

    *arrays, softness = jax.tree.map(join, *(each for each, _ in kinks))
    at, *slopes = (jnp.full(sum(n for _, n in kinks), a, dtype) for a in arrays)
    # The method divides by the square of this range.
    is_lost = slopes[1] - slopes[0] < extreme(dtype, 0.4)
    low, high = (a - jax.lax.stop_gradient(jnp.where(is_lost, a, 0)) for a in slopes)
    return Kinks(at, low, high, softness)
