"""The questions that a solver asks of a loss, answered by autodiff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxscl.linalg.cg import Product
from jaxscl.linalg.diagonal import Diagonal, estimate_diagonal, scattered
from jaxscl.linalg.loops import totals
from jaxscl.linalg.meshes import is_in_shard_map, varying
from jaxscl.linalg.trees import ravel, unraveller


def as_matrix(hessian: Product, like: jax.Array) -> jax.Array:
    """The Hessian itself, a few rows at a time so that the loss's intermediates stay small."""
    identity = jnp.eye(like.size, dtype=like.dtype)
    if like.size <= 128:
        return jax.vmap(hessian)(identity)
    num_blocks = -(-like.size // 128)
    blocks = jnp.pad(identity, ((0, -like.size % num_blocks), (0, 0)))
    rows = jax.lax.map(jax.vmap(hessian), blocks.reshape(num_blocks, -1, like.size))
    return rows.reshape(-1, like.size)[: like.size]


def resolution(dtype: Any) -> float:
    """The size below which a coordinate is as good as zero. Its inverse square is still finite."""
    return float(jnp.finfo(dtype).eps) ** 2.5


def off_zero(x: jax.Array, factors: Any = 1) -> jax.Array:
    """x, with its zeros moved by next to nothing.

    At exactly zero, autodiff is wrong about a smooth function that is spelled with `abs` and
    `max`, and 0 · log 0 is NaN.
    """
    return x + jnp.where(x < 0, -1, 1) * resolution(x.dtype) * factors


def slopes_and_value(fun: Callable[..., Any], argnums: Any = 0) -> Callable[..., Any]:
    """For `linearize`, whose product then holds nothing that only the value depends on."""
    return lambda *inputs: jax.value_and_grad(fun, argnums)(*inputs)[::-1]


def _on_any_direction(hessian: Product, x: jax.Array, d: jax.Array) -> jax.Array:
    return hessian(varying(d, x))


class Point(NamedTuple):
    """The loss at x. `cache` holds what a loss keeps from step to step, such as Ax."""

    x: jax.Array
    value: jax.Array
    grad: jax.Array
    cache: Any = None


class Line(NamedTuple):
    """The loss along x + αd. Where it is passed as `known`, a field may be None."""

    curvature: Any  # λ² = dᵀ∇²f(x)d
    reach: Any = None  # r, with |φ'''| ≤ r φ''; zero if no M_f was declared
    cache: Any = None


class Oracle:
    """A loss as a function of one flat vector. A subclass that knows more answers faster."""

    may_be_wrong = False  # whether the gradient is the user's own work, and not JAX's
    is_proven = False  # whether M_f is known to be right, so that curvature holds over a distance
    is_convex = True
    is_quadratic = False  # whether a step's outcome is known before it is taken
    may_be_collinear: Any = True  # whether a few directions may hold nearly all of the curvature

    def __init__(
        self, fun: Callable[[jax.Array], jax.Array], M_f: jax.Array | None, like: Any
    ) -> None:
        self.value, self.M_f, self.like = fun, M_f, like
        self.has_constant = M_f is not None

    def flatten(self, x: Any) -> jax.Array:
        return ravel(x)

    def unflatten(self, flat: jax.Array) -> Any:
        return unraveller(self.like)(flat)

    def sag(self, x: jax.Array) -> jax.Array | None:
        """None for a convex problem. Otherwise a diagonal, zero or less, that the Hessian lacks."""
        return None

    def at(self, x: jax.Array) -> tuple[Point, Product]:
        """The loss at x, and the product with its Hessian there. Both can be differentiated."""
        beside = off_zero(x, scattered(x))  # unequally, so that their differences are not zero
        grad, hessian, value = jax.linearize(slopes_and_value(self.value), beside, has_aux=True)
        if is_in_shard_map():
            hessian = Partial(_on_any_direction, hessian, x)
        return Point(x, value, grad), hessian

    def start(self, x0: jax.Array, feasible: jax.Array) -> tuple[Point, Product, Line]:
        """The loss at one of these, and the line from there to `feasible`.

        Here it is at x0, which a sweep shares, so that the curvature is measured once for all.
        """
        zero = jnp.zeros((), x0.dtype)
        return *self.at(x0), Line(zero, zero)

    def moved(
        self, point: Point, line: Line, step_size: jax.Array, x: jax.Array
    ) -> tuple[Point, Product]:
        """As `at`, for an x that lies `step_size` along `line`."""
        return self.at(x)

    def revisit(self, point: Point, is_stale: jax.Array) -> tuple[Point, Product]:
        """As `at`, for a point whose other fields still hold unless it `is_stale`."""
        return self.at(point.x)

    def along(
        self, point: Point, hessian: Product, d: jax.Array, known: Line | None = None
    ) -> Line:
        """The line through `point` along d, of which the caller may have `known` a part."""
        curvature, length = totals(d * (hessian(d) if known is None else d), d * d)
        reach = jnp.zeros_like(point.value) if self.M_f is None else self.M_f * jnp.sqrt(length)
        return Line(curvature if known is None else known.curvature, reach)

    def diagonal(self, point: Point, hessian: Product, previous: jax.Array | None) -> Diagonal:
        """The Hessian's diagonal, roughly. `previous` is the one from an earlier point."""
        return estimate_diagonal(hessian, point.x, previous, self.is_convex)
