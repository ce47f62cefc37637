"""The loss of one row of a linear model, for one response or for several."""

import dataclasses
from typing import ClassVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxscl._types import Array, Flag, Scalar
from jaxscl.linalg.trees import register_variant, static


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Family:
    """The loss of a row as a function of its predictor z. A pytree of its own parameters."""

    targets: ClassVar[str] = "finite"  # what `in_range` asks, in words
    remedy: ClassVar[str] = ""
    has_classes: ClassVar[bool] = False
    is_proven: ClassVar[bool] = (
        True  # whether `constant` and autodiff are right about it everywhere
    )
    is_quadratic: ClassVar[bool] = False
    is_of_residual: ClassVar[bool] = False  # whether the loss depends on z − y alone
    takes_responses: ClassVar[bool] = False  # whether y may have a column for each of several
    has_dispersion: ClassVar[bool] = False  # whether its variance has a factor to be estimated

    def __init_subclass__(cls) -> None:
        register_variant(dataclasses.dataclass(frozen=True)(cls))

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one row's predictor."""
        return ()

    def constant(self) -> Scalar | None:
        """M, such that |φ'''| ≤ M ‖u‖ φ'' along z + tu within a row, or None."""
        return 1.0

    def is_invalid(self) -> Flag:
        """Whether the family's own parameters are out of range."""
        return False

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """The loss of each row. Rows run along the last axis of z."""
        raise NotImplementedError

    def curvature(self, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """Each row's Hessian in z as (h, q), which stands for diag(h) − hqᵀ."""
        slopes = jax.grad(lambda z: self.losses(z, y).sum())
        return jax.jvp(slopes, (z,), (jnp.ones_like(z),))[1], None

    def chords(self, z: jax.Array, y: jax.Array) -> jax.Array | None:
        """For a loss that grows linearly: about slope / residual, the weight in IRLS."""
        return None

    def rate(self, u: jax.Array) -> jax.Array | None:
        """For each row an r with |φ'''| ≤ r φ'' along z + tu."""
        return None if (constant := self.constant()) is None else jnp.abs(u) * constant

    def is_tame(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """Where the loss and its derivatives are far from overflow."""
        return jnp.abs(z) < float(jnp.finfo(z.dtype).max) ** 0.25

    def least(self, y: jax.Array) -> jax.Array | None:
        """Each row's least loss, above which lies half its deviance. None stands for zeros."""
        return None

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        """A start for the intercept: near the best one while the coefficients are zero."""
        return jnp.zeros(self.outputs, y.dtype)

    def conjugate(self, slopes: jax.Array, y: jax.Array) -> jax.Array:
        """For each row the most of slope·z − loss(z), found by bisection on the derivative."""

        def halve(level: jax.Array, angle: jax.Array) -> jax.Array:
            found = jax.grad(lambda z: self.losses(z, y).sum())(jnp.sinh(angle))
            return angle + jnp.where(found < slopes, 16, -16) * 0.5 ** level.astype(angle.dtype)

        z = jnp.sinh(jax.lax.fori_loop(jnp.int32(0), jnp.int32(60), halve, jnp.zeros_like(slopes)))
        return slopes * z - self.losses(z, y)

    def expected_targets(self, z: jax.Array, y: jax.Array) -> jax.Array:
        """Those at which the curvature is its mean under the model."""
        return y

    def pearson(self, z: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
        """The weighted sum of slope² over the expected curvature, which gives the dispersion."""
        slopes = jax.grad(lambda z: self.losses(z, y).sum())(z)
        bends = self.curvature(z, self.expected_targets(z, y))[0]
        if self.is_of_residual:  # Huber's estimate
            bends = weights @ bends / weights.sum()
        return weights @ (slopes * slopes / jnp.where(weights > 0, bends, 1))

    def pin_intercept(self, intercept: jax.Array) -> jax.Array:
        """The one to report, if several intercepts give the same loss."""
        return intercept

    def in_range(self, y: Array) -> Array:
        """Which targets are allowed. It must work on NumPy and on JAX arrays."""
        return y == y


class Responses(Family):
    """The sum of a family's losses over the columns of y, each of which has its own predictor."""

    single: Family
    count: int = static()

    is_proven = property(lambda self: self.single.is_proven)  # type: ignore[assignment]
    is_quadratic = property(lambda self: self.single.is_quadratic)  # type: ignore[assignment]
    is_of_residual = property(lambda self: self.single.is_of_residual)  # type: ignore[assignment]

    @property
    def outputs(self) -> tuple[int, ...]:
        return (self.count,)

    def constant(self) -> Scalar | None:
        return self.single.constant()

    def is_invalid(self) -> Flag:
        return self.single.is_invalid()

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jax.vmap(self.single.losses)(z, y.T).sum(axis=0)

    def chords(self, z: jax.Array, y: jax.Array) -> jax.Array | None:
        return self.single.chords(z, y.T)

    def rate(self, u: jax.Array) -> jax.Array | None:
        return self.single.rate(jnp.abs(u).max(axis=0))

    def is_tame(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jax.vmap(self.single.is_tame)(z, y.T)

    def least(self, y: jax.Array) -> jax.Array | None:
        least = jax.vmap(self.single.least)(y.T)
        return None if least is None else least.sum(axis=0)

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        return jax.vmap(self.single.first_intercept, (1, None))(y, weights)

    def conjugate(self, slopes: jax.Array, y: jax.Array) -> jax.Array:
        return jax.vmap(self.single.conjugate)(slopes, y.T).sum(axis=0)

    def in_range(self, y: Array) -> Array:
        return self.single.in_range(y)
