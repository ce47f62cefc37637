"""A data matrix, as much of it as a linear model needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import is_visible
from jaxscl.linalg.diagonal import fixed_signs
from jaxscl.linalg.rounding import require_sharp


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
    def dtype(self) -> Any:
        return self.shift.dtype

    @property
    def is_dense(self) -> bool:
        return False

    def times(self, coef: jax.Array) -> jax.Array:
        """X·coef."""
        return design_product(self, coef)

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        """Xᵀ·rows."""
        return self._transposed_times(rows) + jnp.tensordot(rows.sum(axis=-1), self.shift, 0)

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        """The diagonal of Xᵀ·diag(weights)·X."""
        raise NotImplementedError

    def squared_column_norms(self) -> jax.Array:
        return self.squares + self.shift * (2 * self.sums + self.shape[0] * self.shift)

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

    def require_no_cancelling_shifts(self, name: str, remedy: str) -> None:
        """Raises if one column's constant can cancel another's, whose rounding hides the rest."""
        if not is_visible(self.shift):
            return
        size = np.abs(np.asarray(self.shift))
        if np.count_nonzero(size) > 1:
            span = 4 * np.sqrt(np.asarray(self.squares) / self.shape[0])
            if np.count_nonzero(size > 256 * span) > 1:
                require_sharp(name, np.spacing(size) / 2, span, self.dtype, remedy)

    def take(self, features: jax.Array, count: jax.Array) -> "Design":
        """The columns `features`. All but the first `count` come back as zero."""
        raise NotImplementedError

    def gathered(self) -> "Design":
        """The same matrix, laid out for many products."""
        return self

    def has_cheap_gram(self, size: int) -> bool:
        """Whether `gram` on this many columns beats the dozen products that it would save."""
        raise NotImplementedError

    def gram(self, weights: jax.Array) -> jax.Array:
        """Roughly [X 1]ᵀ·diag(weights)·[X 1]. The step rule needs no more than that of a metric.

        It is formed in float32 from S, whose columns have no large means to cancel. Many rows are
        first folded into fewer with random signs (a count sketch), which unlike sampling misses
        no rare feature.
        """
        num_rows, size = self.shape
        total = jnp.maximum(weights.sum(), jnp.finfo(self.dtype).tiny)
        units = jnp.sqrt(jnp.where(self.squares > 0, self.squares / num_rows, 1))
        roots = jnp.sqrt(jnp.maximum(weights, 0) / total)
        if sketch_length(num_rows, size) < num_rows:
            roots = roots * fixed_signs(1, roots)[0]
        sketch = self._sketch(roots, 1 / units)
        gram = jnp.inner(sketch, sketch).astype(self.dtype)
        gram += 1e-6 * jnp.diag(jnp.diag(gram))  # which outweighs its rounding errors
        units, shift = jnp.append(units, 1), jnp.append(self.shift, 0)
        gram = total * gram * jnp.outer(units, units)
        gram += jnp.outer(shift, gram[-1])
        return gram + jnp.outer(gram[:, -1], shift)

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
    return design._times(coef) + (coef @ design.shift)[..., None]


def sketch_length(num_rows: int, size: int) -> int:
    """The rows to fold into. The Gram matrix is then off by about √(size / length)."""
    num_folds = min(max(num_rows // max(2048, 32 * size), 1), 32)
    return -(-num_rows // num_folds)


def fold(piece: Callable[[int, int], jax.Array], num_rows: int, length: int) -> jax.Array:
    """The sum of `piece(start, stop)` over consecutive ranges of rows, each padded to `length`."""
    pieces = [piece(start, min(start + length, num_rows)) for start in range(0, num_rows, length)]
    padding = [(0, 0)] * (pieces[-1].ndim - 1) + [(0, length - pieces[-1].shape[-1])]
    return sum(pieces[:-1], jnp.pad(pieces[-1], padding))
