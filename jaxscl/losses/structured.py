"""A user's loss, together with the structure that was read from it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree
from jaxscl.backend.batching import any_member
from jaxscl.backend.meshes import has_explicit_axes, mesh_of
from jaxscl.data.design import Design
from jaxscl.linalg.trees import cast_floats, flat_dtype, size_of, unraveller
from jaxscl.losses.base import Fitted, Loss
from jaxscl.losses.linear import LinearModel
from jaxscl.oracles.coordinates import Centring, Coordinates, centred
from jaxscl.oracles.oracle import Oracle
from jaxscl.oracles.outer import Autodiff, off_zero
from jaxscl.oracles.predictor import LinearMap, Predictor
from jaxscl.structure.layout import lay_out
from jaxscl.structure.matrix import Direct, Matrix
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

    def _read_oracle(self, like: PyTree, centres: Flag) -> Oracle:
        """The oracle for what was read. `centres`, which may be traced, is as for `_oracle`."""
        plain = self._oracle(like, False, False)
        parts = self._of_matrix(self.matrix, like, centres) if self.matrix else self._of_map(like)
        oracle = dataclasses.replace(plain, **parts)
        return dataclasses.replace(
            oracle, as_written=lambda x: plain.value(oracle.coordinates.to_user(x))
        )

    def _of_map(self, like: PyTree) -> dict[str, Any]:
        structure, dtype, unravel = structure_of(self), flat_dtype(like), unraveller(like)
        image_of_leaves, rest = structure.split(self.data)

        def image(x: jax.Array) -> list[jax.Array]:
            return image_of_leaves(jax.tree.leaves(unravel(x)))

        def h(z: list[jax.Array], x: jax.Array) -> jax.Array:
            return rest(z, jax.tree.leaves(unravel(x))).astype(dtype)

        return {
            "h": Autodiff(h, Direct.GENERAL if structure.has_direct_term else Direct.NONE),
            "predictor": LinearMap.of(image, jnp.zeros(size_of(like), dtype)),
            "affine": image,
        }

    def _of_matrix(self, matrix: Matrix, like: PyTree, centres: Flag) -> dict[str, Any]:
        dtype, unravel = flat_dtype(like), unraveller(like)
        rest = matrix.rest(self.data)
        coordinates, scales = Coordinates(matrix.order), matrix.scales(self.data, dtype)

        def h(z: jax.Array, x: jax.Array) -> jax.Array:
            return rest(z, jax.tree.leaves(unravel(coordinates.unordered(x)))).astype(dtype)

        design = cast_floats(self.design, dtype)
        predictor = Predictor(
            design, matrix.outputs, matrix.has_intercept, matrix.num_others, scales
        )
        if centres is not False and matrix.can_centre:
            if scales is not None:
                centres &= (predictor.split(scales)[1] != 0).all()
            predictor, mean = centred(
                predictor, _shares(h, predictor, jnp.zeros(len(matrix.order), dtype)), centres
            )
            coordinates = Coordinates(matrix.order, Centring(predictor, mean))
        outer = Autodiff(h, matrix.direct, matrix.has_rows, matrix.is_entrywise)
        return {"h": outer, "predictor": predictor, "coordinates": coordinates}


def _shares(
    h: Callable[[jax.Array, jax.Array], jax.Array], predictor: Predictor, zeros: jax.Array
) -> jax.Array:
    """Equal weights on the rows that count. One that the loss masks out has no slope."""
    z = off_zero(jnp.zeros_like(predictor(zeros)))  # sharded as the rows are
    slopes = jax.grad(h)(z, zeros).reshape(-1, z.shape[-1])
    counts = any_member((slopes != 0).any(axis=0) | (slopes == 0).all()).astype(z.dtype)
    return counts / counts.sum()


def structure_of(loss: Fitted, is_fresh: bool = False) -> Structure:
    hoisted, args, _ = loss.args
    reader = read.__wrapped__ if is_fresh else read
    return reader(hoisted.program, len(hoisted.captured), len(args))


def with_structure(
    loss: Loss, like: PyTree, *others: PyTree, keeps_order: bool = False, needs_columns: bool = True
) -> Loss:
    """A fitted loss with what can be read from it. Sharded data stay as the user placed them.

    If it `keeps_order` of the coordinates, a matrix counts as any other linear map. A method
    that only takes products never `needs_columns`.
    """
    if keeps_order and isinstance(loss, Structured):
        return Structured(loss, None)
    if type(loss) is not Fitted or not loss.convex:
        return loss
    structure = structure_of(loss)
    can_be_sharded = structure.matrix and structure.matrix.is_one_array and not keeps_order
    if not can_be_sharded and (has_explicit_axes() or mesh_of((loss, like, others))):
        return loss
    if structure.matrix and not keeps_order:
        return Structured(
            loss, lay_out(structure.matrix, loss.data, flat_dtype(like), needs_columns)
        )
    return Structured(loss, None) if structure.images or structure.is_quadratic else loss


def matrix_of(loss: Loss) -> Matrix | None:
    return loss.matrix if isinstance(loss, Structured) else None


def design_in(loss: Loss) -> Design | None:
    return loss.design if isinstance(loss, LinearModel | Structured) else None


def dense_size(loss: Loss, penalty: PyTree) -> int:
    """The entries of the loss's data, or 0 if they are sparse or sharded, and so make no matrix."""
    design = design_in(loss)
    if mesh_of((loss, penalty)) is not None or (design is not None and not design.is_dense):
        return 0
    return size_of(loss.args) if design is None else math.prod(design.shape)
