"""What a penalty is, alone, in a sum, and fitted to a flat vector."""

import dataclasses
import functools
from typing import Any, ClassVar, Literal, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import as_numbers, require_nonnegative
from jaxscl.linalg.loops import anywhere
from jaxscl.linalg.trees import (
    LinearParams,
    cast_floats,
    flat_dtype,
    is_floating,
    ravel,
    size_of,
    static,
    unraveller,
)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Penalty:
    """A convex function g with a cheap prox: a penalty or a constraint.

    Build one with the functions of `jaxscl.prox`. It is a pytree whose strengths, bounds and
    radii are leaves, so it can be passed through `jit`, `vmap` and `grad`.

    >>> penalty = jaxscl.prox.l1(0.5) + jaxscl.prox.box(-1.0, 1.0)
    >>> print(penalty.prox(jnp.array([3.0, 0.25, -1.0]), 1.0))
    [ 1.   0.  -0.5]
    """

    # Whether `_prox` takes a step per coordinate, tied by `_tie`. If not, it gets a number.
    _takes_array_step: ClassVar[bool] = False
    # Whether soft thresholding before or after `_prox` gives the prox of the sum with L1.
    _l1_goes: ClassVar[Literal["before", "after"] | None] = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def __call__(self, x: Any) -> jax.Array:
        """g(x), which is infinite outside a constraint set."""
        x = _as_variable(x)
        flat = ravel(x)
        penalty = _fit_alone(self, x)
        value = penalty.value(flat)
        if value is None:
            raise TypeError("This penalty has no value. Pass `value=` to `jaxscl.prox.custom`.")
        return jnp.where(penalty.contains(flat), value, jnp.inf)

    def prox(self, v: Any, step: Any = 1.0) -> Any:
        """The minimiser of g(z) + ‖z − v‖² / (2 step). A separable g takes a step per entry too."""
        v = _as_variable(v)
        flat = ravel(v)
        penalty, step = _fit_alone(self, v), as_parameter("step", step)
        require_nonnegative("step", step)
        if not penalty.is_separable and any(np.ndim(s) for s in jax.tree.leaves(step)):
            raise ValueError("`step` must be one number, because this penalty is not separable.")
        steps = jnp.broadcast_to(spread("step", step, v), flat.shape).astype(flat.dtype)
        intercept = flat[sum(penalty.sizes) :]
        return unraveller(v)(jnp.concatenate([penalty.prox(flat, steps), intercept]))

    def __add__(self, other: "Penalty") -> "Penalty":
        return _add(self, other) if isinstance(other, Penalty) else NotImplemented

    # A subclass defines the methods below. Once fitted, it sees its variables as a flat vector.

    def _fit(self, like: Any) -> "Penalty":
        """This penalty for the pytree `like`, flattened. Raises if their shapes disagree."""
        return self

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

    def _has_cheap_value(self) -> bool:
        """If not, a step's decrease is bounded by the subgradient that the prox gave."""
        return True

    def _contains(self, x: jax.Array) -> jax.Array:
        """Whether x is feasible, up to rounding."""
        return jnp.array(True)

    def _is_separable(self) -> bool:
        return False

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        """The least diagonal metric above `diagonal` in which the prox is still exact."""
        return diagonal if self._is_separable() else jnp.full_like(diagonal, diagonal.max())

    def _can_take(self) -> bool:
        """Whether `_take` exists, so that the penalty suits a working set."""
        return False

    def _take(self, coordinates: jax.Array) -> "Penalty":
        """The penalty on these coordinates alone, while all others are zero."""
        raise NotImplementedError

    def _is_invalid(self) -> jax.Array:
        """The constructor's checks again, for numbers that it could not see."""
        return jnp.array(False)


class Addend(Penalty):
    """A penalty that can be added to others of its kind, and to one of another: the core."""

    def _require_exact_beside(self, core: Penalty) -> None:
        """Raises unless the sum with `core` has an exact prox."""
        raise NotImplementedError

    def _plus(self, other: Penalty) -> Penalty:
        """The sum, once both are fitted."""
        raise NotImplementedError

    def _prox_beside(self, core: Penalty, v: jax.Array, step: jax.Array) -> jax.Array:
        """The prox of the sum with `core`."""
        raise NotImplementedError


class Sum(Penalty):
    """Terms that are combined once the variable's shape is known."""

    terms: tuple[Penalty, ...]

    def _fit(self, like: Any) -> Penalty:
        terms: list[Any] = cast_floats([term._fit(like) for term in self.terms], flat_dtype(like))
        core_last = sorted(terms, key=lambda term: not isinstance(term, Addend))
        return functools.reduce(lambda total, term: total._plus(term), core_last)

    def _spread_parameters(self) -> list[tuple[str, Any]]:
        return [parameter for term in self.terms for parameter in term._spread_parameters()]


def _add(a: Penalty, b: Penalty) -> Sum:
    terms = tuple(t for side in (a, b) for t in (side.terms if isinstance(side, Sum) else [side]))
    cores = [term for term in terms if not isinstance(term, Addend)]
    if len(cores) > 1:
        raise no_exact_prox("only one term may be other than L1, ridge or a box")
    for term in terms:
        if cores and isinstance(term, Addend):
            term._require_exact_beside(cores[0])
    return Sum(terms)


def no_exact_prox(reason: str) -> ValueError:
    return ValueError(
        f"This sum of penalties has no exact prox: {reason}. Move a smooth term into the loss, "
        "give each part of the variable its own penalty in a pytree, or write the prox of the "
        "sum with `jaxscl.prox.custom`."
    )


def _fit_alone(penalty: Penalty, x: Any) -> "FlatPenalty":
    """`penalty` on the flattened x. It stops short of an intercept, which comes last."""
    covered = x.coef if isinstance(x, LinearParams) else x
    return cast_floats(FlatPenalty((penalty._fit(covered),), (size_of(covered),)), flat_dtype(x))


def as_parameter(name: str, value: Any) -> Any:
    """A penalty's number, array or pytree of them, with floating leaves."""
    if type(value) is float:
        return value

    def is_array_like(node: Any) -> bool:
        return node is None or (isinstance(node, list) and _is_rectangular(node))

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, int | float):
            return float(leaf)
        if leaf is None:
            raise TypeError(f"`{name}` must be a number or an array, but it is None.")
        array = as_numbers(name, leaf)
        if isinstance(array, np.ndarray):
            return array.astype(float)  # a copy, which later edits by the caller cannot reach
        return array if is_floating(array) else array.astype(float)

    return jax.tree.map(convert, value, is_leaf=is_array_like)


def _is_rectangular(items: list[Any]) -> bool:
    return all(
        _is_rectangular(item) if isinstance(item, list) else np.isscalar(item) for item in items
    )


def _as_variable(x: Any) -> Any:
    return jax.tree.map(lambda a: a if is_floating(a) else jnp.asarray(a, float), x)


def spread(name: str, parameter: Any, like: Any) -> Any:
    """`parameter` as one number, or as one number for each entry of the flattened `like`."""
    if type(parameter) is float:
        return parameter
    leaves = jax.tree.leaves(like)
    if jax.tree_util.all_leaves([parameter]):
        if np.shape(parameter) == () or (np.shape(parameter), len(leaves)) == ((size_of(like),), 1):
            return parameter
        if isinstance(like, list) and np.shape(parameter) == (len(like),):
            parameter = list(parameter)
    elif isinstance(parameter, tuple) and jax.tree_util.all_leaves([like]):
        parameter = jnp.asarray(parameter)
    try:
        parts = jax.tree.leaves(jax.tree.broadcast(parameter, like))
        entries = [jnp.broadcast_to(a, np.shape(b)) for a, b in zip(parts, leaves, strict=True)]
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(np.shape, parameter)}, but the variable has shape "
            f"{jax.tree.map(np.shape, like)}. Pass one number, or one for each coordinate. "
            f"For one for each row of a matrix, such as each feature, pass `{name}[:, None]`."
        ) from None
    return jnp.concatenate([entry.ravel() for entry in entries])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatPenalty:
    """Fitted penalties on consecutive blocks of one flat vector: g as the solvers see it."""

    parts: tuple[Penalty, ...]
    sizes: tuple[int, ...] = static()

    @property
    def is_separable(self) -> bool:
        return all(part._is_separable() for part in self.parts)

    @property
    def has_cheap_value(self) -> bool:
        return all(part._has_cheap_value() for part in self.parts)

    def blocks(self, *vectors: jax.Array) -> list[tuple[Any, ...]]:
        """Each part, with its slice of each vector."""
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
        """A prox with next to no step only projects onto the constraint set."""
        return self.prox(x, jnp.full_like(x, jnp.finfo(x.dtype).tiny ** 0.75))

    def value(self, x: jax.Array) -> jax.Array | None:
        values = [part._value(block) for part, block in self.blocks(x)]
        return None if any(value is None for value in values) else sum(values[1:], values[0])

    def terms(self, x: jax.Array) -> jax.Array | None:
        terms: list[Any] = [part._terms(block) for part, block in self.blocks(x)]
        return None if any(term is None for term in terms) else jnp.concatenate(terms)

    def contains(self, x: jax.Array) -> jax.Array:
        return ~anywhere([~part._contains(block) for part, block in self.blocks(x)])

    def tie(self, diagonal: jax.Array) -> jax.Array:
        return jnp.concatenate([part._tie(block) for part, block in self.blocks(diagonal)])

    def is_invalid(self) -> jax.Array:
        return anywhere([part._is_invalid() for part in self.parts])
