"""The outer function h(z, x) of a loss, and its derivatives by autodiff."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxscl._types import PyTree
from jaxscl.backend.jaxprs import closure_converted
from jaxscl.backend.meshes import is_in_shard_map, varying
from jaxscl.linalg.diagonal import scattered
from jaxscl.oracles.hessian import Curvature
from jaxscl.structure.matrix import Direct


class Expansion(NamedTuple):
    """h to second order."""

    value: jax.Array
    slopes: Any  # the gradient in z
    direct: jax.Array | None  # and in x, if h reads x itself
    curvature: Curvature


class Outer:
    """The interface. A built-in loss answers from its family, and any other by `Autodiff`."""

    def __call__(self, z: Any, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def expand(self, z: Any, x: jax.Array) -> Expansion:
        raise NotImplementedError

    def rate(self, image: Any) -> jax.Array | None:
        """For each row an r with |φ'''| ≤ r φ'' along z + t·image, if one is known."""
        return None


def resolution(dtype: DTypeLike) -> float:
    """The size below which a coordinate is as good as zero. Its inverse square is still finite.

    In float64 it stays within the range of float32, which is all that a TPU has.
    """
    return max(float(jnp.finfo(dtype).eps) ** 2.5, 2e-38)


def off_zero(x: jax.Array, is_uneven: bool = False) -> jax.Array:
    """x, with its zeros moved by next to nothing. If that `is_uneven`, so are their differences.

    At exactly zero, autodiff is wrong about a smooth function that is spelled with `abs` and
    `max`, and 0 · log 0 is NaN.
    """
    if jnp.iscomplexobj(x):
        return x
    least = resolution(x.dtype)
    move: Any = scattered(x, least, least) if is_uneven else x.dtype.type(least)
    return x + jnp.where(jnp.abs(x) < least, jnp.where(x < 0, -move, move), 0.0)


def _on_any_direction(bend: Callable[..., PyTree], x: jax.Array, *changes: PyTree) -> PyTree:
    return bend(*varying(changes, x))


@dataclasses.dataclass(frozen=True, eq=False)
class Autodiff(Outer):
    """Any function h(z, x), with what is known of its form."""

    h: Callable[..., jax.Array]
    direct: Direct = Direct.GENERAL
    has_rows: bool = False  # whether it has a term for each row of z
    is_entrywise: bool = False  # and even for each entry

    def __call__(self, z: Any, x: jax.Array) -> jax.Array:
        return self.h(z, x)

    def expand(self, z: Any, x: jax.Array) -> Expansion:
        def gradients(z: Any, read: jax.Array | None) -> tuple[PyTree, jax.Array]:
            both = jax.value_and_grad(
                lambda z, read: self.h(z, x if read is None else read), (0, 1)
            )
            return both(z, read)[::-1]

        z = jax.tree.map(lambda a: off_zero(a, not self.is_entrywise), z)
        read = None if self.direct is Direct.NONE else off_zero(x, self.direct is Direct.GENERAL)
        (slopes, direct), bend, value = jax.linearize(gradients, z, read, has_aux=True)
        if jax.__version_info__ < (0, 12):  # it hides a zero tangent, which would leak from `jit`
            bend = Partial(*closure_converted(bend, z, read))
        if is_in_shard_map():
            bend = Partial(_on_any_direction, bend, x)
        weights = ridge = None
        if self.has_rows:  # a diagonal Hessian is its own product with ones
            weights, ridge = bend(*jax.tree.map(jnp.ones_like, (z, read)))
        is_diagonal = self.is_entrywise and self.direct is not Direct.GENERAL
        curvature = Curvature(
            bend=None if is_diagonal else bend,
            weights=weights if self.is_entrywise else None,
            ridge=ridge if self.direct is Direct.SEPARABLE else None,
            has_rows=self.has_rows,
            direct=self.direct,
        )
        return Expansion(value, slopes, direct, curvature)
