"""A loss whose rows can be held out: a linear model, or a function that was read as one."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.linalg.trees import flat_dtype, register_variant
from jaxscl.losses.base import Fitted, Loss
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.structured import structure_of, with_structure
from jaxscl.structure.weighting import weighted


@register_variant
@dataclasses.dataclass(frozen=True)
class Rows:
    loss: Any

    @property
    def count(self) -> int:
        return len(self.loss.y)

    @property
    def targets(self) -> Any:
        return self.loss.y

    @property
    def has_classes(self) -> bool:
        return self.loss.family.has_classes

    @property
    def weights(self) -> Any:
        return self.loss.weights

    def to_train(self, weights: jax.Array) -> Loss:
        part = copy.copy(self.loss)
        part.weights = weights
        return part

    def to_test(self, weights: jax.Array) -> Callable[[Any], jax.Array]:
        return self.to_train(weights)


@register_variant
@dataclasses.dataclass(frozen=True)
class _ReadRows(Rows):
    """The first two arrays of its loss are the weights of the rows and of the term in x alone."""

    targets = weights = None
    has_classes = False

    @property
    def count(self) -> int:
        return len(self.loss.args[1][0])

    def _with(self, weights: jax.Array, of_direct: float) -> Loss:
        part, (hoisted, (_, _, *data), is_invalid) = copy.copy(self.loss), self.loss.args
        # They keep their mean, so that a strength means the same as on all rows.
        data = [weights / weights.mean(), jnp.asarray(of_direct, weights.dtype), *data]
        part.args = hoisted, data, is_invalid
        return part

    def to_train(self, weights: jax.Array) -> Loss:
        return self._with(weights, 1)

    def to_test(self, weights: jax.Array) -> Callable[[Any], jax.Array]:
        return self._with(weights, 0)


def rows_of(loss: Loss, like: Any) -> Rows:
    if isinstance(loss, LinearModel):
        return Rows(loss._fit(like))
    fitted: Any = loss._fit(like)
    matrix = structure_of(fitted).matrix if isinstance(fitted, Fitted) else None
    if matrix is None or not matrix.has_rows or matrix.has_other_products:
        raise TypeError(
            "`loss` must be a sum over the rows of one matrix, so that rows can be held out. "
            "`jaxscl.diagnostics.explain` says what was found in it. Put all rows into one "
            "matrix, or use `jaxscl.losses.linear_model`."
        )

    def fun(x: Any, of_rows: jax.Array, of_direct: jax.Array, *data: Any) -> jax.Array:
        return weighted(matrix, jax.tree.leaves(x), data, of_rows, of_direct)

    ones = (np.ones(shape, flat_dtype(like)) for shape in (matrix.num_rows, ()))
    result = Loss(fun, args=(*ones, *fitted.data), convex=loss.convex)._fit(like)
    result.M_f, result.args = fitted.M_f, (*result.args[:2], fitted.args[2])
    return _ReadRows(with_structure(result, like))
