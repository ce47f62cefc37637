"""The group lasso."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from jaxscl._checks import (
    is_traced,
    require_finite,
    require_nonnegative,
    require_shape,
    require_unmasked,
)
from jaxscl.linalg.trees import size_of, static
from jaxscl.prox._shared import as_array, as_unit, root, shape_of_array
from jaxscl.prox.base import Penalty
from jaxscl.prox.separable import split_infinite, weigh


class GroupLasso(Penalty):
    """Σ strengths[g]·‖x[labels == g]‖ on a flat vector. A label may be unused."""

    labels: jax.Array
    strengths: jax.Array

    _takes_array_step = True
    _l1_goes = "before"  # shrinking a group keeps its signs, and so the subgradient of L1

    def _largest(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_max(values, self.labels, len(self.strengths))

    def _scaled_norms(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A unit for each group, and its norm in that unit."""
        units = as_unit(self._largest(jnp.abs(jax.lax.stop_gradient(x))))
        squares = (x / units[self.labels]) ** 2
        return units, root(jax.ops.segment_sum(squares, self.labels, len(self.strengths)))

    def norms(self, x: jax.Array) -> jax.Array:
        units, norms = self._scaled_norms(x)
        return units * norms

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        units, norms = (a[self.labels] for a in self._scaled_norms(v))
        finite, strength = split_infinite(jnp.asarray(self.strengths)[self.labels])
        # A group with no penalty has no kink, so its derivative passes at zero too.
        is_zero = ~finite | ((units * norms <= step * strength) & (strength > 0))
        cut = jnp.where(is_zero, 0, step * strength)
        return jnp.where(is_zero, 0, v - cut * (v / units / jnp.where(norms == 0, 1, norms)))

    def _value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(split_infinite(self.strengths)[1] * self.norms(x))

    def _contains(self, x: jax.Array) -> jax.Array:
        return ~jnp.any(jnp.isinf(self.strengths)[self.labels] & (x != 0))

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self._largest(diagonal)[self.labels]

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


class Groups(Penalty):
    """A group lasso that has not yet seen its variable."""

    strength: Any
    weights: Any
    labels: Any
    num_labels: int = static()
    axis: Any = static()

    _l1_goes = GroupLasso._l1_goes

    def _fit(self, like: Any) -> GroupLasso:
        labels, count = self._label(like)
        for name, value in (("strength", self.strength), ("weights", self.weights)):
            if np.ndim(value):
                require_shape(name, value, (count,), "pass one number for each group")
        strengths = jnp.broadcast_to(weigh(self.strength, self.weights), (count,))
        return GroupLasso(jnp.asarray(labels, jnp.int32).ravel(), strengths)

    def _label(self, like: Any) -> tuple[Any, int]:
        size, shape = size_of(like), shape_of_array(like)
        if self.labels is not None:
            if np.shape(self.labels) != (size,):
                meaning = "pass one label for each coordinate"
                require_shape("groups", self.labels, shape or (size,), meaning)
            return self.labels, self.num_labels
        if self.axis is None:
            return np.zeros(size, np.int32), 1
        try:
            axes = normalize_axis_tuple(self.axis, len(shape or ()))
        except (TypeError, ValueError):
            raise ValueError(
                f"`axis` is {self.axis!r}, but the variable has shape "
                f"{jax.tree.map(np.shape, like)}. Name an axis of one array, or pass `groups`."
            ) from None
        kept = [1 if axis in axes else n for axis, n in enumerate(shape or ())]
        count = int(np.prod(kept))
        return np.broadcast_to(np.arange(count).reshape(kept), shape or ()), count


def group_lasso(
    strength: Any, groups: Any = None, axis: int | None = None, weights: Any = None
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


def _number(groups: Any) -> tuple[np.ndarray, int]:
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
