"""Sums of penalties whose prox is exact."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxscl._checks import is_traced
from jaxscl.prox.base import Penalty
from jaxscl.prox.separable import Separable, require_ordered


class Sum(Penalty):
    """Terms that are combined once the variable's shape is known."""

    terms: tuple[Penalty, ...]

    def _fit(self, like: Any) -> Penalty:
        return functools.reduce(_merge, [term._fit(like) for term in self.terms])


def add(a: Penalty, b: Penalty) -> Penalty:
    terms = tuple(t for side in (a, b) for t in (side.terms if isinstance(side, Sum) else [side]))
    if not all(isinstance(term, Separable) for term in terms):
        raise ValueError(
            "This sum of penalties has no exact prox. Write its prox with `jaxscl.prox.custom`."
        )
    return Sum(terms)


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
