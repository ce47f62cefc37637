"""Linear maps between flat vectors: the D of a penalty g(Dx)."""

import dataclasses
import functools
import math
from typing import dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxscl._types import Scalar
from jaxscl.backend.precision import matmul
from jaxscl.capture.tracing import Hoisted
from jaxscl.data.design import Design
from jaxscl.linalg.diagonal import estimate_diagonal, fixed_signs, scattered
from jaxscl.linalg.spans import Spans
from jaxscl.linalg.trees import register_variant, static

_POWER_STEPS, _MARGIN = 20, 1.1  # for a norm, which that many steps leave a little too low


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
@dataclasses.dataclass(frozen=True, eq=False)
class Map:
    """x ↦ Dx. It may add a constant, which all other methods leave out."""

    num_rows: int = dataclasses.field(metadata={"static": True})
    num_columns: int = dataclasses.field(metadata={"static": True})

    def __init_subclass__(cls) -> None:
        register_variant(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def __call__(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def times(self, d: jax.Array) -> jax.Array:
        return jax.jvp(self.__call__, (jnp.zeros_like(d),), (d,))[1]

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return jax.vjp(self.__call__, jnp.zeros(self.num_columns, rows.dtype))[1](rows)[0]

    def constant(self, zeros: jax.Array) -> Scalar:
        return 0.0

    def columns(self, dtype: DTypeLike) -> jax.Array:
        """Dᵀ, written out."""
        if self.num_rows < self.num_columns / 2:
            return jax.vmap(self.transposed_times, out_axes=1)(jnp.eye(self.num_rows, dtype=dtype))
        return jax.vmap(self.times)(jnp.eye(self.num_columns, dtype=dtype))

    def stiffness(self, steps: jax.Array) -> jax.Array:
        """A positive diagonal that bounds D·diag(steps)·Dᵀ."""
        unit, ones = steps.max(), jnp.ones(self.num_rows, steps.dtype)

        def product(rows: jax.Array) -> jax.Array:
            return self.times(steps / unit * self.transposed_times(rows))

        entries = estimate_diagonal(product, ones, True, True).entries
        entries = jnp.where(entries > 0, entries, jnp.where(entries.max() > 0, entries.max(), 1))
        roots = jax.lax.rsqrt(entries)

        def amplify(_: int, vector: jax.Array) -> jax.Array:
            length = jnp.linalg.norm(vector)
            return roots * product(roots * vector / jnp.where(length > 0, length, 1))

        first = fixed_signs(1, ones)[0] * scattered(ones)
        norm = jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, amplify, first))
        return unit * entries * jnp.maximum(_MARGIN * norm, 1)

    def rounding(self, sizes: jax.Array) -> jax.Array:
        """About the rounding error of each row, where the coordinates have these sizes."""
        probes = fixed_signs(2, sizes) * (scattered(sizes) * sizes)[None]
        return jnp.finfo(sizes.dtype).eps * jnp.abs(jax.vmap(self.times)(probes)).sum(axis=0)


class Identity(Map):
    def __call__(self, x: jax.Array) -> jax.Array:
        return x

    def stiffness(self, steps: jax.Array) -> jax.Array:
        return steps


class MatrixMap(Map):
    """The matrix times x, or times each column of an x that has a row for each of its columns."""

    design: Design
    spans: Spans | None = static(default=None)

    def columns(self, dtype: DTypeLike) -> jax.Array:
        if self.num_columns == self.design.shape[1]:
            return self.design.written_out()
        return Map.columns(self, dtype)

    def __call__(self, x: jax.Array) -> jax.Array:
        if len(x) == self.design.shape[1]:
            return self.design.times(x)
        return self.design.times(x.reshape(self.design.shape[1], -1).T).T.ravel()

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        if len(rows) == self.design.shape[0]:
            return self.design.transposed_times(rows)
        return self.design.transposed_times(rows.reshape(self.design.shape[0], -1).T).T.ravel()


class FunctionMap(Map):
    function: Hoisted

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.function(x)

    def constant(self, zeros: jax.Array) -> Scalar:
        return self(zeros)


class ArrayMap(Map):
    array: jax.Array  # the matrix, or its only row

    def __call__(self, x: jax.Array) -> jax.Array:
        return matmul(x, self.columns(x.dtype))

    def columns(self, dtype: DTypeLike) -> jax.Array:
        return jnp.reshape(self.array, (self.num_rows, self.num_columns)).T


class Totals(Map):
    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        return x.reshape(self.shape).sum(self.axes).ravel()


class Chain(Map):
    first: Map
    second: Map

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.second(self.first(x))

    def constant(self, zeros: jax.Array) -> Scalar:
        return self(zeros)

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return self.first.transposed_times(self.second.transposed_times(rows))


class Differences(Map):
    """Each point's step to the next along each axis, one axis after another. The last is zero."""

    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()

    @classmethod
    def along(cls, shape: tuple[int, ...], axes: tuple[int, ...]) -> "Differences":
        return cls(len(axes) * math.prod(shape), math.prod(shape), shape, axes)

    def _padded(self, array: jax.Array, axis: int, before: int, after: int) -> jax.Array:
        widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(array.ndim)]
        return jax.lax.pad(array, jnp.zeros((), array.dtype), widths)

    def __call__(self, x: jax.Array) -> jax.Array:
        steps = (self._padded(jnp.diff(x.reshape(self.shape), axis=a), a, 0, 1) for a in self.axes)
        return jnp.stack(list(steps)).ravel()

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        def gathered(steps: jax.Array, axis: int) -> jax.Array:
            steps = jax.lax.slice_in_dim(steps, 0, -1, axis=axis)
            return self._padded(steps, axis, 1, 0) - self._padded(steps, axis, 0, 1)

        return functools.reduce(
            jnp.add, map(gathered, rows.reshape(-1, *self.shape), self.axes)
        ).ravel()

    def means(self, x: jax.Array, weights: jax.Array) -> jax.Array:
        """The nearest point that has no differences, under these weights."""
        total, weight = (
            a.reshape(self.shape).sum(self.axes, keepdims=True) for a in (weights * x, weights)
        )
        return jnp.broadcast_to(total / weight, self.shape).ravel()

    def stiffness(self, steps: jax.Array) -> jax.Array:
        """By Gershgorin's theorem, since a point is in two differences for each axis."""
        steps = 2 * len(self.axes) * steps.reshape(self.shape)
        return jnp.stack([steps + self._padded(steps, a, -1, 1) for a in self.axes]).ravel()
