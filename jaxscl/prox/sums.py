"""Sums of penalties."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._types import PyTree
from jaxscl.linalg.trees import cast_floats, flat_dtype, size_of
from jaxscl.prox.dual import Split, Term
from jaxscl.prox.inexact import Inexact
from jaxscl.prox.maps import Identity
from jaxscl.prox.operator import Absent, Addend, Operator


class Composite(Operator):
    """A fitted sum: any one penalty, plus the separable terms that are allowed beside it."""

    core: Operator
    simple: Any  # an `Addend`

    @property
    def _takes_array_step(self) -> bool:  # type: ignore[override]
        return self.core._takes_array_step

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.simple._prox_beside(self.core, v, step)

    def _value(self, x: jax.Array) -> jax.Array | None:
        value = self.core._value(x)
        return None if value is None else value + self.simple._value(x)

    def _far_slope(self, side: jax.Array, far: float) -> jax.Array:
        return self.core._far_slope(side, far) + self.simple._far_slope(side, far)

    def _has_cheap_value(self) -> bool:
        return self.core._has_cheap_value()

    def _contains(self, x: jax.Array) -> jax.Array:
        return self.core._contains(x) & self.simple._contains(x)

    def _constrains(self) -> bool:
        return self.core._constrains() or self.simple._constrains()

    def _is_separable(self) -> bool:
        return self.core._is_separable()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self.core._tie(diagonal)

    def _can_take(self) -> bool:
        return self.core._can_take()

    def _take(self, coordinates: jax.Array) -> "Composite":
        return Composite(self.core._take(coordinates), self.simple._take(coordinates))

    def _is_invalid(self) -> jax.Array:
        is_invalid = self.core._is_invalid() | self.simple._is_invalid()
        if self.core._l1_goes == "as a shift" and self.simple.l1 is not None:
            is_invalid |= jnp.isinf(self.simple.l1).all()  # zero is not on the simplex
        return is_invalid


def fit_sum(given: Sequence[Operator], like: PyTree) -> Operator:
    terms = cast_floats([term._fit(like) for term in given], flat_dtype(like))
    terms = [term for term in terms if not isinstance(term, Absent)] or [Absent()]
    concave = [term for term in terms if term._convex() is not term]
    if len(concave) > 1:
        raise ValueError("`prox` may hold only one MCP or SCAD term. Add up their strengths.")
    is_conic = all(term._is_conic() for term in given if isinstance(term, Addend))
    total = _total([term._convex() for term in terms], is_conic, size_of(like))
    return concave[0]._over(total) if concave else total


def _total(terms: list[Operator], is_conic: bool, size: int) -> Operator:
    """As much of the sum as has an exact prox is its core. The rest gets multipliers."""
    mapped = [part for term in terms if isinstance(term, Inexact) for part in term.split.terms]
    exact = [term for term in terms if not isinstance(term, Addend | Inexact)]
    if addends := [term for term in terms if isinstance(term, Addend)]:
        simple: Any = functools.reduce(lambda total, term: total._plus(term), addends)  # type: ignore[arg-type, return-value]
        if partner := next((t for t in exact if simple._is_exact_beside(t, is_conic)), None):
            exact = [simple._plus(partner), *(term for term in exact if term is not partner)]
        else:  # a ridge alone has no zeros or bounds to keep exact
            exact = [simple, *exact] if simple._can_take() else [*exact, simple]
    mapped += [Term(term, Identity(size, size)) for term in exact[1:]]
    return Inexact(Split(exact[0] if exact else None, tuple(mapped))) if mapped else exact[0]
