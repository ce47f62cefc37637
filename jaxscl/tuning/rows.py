"""A loss whose rows can be held out: a linear model, or a function that was read as one."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import PyTree
from jaxscl.backend.devices import by_device
from jaxscl.linalg.bisection import least_point
from jaxscl.linalg.trees import flat_dtype, register_variant
from jaxscl.losses.base import Fitted, Loss
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.structured import structure_of, with_structure
from jaxscl.losses.survival import CoxModel
from jaxscl.oracles.outer import off_zero
from jaxscl.structure.weighting import hidden_rows, weighted

Scores = tuple[jax.Array, jax.Array | None]  # of each point, and the least that any could have
Scorer = Callable[[jax.Array, jax.Array, PyTree], Scores]  # from a fold's two weights, and points


def at_each(fun: Callable[[PyTree], jax.Array], points: PyTree) -> jax.Array:
    """`fun` at each point of a path: one by one on a CPU, to stay in its cache."""
    in_turn = functools.partial(jax.lax.map, jax.jit(fun))
    return by_device(points, cpu=in_turn, accelerator=functools.partial(in_turn, batch_size=32))


@register_variant
@dataclasses.dataclass(frozen=True)
class Rows:
    loss: Any

    @property
    def count(self) -> int:
        return len(self.loss.y)

    @property
    def targets(self) -> jax.Array | None:
        return self.loss.y

    @property
    def has_classes(self) -> bool:
        return self.loss.family.has_classes

    @property
    def weights(self) -> jax.Array | None:
        return self.loss.weights

    def to_train(self, weights: jax.Array) -> Any:
        part = copy.copy(self.loss)
        part.weights = weights
        return part

    def scorer(self, like: PyTree) -> Scorer:
        def score(train: jax.Array, test: jax.Array, points: PyTree) -> Scores:
            held_out = self.to_train(test)
            return at_each(held_out, points), held_out.least_loss()

        return score


@register_variant
@dataclasses.dataclass(frozen=True)
class RiskRows(Rows):
    """Those of Cox's model, which say nothing but beside others at risk."""

    def scorer(self, like: PyTree) -> Scorer:
        def score(train: jax.Array, test: jax.Array, points: PyTree) -> Scores:
            # Verweij and van Houwelingen's score: the full likelihood, less the training one.
            others = jnp.where(self.to_train(test).says_nothing(), train, 0)
            whole, part = self.to_train(test + others), self.to_train(train)
            ratio = others.sum() / test.sum()
            scores = at_each(lambda x: (1 + ratio) * whole(x) - ratio * part(x), points)
            return scores, (1 + ratio) * whole.least_loss() - ratio * part.least_loss()

        return score


@register_variant
@dataclasses.dataclass(frozen=True)
class _ReadRows(Rows):
    """The first two arrays of its loss are the weights of the rows and of the term in x alone."""

    targets = weights = None
    has_classes = False

    @property
    def count(self) -> int:
        return len(self.loss.args[1][0])

    def _with(self, weights: jax.Array, of_direct: float) -> Fitted:
        part, (hoisted, (_, _, *data), is_invalid) = copy.copy(self.loss), self.loss.args
        part.args = hoisted, [weights, jnp.asarray(of_direct, weights.dtype), *data], is_invalid
        return part

    def to_train(self, weights: jax.Array) -> Loss:
        # They keep their mean, so that a strength means the same as on all rows.
        return self._with(weights / weights.mean(), 1)

    def _saturated(self, like: PyTree) -> tuple[Callable[[jax.Array], jax.Array], jax.Array] | None:
        """The least loss of weighted rows, and whether that of all rows is zero by a constant."""
        matrix, ones = structure_of(self.loss).matrix, jnp.ones(self.count, flat_dtype(like))
        if matrix is None or matrix.num_rows != self.count or not matrix.is_entrywise:
            return None
        zeros = [
            off_zero(jnp.zeros(value.shape, value.dtype)) for value in matrix.program.variables
        ]

        def h(z: jax.Array, of_rows: jax.Array, of_direct: float = 0) -> jax.Array:
            return matrix.rest(self._with(of_rows, of_direct).data)(z, zeros).astype(ones.dtype)

        blank = jnp.zeros((*matrix.outputs, self.count), ones.dtype)
        z, is_found = least_point(lambda z: h(z, ones), blank)
        constant, total = h(z, 0 * ones, 1), h(z, ones, 1)
        cancels = jnp.abs(total) < jnp.finfo(ones.dtype).eps ** 0.6 * jnp.abs(constant)
        return lambda weights: jnp.where(is_found, h(z, weights), 0), is_found & cancels

    def scorer(self, like: PyTree) -> Scorer:
        saturated = self._saturated(like)

        def score(train: jax.Array, test: jax.Array, points: PyTree) -> Scores:
            scores = at_each(self._with(test / test.mean(), 0), points)
            if saturated is None:
                return scores, None
            # NumPy works out `y @ y` before the loss is traced. Such a constant is known by making
            # the rows' least loss zero, and each row's share of it then follows.
            least, is_of_rows = saturated[0](test / test.mean()), saturated[1]
            return scores - jnp.where(is_of_rows, least, 0), jnp.where(is_of_rows, 0, least)

        return score


def rows_of(loss: Loss, like: PyTree) -> Rows:
    if isinstance(loss, LinearModel):
        return (RiskRows if isinstance(loss, CoxModel) else Rows)(loss._fit(like))
    fitted: Any = loss._fit(like)
    matrix = structure_of(fitted).matrix if isinstance(fitted, Fitted) else None
    if matrix is None or not matrix.has_rows or matrix.has_other_products:
        raise TypeError(
            "`loss` must be a sum over the rows of one matrix, so that rows can be held out. "
            "`jaxscl.diagnostics.explain` says what was found in it. Put all rows into one "
            "matrix, or use `jaxscl.losses.linear_model`."
        )
    if op := hidden_rows(matrix):
        raise TypeError(
            "`loss` has a term that may sum over rows apart from the product with its matrix, so "
            f"they cannot be held out: {op.describe()}. Python reads `y @ X @ w` as `(y @ X) @ w`, "
            "so write `y @ (X @ w)`. If the term is a penalty, pass it in `penalty`, or complete "
            "its square."
        )

    def fun(x: PyTree, of_rows: jax.Array, of_direct: jax.Array, *data: jax.Array) -> jax.Array:
        return weighted(matrix, jax.tree.leaves(x), data, of_rows, of_direct)

    ones = (np.ones(shape, flat_dtype(like)) for shape in (matrix.num_rows, ()))
    result = Loss(fun, args=(*ones, *fitted.data), convex=loss.convex)._fit(like)
    result.M_f, result.args = fitted.M_f, (*result.args[:2], fitted.args[2])
    return _ReadRows(with_structure(result, like))
