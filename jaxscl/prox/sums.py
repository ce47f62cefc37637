"""Sums of penalties whose prox is exact."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import is_traced
from jaxscl.linalg.trees import cast_floats, flat_dtype
from jaxscl.prox.base import Penalty
from jaxscl.prox.groups import GroupLasso, Groups
from jaxscl.prox.separable import Separable, require_ordered, soft_threshold, split_infinite
from jaxscl.prox.variation import TotalVariation


class Sum(Penalty):
    """Terms that are combined once the variable's shape is known."""

    terms: tuple[Penalty, ...]

    def _fit(self, like: Any) -> Penalty:
        terms = cast_floats([term._fit(like) for term in self.terms], flat_dtype(like))
        simple: Any = functools.reduce(_merge, [t for t in terms if isinstance(t, Separable)])
        cores = [term for term in terms if not isinstance(term, Separable)]
        return Composite(cores[0], simple) if cores else simple


class Composite(Penalty):
    """Any one penalty plus those separable terms that `add` allows beside it."""

    core: Penalty
    simple: Separable

    @property
    def _takes_array_step(self) -> bool:  # type: ignore[override]
        return self.core._takes_array_step

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        simple, is_free = self.simple, jnp.array(True)
        if simple.l2 is not None:
            # A ridge merges with the prox's own square.
            is_free, strength = split_infinite(simple.l2)
            v, step = v / (1 + step * strength), step / (1 + step * strength)
        if isinstance(self.core, GroupLasso) and simple.l1 is not None:
            # Shrinking a group keeps its signs, and so the subgradient of L1.
            x = self.core._prox(soft_threshold(v, step, simple.l1), step)
        else:
            # Thresholding and clipping keep ties and order, and so the core's subgradient.
            rest = Separable(simple.l1, None, simple.lower, simple.upper)
            x = rest._prox(self.core._prox(v, step), step)
        return jnp.where(is_free, x, 0)

    def _value(self, x: jax.Array) -> jax.Array | None:
        value = self.core._value(x)
        return None if value is None else value + self.simple._value(x)

    def _contains(self, x: jax.Array) -> jax.Array:
        return self.core._contains(x) & self.simple._contains(x)

    def _is_separable(self) -> bool:
        return self.core._is_separable()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self.core._tie(diagonal)

    def _can_take(self) -> bool:
        return self.core._can_take()

    def _take(self, coordinates: jax.Array) -> "Composite":
        return Composite(self.core._take(coordinates), self.simple._take(coordinates))

    def _is_invalid(self) -> jax.Array:
        return self.core._is_invalid() | self.simple._is_invalid()


def add(a: Penalty, b: Penalty) -> Penalty:
    terms = tuple(t for side in (a, b) for t in (side.terms if isinstance(side, Sum) else [side]))
    cores = [term for term in terms if not isinstance(term, Separable)]
    if len(cores) > 1:
        raise _no_exact_prox("only one term may be other than L1, ridge or a box")
    for term in terms:
        if cores and isinstance(term, Separable):
            _require_exact(cores[0], term)
    return Sum(terms)


def _require_exact(core: Penalty, term: Separable) -> None:
    def varies(strength: Any) -> bool:
        is_number = jax.tree_util.all_leaves([strength]) and np.ndim(strength) == 0
        return strength is not None and not is_number

    if term.lower is not None and not core._is_separable():
        raise _no_exact_prox("a box can be added only to a separable penalty")
    if varies(term.l2) and not core._is_separable():
        raise _no_exact_prox("beside a term that is not separable, ridge takes just one strength")
    if term.l1 is not None and not isinstance(core, Groups | TotalVariation):
        raise _no_exact_prox("L1 adds only to ridge, a box, group lasso or total variation")
    if varies(term.l1) and isinstance(core, TotalVariation):
        raise _no_exact_prox("beside total variation, L1 takes just one strength")


def _no_exact_prox(reason: str) -> ValueError:
    return ValueError(
        f"This sum of penalties has no exact prox: {reason}. Move a smooth term into the loss, "
        "give each part of the variable its own penalty in a pytree, or write the prox of the "
        "sum with `jaxscl.prox.custom`."
    )


def _merge(a: Any, b: Any) -> Separable:
    def combine(operation: Any, first: Any, second: Any) -> Any:
        return second if first is None else first if second is None else operation(first, second)

    def add_strengths(first: Any, second: Any) -> Any:
        if not is_traced((first, second)):
            return first + second
        # A negative term must stay visible, for the solver to report it.
        return jnp.where((first < 0) | (second < 0), -1, first + second)

    merged = Separable(
        combine(add_strengths, a.l1, b.l1),
        combine(add_strengths, a.l2, b.l2),
        combine(jnp.maximum, a.lower, b.lower),
        combine(jnp.minimum, a.upper, b.upper),
    )
    require_ordered(merged.lower, merged.upper)
    return merged
