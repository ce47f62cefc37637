"""A penalty on each slice of an array."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from jaxscl._types import Axis, PyTree
from jaxscl.linalg.trees import static
from jaxscl.prox._shared import shape_of_array
from jaxscl.prox.base import Penalty
from jaxscl.prox.operator import Operator

Axes = tuple[int, ...]


def as_axis(axis: Axis) -> Axis:
    return tuple(axis) if isinstance(axis, list) else axis


def shape_and_axes(axis: Axis, like: PyTree, remedy: str = "") -> tuple[Axes, Axes]:
    shape = shape_of_array(like) or ()
    try:
        return shape, normalize_axis_tuple(cast(int, axis), len(shape))
    except (TypeError, ValueError):
        raise ValueError(
            f"`axis` is {axis!r}, but the variable has shape {jax.tree.map(np.shape, like)}. "
            f"Name an axis of one array{remedy}."
        ) from None


def along(axis: Axis, penalty: Penalty) -> Penalty:
    return penalty if axis is None else Slices(penalty, as_axis(axis))


class Slices(Penalty):
    """`EachSlice`, before it has seen its variable."""

    inner: Penalty
    axis: Axis = static()

    def _is_of_modulus(self) -> bool:
        return self.inner._is_of_modulus()

    def _fit(self, like: PyTree) -> Operator:
        return EachSlice(self.inner, *shape_and_axes(self.axis, like))


class EachSlice(Operator):
    """A slice runs along `axes`."""

    inner: Operator
    shape: Axes = static()
    axes: Axes = static()

    _takes_array_step = True

    @property
    def _l1_goes(self) -> str | None:  # type: ignore[override]
        return self.inner._l1_goes

    @property
    def _order(self) -> Axes:
        return (*(a for a in range(len(self.shape)) if a not in self.axes), *self.axes)

    def _rows(self, flat: jax.Array) -> jax.Array:
        length = math.prod(self.shape[axis] for axis in self.axes)
        return flat.reshape(self.shape).transpose(self._order).reshape(-1, length)

    def _flat(self, rows: jax.Array) -> jax.Array:
        array = rows.reshape([self.shape[axis] for axis in self._order])
        return array.transpose(np.argsort(self._order)).ravel()

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self._flat(jax.vmap(self.inner._prox)(self._rows(v), self._rows(step)[:, 0]))

    def _value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(self.inner._value)(self._rows(x)))  # type: ignore[arg-type]

    def _contains(self, x: jax.Array) -> jax.Array:
        return jax.vmap(self.inner._contains)(self._rows(x)).all()

    def _constrains(self) -> bool:
        return self.inner._constrains()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self._flat(jax.vmap(self.inner._tie)(self._rows(diagonal)))

    def _is_invalid(self) -> jax.Array:
        return self.inner._is_invalid()
