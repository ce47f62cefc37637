"""A data matrix, as much of it as a linear model needs."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Count, Scalar
from jaxscl.backend.batching import batch_sum
from jaxscl.backend.devices import is_visible
from jaxscl.backend.meshes import mesh_of
from jaxscl.backend.precision import inner, rough_precision
from jaxscl.backend.sums import anywhere
from jaxscl.data.rounding import require_sharp
from jaxscl.linalg.diagonal import fixed_signs


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """The N × p matrix X = S + 1·shiftᵀ, of which a subclass stores S by column.

    Changing `shift` centres the columns without touching S, so a sparse S stays sparse. Products
    take one vector, or several along a leading axis.
    """

    shift: jax.Array
    sums: jax.Array  # of each column of S
    squares: jax.Array  # and of its squares

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        return self.shift.dtype

    @property
    def is_dense(self) -> bool:
        return False

    def times(self, coef: jax.Array) -> jax.Array:
        """X·coef."""
        return design_product(self, coef)

    def level(self, coef: jax.Array) -> jax.Array:
        """What the shift adds to every row of X·coef."""
        return inner(coef, self.shift)[..., None]

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        """Xᵀ·rows."""
        return self._transposed_times(rows) + jnp.tensordot(rows.sum(axis=-1), self.shift, 0)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        """The diagonal of Xᵀ·diag(weights)·X."""
        raise NotImplementedError

    def with_shifted_zeros(self, stored: jax.Array, weights: jax.Array) -> jax.Array:
        """`weighted_squares`, from the sums of `square_beyond_shift` over the stored entries."""
        shifted = jnp.tensordot(weights.sum(axis=-1), self.shift**2, 0)
        return jnp.maximum(stored + shifted, 4 * jnp.finfo(self.dtype).eps * shifted)

    def squared_column_norms(self) -> jax.Array:
        return self.squares + self.shift * (2 * self.sums + self.shape[0] * self.shift)

    def written_out(self) -> jax.Array:
        """Xᵀ as an array."""
        return self.times(jnp.eye(self.shape[1], dtype=self.dtype))

    def squared_row_norms(self) -> jax.Array:
        raise NotImplementedError

    def norm(self) -> jax.Array:
        """The spectral norm, or a bound on it."""
        raise NotImplementedError

    def centred(self, weights: jax.Array | None) -> tuple[Self, jax.Array]:
        """X − 1·meanᵀ, and that mean. `weights` sum to one."""
        stored_mean = self.sums / self.shape[0]
        # Subtracting the mean from a constant column of S would leave only rounding errors.
        varies = self.sums * stored_mean < self.squares * (1 - 100 * jnp.finfo(self.dtype).eps)
        if weights is not None:
            stored_mean = self._transposed_times(weights)
        shift = jax.lax.stop_gradient(jnp.where(varies, -stored_mean, 0))
        return dataclasses.replace(self, shift=shift), self.shift - shift

    def stored(self) -> list[jax.Array]:
        """Arrays that are in a batch if and only if S is."""
        return [self.sums]

    def pool(self, values: jax.Array) -> jax.Array:
        """The sum over the members of a batch that share S."""
        return batch_sum(values, self.stored())

    def _at_mean_shift(self, share: jax.Array) -> Self:
        total = self.pool(jnp.where(share > 0, share * jnp.append(self.shift, 1), 0))
        return dataclasses.replace(self, shift=total[:-1] / jnp.where(total[-1] > 0, total[-1], 1))

    def has_dominant_mean(self, shares: jax.Array | None) -> jax.Array:
        """Whether a column is nearly constant, over rows with weights that sum to one."""
        if shares is None:
            mean = self.sums / self.shape[0]
            variance, mean = self.squares / self.shape[0] - mean**2, mean + self.shift
        else:
            design, shares = jax.lax.stop_gradient((self, shares))
            mean = design.transposed_times(shares)
            variance = design.weighted_squares(shares) - mean**2
        return anywhere(mean**2 > 100 * variance)

    def require_no_cancelling_shifts(self, name: str, remedy: str) -> None:
        """Raises if one column's constant can cancel another's, whose rounding hides the rest."""
        if not is_visible(self.shift):
            return
        size = np.abs(np.asarray(self.shift))
        if np.count_nonzero(size) > 1:
            span = 4 * np.sqrt(np.asarray(self.squares) / self.shape[0])
            if np.count_nonzero(size > 256 * span) > 1:
                require_sharp(name, np.spacing(size) / 2, span, self.dtype, remedy)

    def take(self, features: jax.Array, count: Count) -> "Design":
        """A dense copy of the columns `features`. All but the first `count` come back as zero."""
        raise NotImplementedError

    def statistics_of(
        self, features: jax.Array, count: Count
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        is_used = jax.lax.iota(jnp.uint32, len(features)) < count

        def of(field: jax.Array) -> jax.Array:
            return jnp.where(is_used, field.at[features].get(mode="promise_in_bounds"), 0)

        return of(self.shift), of(self.sums), of(self.squares)

    def sketch_length(self) -> int:
        """The rows that `gram` folds into. It is then off by about √(columns / length)."""
        num_rows, size = self.shape
        num_folds = min(max(num_rows // max(2048, 32 * size), 1), 32)
        return num_rows if mesh_of(self) else -(-num_rows // num_folds)  # sharded rows stay put

    def has_cheap_gram(self, size: int) -> bool:
        """Whether `gram` on this many columns beats the dozen products that it would save."""
        raise NotImplementedError

    def gram(self, weights: jax.Array, total: Scalar) -> jax.Array:
        """Roughly [X 1]ᵀ·diag(weights)·[X 1]. The step rule needs no more than that of a metric.

        It is formed in float32 from S, whose columns have no large means to cancel. Many rows are
        first folded into fewer with random signs (a count sketch), which unlike sampling misses
        no rare feature. `total` is about the sum of the weights.
        """
        num_rows, size = self.shape
        total = jnp.where(total > 0, total, 1)
        units = jnp.sqrt(jnp.where(self.squares > 0, self.squares / num_rows, 1))
        roots = jnp.sqrt(jnp.maximum(weights, 0) / total)
        if self.sketch_length() < num_rows:
            roots = roots * fixed_signs(1, roots)[0]
        gram = self._sketched_gram(roots, 1 / units).astype(self.dtype)
        units, shift = jnp.append(units, 1), jnp.append(self.shift, 0)
        ridge = 1 + 1e-6 * jnp.eye(size + 1, dtype=self.dtype)  # outweighs its rounding errors
        by_ones = units * (ridge * gram)[-1]
        shifted = jnp.outer(shift, by_ones) + jnp.outer(by_ones + by_ones[-1] * shift, shift)
        return total * (ridge * gram * jnp.outer(units, units) + shifted)

    def pooled_gram(self, weights: jax.Array, share: jax.Array) -> jax.Array:
        """One rough `gram`, whose weights sum to one, for the members of a batch that share S.

        Each counts by its `share`. The mean is of square roots, so that one member's few steep
        rows cannot dominate it. Each may have centred S in its own way.
        """
        total, tiny = weights.sum(axis=-1), float(np.finfo(np.float32).tiny)
        share = jnp.where((total > 0) & jnp.isfinite(total), share, 0)
        weights = self.pool(jnp.where(share > 0, share * jnp.sqrt(weights / total), 0)) ** 2
        with rough_precision():
            return self._at_mean_shift(share).gram(
                weights / jnp.maximum(weights.sum(axis=-1), tiny), 1.0
            )

    def _sketched_gram(self, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
        sketch = self._sketch(by_row, by_column)
        return inner(sketch, sketch)

    def _sketch(self, by_row: jax.Array, by_column: jax.Array) -> jax.Array:
        """[S 1]ᵀ in float32, with its rows and columns scaled, folded to `sketch_length`."""
        raise NotImplementedError

    def _times(self, coef: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _transposed_times(self, rows: jax.Array) -> jax.Array:
        raise NotImplementedError


@jax.jit
def design_product(design: Design, coef: jax.Array) -> jax.Array:
    """A call of its own, by which the reading of a loss knows a built-in one inside it."""
    return design._times(coef) + design.level(coef)


def square_beyond_shift(value: jax.Array, shift: jax.Array) -> jax.Array:
    return value * (value + 2 * shift)  # (value + shift)² − shift²


def each(product: Callable[[jax.Array], jax.Array], vectors: jax.Array) -> jax.Array:
    if vectors.ndim == 1:
        return product(vectors)
    return jax.vmap(product, in_axes=1)(vectors.T)  # so that each index moves a contiguous row


def fold(piece: Callable[[int, int], jax.Array], num_rows: int, length: int) -> jax.Array:
    """The sum of `piece(start, stop)` over consecutive ranges of rows, each padded to `length`."""
    pieces = [piece(start, min(start + length, num_rows)) for start in range(0, num_rows, length)]
    padding = [(0, 0)] * (pieces[-1].ndim - 1) + [(0, length - pieces[-1].shape[-1])]
    return sum(pieces[:-1], jnp.pad(pieces[-1], padding))


def padded(array: jax.Array, block: int) -> jax.Array:
    """With zeros, so that its last axis is a multiple of `block`."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % block)])
