"""Penalties made from a user's own functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxscl._types import PyTree
from jaxscl.capture.tracing import Hoisted, hoist
from jaxscl.linalg.trees import flat_dtype, ravel, shapes_of, size_of, static, unraveller
from jaxscl.prox._shared import norm, rounding
from jaxscl.prox.base import Constraint, Penalty
from jaxscl.prox.operator import Operator


class Custom(Penalty):
    user_prox: Callable[..., PyTree] = static()
    user_value: Callable[..., ArrayLike] | None = static()
    separable: bool = static()

    def _is_separable(self) -> bool:
        return self.separable

    def _fit(self, like: PyTree) -> Operator:
        return self.flatten(like, owner=self.user_prox)

    def flatten(self, like: PyTree, owner: Callable[..., PyTree]) -> "FittedCustom":
        unravel, shapes = unraveller(like), jax.tree.map(np.shape, like)
        flat = jax.ShapeDtypeStruct((size_of(like),), flat_dtype(like))

        def prox(v: jax.Array, steps: jax.Array) -> jax.Array:
            result = self.user_prox(unravel(v), unravel(steps) if self.separable else steps[0])
            if jax.tree.map(np.shape, shapes_of(result)) != shapes:
                raise ValueError(
                    f"`prox` returned shape {jax.tree.map(np.shape, result)} for a variable of "
                    f"shape {shapes}. It must return a point shaped like its first argument."
                )
            return ravel(result)

        def value(x: jax.Array) -> ArrayLike:
            result = self.user_value(unravel(x))  # type: ignore[misc]
            if np.shape(result) != ():
                raise ValueError(
                    f"`value` returned shape {np.shape(result)}, but it must return one number. "
                    "Sum it over the coordinates."
                )
            return result

        return FittedCustom(
            hoist(prox, flat, flat, owner=owner)[0],
            None if self.user_value is None else hoist(value, flat, owner=self.user_value)[0],
            self.separable,
        )


class FittedCustom(Operator):
    flat_prox: Hoisted
    flat_value: Hoisted | None
    separable: bool = static()

    _takes_array_step = True

    def _is_separable(self) -> bool:
        return self.separable

    def _constrains(self) -> bool:
        return True

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.flat_prox(v, step).astype(v.dtype)

    def _value(self, x: jax.Array) -> jax.Array | None:
        if self.flat_value is None:
            return None
        return jnp.asarray(self.flat_value(x), x.dtype)


class Projection(Penalty):
    project: Callable[..., PyTree] = static()

    def _fit(self, like: PyTree) -> Operator:
        custom = Custom(lambda v, step: self.project(v), None, False)
        return FittedProjection(custom.flatten(like, owner=self.project).flat_prox)


class FittedProjection(Constraint):
    flat_prox: Hoisted

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.flat_prox(v, jnp.ones_like(v)).astype(v.dtype)

    def _contains(self, x: jax.Array) -> jax.Array:
        # The user's projection may lose digits, so half of them are enough.
        return norm(self._prox(x, x) - x) <= rounding(x) ** 0.5 * norm(x)


def is_users(penalty: PyTree) -> bool:
    """Whether a fitted penalty holds a function of the user's."""
    kinds = FittedCustom | FittedProjection
    parts = jax.tree.leaves(penalty, lambda node: isinstance(node, kinds))
    return any(isinstance(part, kinds) for part in parts)


def custom(
    prox: Callable[..., PyTree],
    value: Callable[..., ArrayLike] | None = None,
    separable: bool = False,
) -> Penalty:
    """A penalty g from its prox: `prox(v, step)` minimises g(z) + ‖z − v‖² / (2 step).

    `value(x)` is g(x); without it a solution's `value` is None. With `separable=True`, `prox`
    acts on each coordinate alone and gets a `step` shaped like `v`, which lets the solvers adapt
    to badly scaled variables. Both functions may close over values that are traced.

    >>> half_square = jaxscl.prox.custom(lambda v, step: v / (1 + step), separable=True)
    >>> print(half_square.prox(jnp.array([3.0, 1.0]), 1.0))
    [1.5 0.5]
    """
    if not callable(prox):
        raise TypeError(f"`prox` must be a function prox(v, step), but it is {prox!r}.")
    if value is not None and not callable(value):
        raise TypeError(f"`value` must be a function value(x) or None, but it is {value!r}.")
    return Custom(prox, value, bool(separable))


def from_projection(project: Callable[..., PyTree]) -> Penalty:
    """The constraint that x lies in a convex set, from the Euclidean projection `project(v)`.

    It takes the functions of `optax.projections`. Bind their other arguments with a lambda or
    `functools.partial`; these may be traced.

    >>> import optax
    >>> cube = jaxscl.prox.from_projection(optax.projections.projection_hypercube)
    >>> print(cube.prox(jnp.array([3.0, 0.5])))
    [1.  0.5]
    """
    if not callable(project):
        raise TypeError(f"`project` must be a function project(v), but it is {project!r}.")
    return Projection(project)
