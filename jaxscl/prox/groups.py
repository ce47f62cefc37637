"""The group lasso."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Axis, Data, Numbers, PyTree
from jaxscl.backend.devices import is_traced
from jaxscl.data.checks import require_finite, require_nonnegative, require_shape, require_unmasked
from jaxscl.linalg.trees import size_of, static
from jaxscl.prox._shared import as_array, as_unit, root, shape_of_array
from jaxscl.prox.axes import shape_and_axes
from jaxscl.prox.base import Penalty
from jaxscl.prox.operator import Operator
from jaxscl.prox.separable import split_infinite, weigh


class GroupLasso(Operator):
    """Σ strengths[g]·‖x[labels == g]‖ on a flat vector. A label may be unused."""

    labels: jax.Array
    strengths: jax.Array

    _takes_array_step = True
    _l1_goes = "before"  # shrinking a group keeps its signs, and so the subgradient of L1

    def _largest(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_max(values, self.labels, len(self.strengths))

    def _total(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, self.labels, len(self.strengths))

    def _spread(self, by_group: jax.Array) -> jax.Array:
        return jnp.asarray(by_group)[self.labels]

    def _scaled_norms(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A unit for each group, and its norm in that unit."""
        units = as_unit(self._largest(jnp.abs(jax.lax.stop_gradient(x))))
        return units, root(self._total((x / self._spread(units)) ** 2))

    def norms(self, x: jax.Array) -> jax.Array:
        units, norms = self._scaled_norms(x)
        return units * norms

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        units, norms = map(self._spread, self._scaled_norms(v))
        finite, strength = split_infinite(self._spread(self.strengths))
        # A group with no penalty has no kink, so its derivative passes at zero too.
        is_zero = ~finite | ((units * norms <= step * strength) & (strength > 0))
        cut = jnp.where(is_zero, 0, step * strength)
        return jnp.where(is_zero, 0, v - cut * (v / units / jnp.where(norms == 0, 1, norms)))

    def _value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(split_infinite(self.strengths)[1] * self.norms(x))

    def _contains(self, x: jax.Array) -> jax.Array:
        return ~jnp.any(self._spread(jnp.isinf(self.strengths)) & (x != 0))

    def _far_slope(self, side: jax.Array, far: float) -> jax.Array:
        return self._spread(self.strengths)

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self._spread(self._largest(diagonal))

    def _can_take(self) -> bool:
        return True

    def _take(self, coordinates: jax.Array) -> "GroupLasso":
        labels = self.labels[coordinates]
        if len(self.strengths) <= len(labels):
            return GroupLasso(labels, self.strengths)
        # Name each group after its first place here, so that no vector stays as long as before.
        places = jnp.arange(len(labels), dtype=labels.dtype)
        first = jax.ops.segment_min(places, labels, len(self.strengths))
        return GroupLasso(first[labels], self.strengths[labels])

    def _is_invalid(self) -> jax.Array:
        return ~jnp.all(self.strengths >= 0)


class AlongAxes(GroupLasso):
    """Groups that are slices of an array, and so need no scatter."""

    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()

    def _in_columns(self, values: jax.Array) -> jax.Array:
        """One for each group."""
        moved = jnp.moveaxis(values.reshape(self.shape), self.axes, range(len(self.axes)))
        return moved.reshape(-1, len(self.strengths))

    def _largest(self, values: jax.Array) -> jax.Array:
        return self._in_columns(values).max(axis=0)

    def _total(self, values: jax.Array) -> jax.Array:
        return self._in_columns(values).sum(axis=0)

    def _spread(self, by_group: jax.Array) -> jax.Array:
        kept = jnp.reshape(by_group, _kept(self.shape, self.axes))
        return jnp.broadcast_to(kept, self.shape).ravel()


def is_by_row(penalty: Penalty, shape: tuple[int, ...]) -> bool:
    """Whether it is a group lasso whose groups are the rows of a matrix of this shape."""
    is_sliced = isinstance(penalty, AlongAxes) and (penalty.shape, penalty.axes) == (shape, (1,))
    return is_sliced and len(shape) == 2


def on_rows(penalty: GroupLasso, rows: jax.Array, width: int) -> AlongAxes:
    """As `_take` for such a penalty and whole rows, which again need no scatter."""
    labels = jax.lax.iota(jnp.int32, len(rows) * width) // width
    return AlongAxes(labels, penalty.strengths[rows], (len(rows), width), (1,))


def _kept(shape: tuple[int, ...], axes: tuple[int, ...]) -> list[int]:
    return [1 if axis in axes else n for axis, n in enumerate(shape)]


class Groups(Penalty):
    """A group lasso that has not yet seen its variable."""

    strength: Numbers
    weights: Numbers
    labels: np.ndarray | None
    num_labels: int = static()
    axis: Axis = static()

    _l1_goes = GroupLasso._l1_goes

    def _fit(self, like: PyTree) -> GroupLasso:
        size, shape = size_of(like), shape_of_array(like)
        if self.labels is not None:
            if np.shape(self.labels) != (size,):
                meaning = "pass one label for each coordinate"
                require_shape("groups", self.labels, shape or (size,), meaning)
            labels = jnp.asarray(self.labels, jnp.int32).ravel()
            return GroupLasso(labels, self._strengths(self.num_labels))
        axes: tuple[int, ...]
        shape, axes = (size,), (0,)
        if self.axis is not None:
            shape, axes = shape_and_axes(self.axis, like, ", or pass `groups`")
        names = np.arange(math.prod(kept := _kept(shape, axes)), dtype=np.int32)
        labels = jnp.asarray(np.broadcast_to(names.reshape(kept), shape).ravel())
        return AlongAxes(labels, self._strengths(len(names)), shape, axes)

    def _is_of_modulus(self) -> bool:
        return True

    def _strengths(self, count: int) -> jax.Array:
        for name, value in (("strength", self.strength), ("weights", self.weights)):
            if np.ndim(value):
                require_shape(name, value, (count,), "pass one number for each group")
        return jnp.broadcast_to(weigh(self.strength, self.weights), (count,))


def group_lasso(
    strength: Data, groups: Data = None, axis: int | None = None, weights: Data = None
) -> Penalty:
    """The group lasso strength·Σ weights[g]·‖x_g‖₂, which sets whole groups to zero.

    `groups` gives each coordinate a label, such as a number or a string. Or `axis` is the axis
    over which norms are taken: with `axis=1`, each row of a matrix is a group. With neither, the
    whole variable is one group. `weights` follows the sorted labels and is 1 by default. A weight
    of 0 leaves its group free, and a weight of inf holds it at zero.

    >>> penalty = jaxscl.prox.group_lasso(2.5, groups=["a", "a", "b"])
    >>> print(penalty.prox(jnp.array([3.0, 4.0, 1.0])).round(3))
    [1.5 2.  0. ]
    """
    if groups is not None and axis is not None:
        raise ValueError("Both `groups` and `axis` say what the groups are. Pass only one.")
    strength = as_array("strength", strength)
    weights = as_array("weights", 1.0 if weights is None else weights)
    require_nonnegative("strength", strength)
    require_nonnegative("weights", weights)
    labels, count = (None, 0) if groups is None else _number(groups)
    if groups is not None and np.ndim(weights):
        require_shape("weights", weights, (count,), "pass one number for each group")
    return Groups(strength, weights, labels, count, axis)


def _number(groups: Data) -> tuple[np.ndarray, int]:
    """The labels as 0..G−1, and G."""
    if is_traced(groups):
        raise TypeError(
            "`groups` is traced, but the number of groups must be known. Pass a NumPy array, or "
            "build the penalty outside the transformation and pass it in."
        )
    require_unmasked("groups", groups)
    try:
        groups = np.asarray(groups)
        names, labels = np.unique(groups, return_inverse=True)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`groups` cannot be read as labels ({error}). Pass one label for each coordinate, "
            "such as [0, 0, 1], and not lists of indices."
        ) from None
    if names.dtype.kind == "f":
        require_finite("groups", names)
    return labels.reshape(groups.shape).astype(np.int32), len(names)
