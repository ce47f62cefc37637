"""The operations that multiply a constant matrix by coefficients taken from x."""

import dataclasses
import functools
import math
from typing import Any, TypeVar

import jax
import numpy as np

from jaxscl.structure import primitives
from jaxscl.structure.owners import NOBODY
from jaxscl.structure.program import Op, Program, Value
from jaxscl.structure.selections import Selection, are_distinct

Axes = tuple[int, ...]
A = TypeVar("A", jax.Array, np.ndarray)


@dataclasses.dataclass(frozen=True, eq=False)
class Product:
    """An N × p matrix times p × K coefficients. Each of N, p and K may span several axes."""

    op: Op
    matrix: tuple[Value, ...]  # one dense array, or the arrays of a sparse matrix or a design
    matrix_axes: tuple[Axes, Axes]  # those of its rows, and of its features
    coef: Value
    coef_axes: tuple[Axes, Axes]  # those of its features, and of its outputs
    output_axes: Axes  # of the result. Its others are the rows.
    selection: Selection

    @property
    def result(self) -> Value:
        return self.op.outputs[0]

    @property
    def is_dense(self) -> bool:
        return len(self.matrix) == 1

    @property
    def num_rows(self) -> int:
        return math.prod(self.result.shape[a] for a in _others(self.result, self.output_axes))

    def as_grid(self, coef: Any) -> Any:
        """An array like the coefficients, as features by outputs."""
        features, outputs = self.coef_axes
        repeats = _others(self.coef, (*features, *outputs))
        size = math.prod(self.coef.shape[axis] for axis in features)
        return coef.transpose(*repeats, *features, *outputs)[(0,) * len(repeats)].reshape(size, -1)

    def as_result(self, z: A) -> A:
        """An array of outputs by rows, as the program holds it."""
        axes = (*self.output_axes, *_others(self.result, self.output_axes))
        return z.reshape([self.result.shape[a] for a in axes]).transpose(np.argsort(axes).tolist())

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        return self.as_grid(np.broadcast_to(self.selection.coordinates, self.coef.shape))

    @property
    def has_feature(self) -> np.ndarray:
        """Whether each feature has coefficients in x. Those of the others are constants."""
        return (self._grid != NOBODY).any(axis=1)

    @property
    def has_output(self) -> np.ndarray:
        """The same for each output. A reference class has none."""
        return (self._grid != NOBODY).any(axis=0)

    @functools.cached_property
    def coordinates(self) -> np.ndarray:
        return self._grid[self.has_feature][:, self.has_output]


def _others(value: Value, axes: Axes) -> Axes:
    return tuple(axis for axis in range(len(value.shape)) if axis not in axes)


def find_products(program: Program, selections: dict[Value, Selection]) -> dict[Value, Product]:
    widest = max(value.dtype.itemsize for value in program.variables)
    found = {}
    for op in program.ops:
        result = op.outputs[0]
        # Where the user computes in a wider type than x has, z would lose their digits.
        if result.degree != 1 or result.dtype.kind != "f" or result.dtype.itemsize > widest:
            continue
        source = program.producers.get(op.inputs[0]) if op.name == "reduce_sum" else op
        if source and (selection := selections.get(source.varying[0])) and result.size:
            product = _as_product(op, source, selection)
            if product and product.coef.size and _is_plain(product):
                found[result] = product
    return found


def _is_plain(product: Product) -> bool:
    """Whether its coefficients are a full grid of different coordinates."""
    ids = product.coordinates
    is_grid = ids.size > 0 and (ids != NOBODY).all() and are_distinct(ids)
    # X(w − w₀) is not taken for Xw − Xw₀, whose terms may cancel.
    is_exact = not product.selection.is_shifted and not product.selection.is_uneven
    can_be_cut = product.is_dense or product.has_feature.all()
    return bool(is_grid and is_exact and can_be_cut and product.num_rows > 1)


def _as_product(op: Op, source: Op, selection: Selection) -> Product | None:
    coef, rank = source.varying[0], len(op.outputs[0].shape)
    matrix = tuple(value for value in source.inputs if not value.degree)
    if op.name == "reduce_sum":
        return _summed_multiple(op, matrix[0], coef, selection) if source.name == "mul" else None
    if op.name == primitives.DESIGN_PRODUCT:
        outputs = tuple(range(rank - 1))
        return Product(op, matrix, ((0,), (1,)), coef, ((rank - 1,), outputs), outputs, selection)
    if op.name != "dot_general" and not _has_sparse_matrix(op):
        return None
    summed, batch = op.params["dimension_numbers"]
    is_first = op.inputs[0] is coef
    features, own = map(tuple, summed[::-1] if is_first else summed)
    if batch[0] or not features:
        return None
    outputs = _others(coef, own)
    rows = tuple(a for a in range(rank - len(outputs) + len(features)) if a not in features)
    output_axes = tuple(range(len(outputs)) if is_first else range(len(rows), rank))
    return Product(op, matrix, (rows, features), coef, (own, outputs), output_axes, selection)


def _has_sparse_matrix(op: Op) -> bool:
    """Whether it multiplies by a BCOO or a BCSR with two sparse axes, and no others."""
    return (
        op.name in primitives.SPARSE_PRODUCTS
        and len(op.params["lhs_spinfo"].shape) == 2
        and len(op.inputs[0].shape) == 1
    )


def _summed_multiple(op: Op, matrix: Value, coef: Value, selection: Selection) -> Product | None:
    """`(X * w).sum(axis)`. X is the same along the outputs, and w along the rows."""
    features = tuple(op.params["axes"])
    if len(matrix.shape) != len(coef.shape) or any(
        matrix.shape[axis] != coef.shape[axis] for axis in features
    ):
        return None
    kept = _others(matrix, features)
    outputs = tuple(axis for axis in kept if matrix.shape[axis] == 1)
    rows = tuple(axis for axis in kept if axis not in outputs)
    if any(selection.coordinates.shape[axis] > 1 for axis in rows):
        return None
    output_axes = tuple(map(kept.index, outputs))
    return Product(
        op, (matrix,), (rows, features), coef, (features, outputs), output_axes, selection
    )
