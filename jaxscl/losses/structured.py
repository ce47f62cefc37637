"""A user's loss, together with the structure that was read from it."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxscl.linalg.meshes import has_explicit_axes, mesh_of
from jaxscl.linalg.trees import cast_floats, flat_dtype, size_of, unraveller
from jaxscl.losses.base import Fitted, Loss
from jaxscl.losses.matrix_oracle import MatrixOracle
from jaxscl.losses.oracle import Oracle
from jaxscl.losses.split_oracle import LinearMap, SplitOracle
from jaxscl.structure.layout import lay_out
from jaxscl.structure.matrix import Matrix
from jaxscl.structure.reading import Structure, read


class Structured(Fitted):
    """Its value and `_oracle` are still those of the function as it was written."""

    _leaves = (*Fitted._leaves, "design")

    def __init__(self, loss: Fitted, design: Any) -> None:
        self.fun, self.M_f, self.args, self.design = loss.fun, loss.M_f, loss.args, design

    @property
    def matrix(self) -> Matrix | None:
        return None if self.design is None else structure_of(self).matrix

    def _is_quadratic(self) -> bool:
        return structure_of(self).is_quadratic

    def _fast_oracle(self, like: Any, centres: Any) -> Oracle:
        structure, dtype = structure_of(self), flat_dtype(like)
        M_f = None if self.M_f is None else jnp.asarray(self.M_f, dtype)
        oracle: Oracle
        if matrix := self.matrix:
            design = cast_floats(self.design, dtype)
            oracle = MatrixOracle(matrix, design, self.data, M_f, like, centres)
        else:
            oracle = _mapped_oracle(structure, self.data, M_f, like)
        oracle.may_be_wrong = self.args[0].program.alters_derivatives
        return oracle


def structure_of(loss: Fitted, is_fresh: bool = False) -> Structure:
    hoisted, args, _ = loss.args
    reader = read.__wrapped__ if is_fresh else read
    return reader(hoisted.program, len(hoisted.captured), len(args))


def with_structure(loss: Loss, like: Any, *others: Any, keeps_order: bool = False) -> Loss:
    """A fitted loss with what can be read from it. Sharded data stay as the user placed them.

    If it `keeps_order` of the coordinates, a matrix counts as any other linear map.
    """
    if keeps_order and isinstance(loss, Structured):
        return Structured(loss, None)
    if (
        type(loss) is not Fitted
        or not loss.convex
        or has_explicit_axes()
        or mesh_of((loss, like, others))
    ):
        return loss
    structure = structure_of(loss)
    if structure.matrix and not keeps_order:
        return Structured(loss, lay_out(structure.matrix, loss.data, flat_dtype(like)))
    return Structured(loss, None) if structure.images or structure.is_quadratic else loss


def _mapped_oracle(structure: Structure, data: list[Any], M_f: Any, like: Any) -> SplitOracle:
    dtype, unravel, (image_of_leaves, h) = flat_dtype(like), unraveller(like), structure.split(data)

    def image(x: jax.Array) -> list[jax.Array]:
        return image_of_leaves(jax.tree.leaves(unravel(x)))

    def rest(z: list[jax.Array], x: jax.Array) -> jax.Array:
        return h(z, jax.tree.leaves(unravel(x))).astype(dtype)

    zeros = jnp.zeros(size_of(like), dtype)
    push = jax.linearize(image, zeros)[1]
    return SplitOracle(image, LinearMap(push, jax.linear_transpose(push, zeros)), rest, M_f, like)
