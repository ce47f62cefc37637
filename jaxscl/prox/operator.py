"""What the solvers ask of a penalty."""

import dataclasses
from typing import Any, ClassVar, Literal, dataclass_transform

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.linalg.trees import register_variant, static


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Operator:
    """A function g and its prox. `_fit` shows it its variable, which it then sees as a flat vector.

    A subclass is a dataclass and a pytree. One that users hold is a `Penalty`.
    """

    # Whether `_prox` takes a step per coordinate, tied by `_tie`. If not, it gets a number.
    _takes_array_step: ClassVar[bool] = False
    # For the prox of the sum with L1: thresholding before or after `_prox`, or a shift of v.
    _l1_goes: ClassVar[Literal["before", "after", "as a shift"] | None] = None
    _is_exact: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        register_variant(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def _fit(self, like: PyTree) -> "Operator":
        """This penalty for the pytree `like`, flattened. Raises if their shapes disagree."""
        return self

    def _fit_complex(self, like: PyTree) -> "Operator | None":
        """As `_fit` for a variable that holds `Pair`s, if it has a way of its own."""
        return None

    def _is_of_modulus(self) -> bool:
        """Before it is fitted: whether it stays the same if a coordinate changes its sign."""
        return False

    def _spread_parameters(self) -> list[tuple[str, Any]]:
        """The parameters that `_fit` broadcasts over the variable, with their names."""
        return []

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _value(self, x: jax.Array) -> jax.Array | None:
        """g(x) at a feasible x, or None if it is not known."""
        return jnp.zeros((), x.dtype)

    def _terms(self, x: jax.Array) -> jax.Array | None:
        """A vector like x whose sum is g(x), so that it can share a pass with other sums."""
        value = self._value(x)
        return None if value is None else jnp.pad(value[None], (0, len(x) - 1))

    def _by_block(self, values: jax.Array) -> jax.Array:
        """The sums over the blocks of coordinates that g couples."""
        return values if self._is_separable() else values.sum(keepdims=True)

    def _far_slope(self, side: jax.Array, far: float) -> jax.Array:
        """Of g, as each coordinate alone goes `far` to that side. It is infinite if not known."""
        return jnp.full_like(side, jnp.inf)

    def _has_cheap_value(self) -> bool:
        """If not, a step's decrease is bounded by the subgradient that the prox gave."""
        return True

    def _contains(self, x: jax.Array) -> jax.Array:
        """Whether x is feasible, up to rounding."""
        return jnp.array(True)

    def _constrains(self) -> bool:
        """Whether it is, or may hold, a constraint."""
        return False

    def _convex(self) -> "Operator":
        """Itself, unless it has a concave part."""
        return self

    def _over(self, convex: "Operator") -> "Operator":
        """Its concave part, added to `convex`."""
        return convex

    def _is_separable(self) -> bool:
        return False

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        """The least diagonal metric above `diagonal` in which the prox is still exact."""
        return diagonal if self._is_separable() else jnp.full_like(diagonal, diagonal.max())

    def _can_take(self) -> bool:
        """Whether `_take` exists, so that the penalty suits a working set."""
        return False

    def _take(self, coordinates: jax.Array) -> "Operator":
        """The penalty on these coordinates alone, while all others are zero."""
        raise NotImplementedError

    def _is_invalid(self) -> jax.Array:
        """The constructor's checks again, for numbers that it could not see."""
        return jnp.array(False)


class Absent(Operator):
    """A composition with no rows."""

    _takes_array_step = True

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return v

    def _is_separable(self) -> bool:
        return True


class Addend(Operator):
    """A penalty that can be added to others of its kind, and to one of another: the core."""

    def _is_conic(self) -> bool:
        """Before it is fitted: whether it is known to have no constraint but x ≥ 0."""
        raise NotImplementedError

    def _is_exact_beside(self, core: Operator, is_conic: bool) -> bool:
        """Whether the sum with `core` has an exact prox."""
        raise NotImplementedError

    def _plus(self, other: Operator) -> Operator:
        """The sum, once both are fitted."""
        raise NotImplementedError

    def _prox_beside(self, core: Operator, v: jax.Array, step: jax.Array) -> jax.Array:
        """The prox of the sum with `core`."""
        raise NotImplementedError
