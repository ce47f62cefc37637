"""A penalty on the moduli of a complex variable."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import PyTree
from jaxscl.backend.ranges import extreme
from jaxscl.linalg.complex import has_pairs, is_pair, real_parts
from jaxscl.linalg.trees import size_of, static
from jaxscl.prox._shared import as_unit, root
from jaxscl.prox.operator import Operator


@dataclasses.dataclass(frozen=True)
class Moduli:
    """The flat x holds each leaf in turn, a complex one as its real and then imaginary parts."""

    leaves: tuple[tuple[int, int], ...]  # the number of parts of each, and its size

    @classmethod
    def of(cls, like: PyTree) -> "Moduli":
        leaves = jax.tree.leaves(like, is_leaf=is_pair)
        return cls(tuple((1 + is_pair(a), size_of(real_parts(a))) for a in leaves))

    def __call__(self, x: jax.Array) -> jax.Array:
        units = as_unit(self.largest(jnp.abs(x)))
        leaves = self._split((x / self.spread(units)) ** 2)
        return units * root(jnp.concatenate([sum(parts[1:], parts[0]) for parts in leaves]))

    def largest(self, flat: jax.Array) -> jax.Array:
        """The larger of each entry's parts."""
        return jnp.concatenate([jnp.maximum(parts[0], parts[-1]) for parts in self._split(flat)])

    def spread(self, by_entry: jax.Array) -> jax.Array:
        """Each entry's number, for each of its parts."""
        pieces = jnp.split(by_entry, np.cumsum([size for _, size in self.leaves])[:-1])
        pairs = zip(pieces, self.leaves, strict=True)
        return jnp.concatenate([piece for piece, (count, _) in pairs for _ in range(count)])

    def _split(self, flat: jax.Array) -> list[jax.Array]:
        pieces = jnp.split(flat, np.cumsum([math.prod(shape) for shape in self.leaves])[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, self.leaves, strict=True)]


class OfModulus(Operator):
    """g(|x|) for a complex x. Its prox keeps each phase."""

    inner: Operator
    moduli: Moduli = static()

    _takes_array_step = True

    @classmethod
    def fitted(cls, penalty: Operator, like: PyTree) -> "OfModulus":
        if not (inner := penalty._fit(real_parts(like)))._is_exact:
            raise TypeError(
                "This sum of penalties has no exact prox, so it cannot take a complex variable. "
                "Keep one `group_lasso` or ball, with `l1` and one strength of `ridge` beside it."
            )
        return cls(inner, Moduli.of(like))

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        # Just off zero, the ratio is also the derivative there, which for a ridge is not zero.
        moduli = jnp.maximum(self.moduli(v), extreme(v.dtype, 0.45))
        step = self.moduli.largest(step) if self.inner._takes_array_step else step[0]
        return v * self.moduli.spread(self.inner._prox(moduli, step) / moduli)

    def _value(self, x: jax.Array) -> jax.Array | None:
        return self.inner._value(self.moduli(x))

    def _contains(self, x: jax.Array) -> jax.Array:
        return self.inner._contains(self.moduli(x))

    def _constrains(self) -> bool:
        return self.inner._constrains()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self.moduli.spread(self.inner._tie(self.moduli.largest(diagonal)))

    def _is_invalid(self) -> jax.Array:
        return self.inner._is_invalid()


def fit(penalty: Operator, like: PyTree) -> Operator:
    """`penalty` for a variable that may be complex."""
    if not has_pairs(like):
        return penalty._fit(like)
    if (own := penalty._fit_complex(like)) is not None:
        return own
    if penalty._is_of_modulus():
        return OfModulus.fitted(penalty, like)
    raise TypeError(
        "This penalty cannot take a complex variable. `l1`, `ridge`, `elastic_net`, "
        "`group_lasso`, `l1_ball`, `l2_ball` and `nuclear` act on its modulus, also through "
        "`compose(W, orthogonal=True)`. For any other, make the real and the imaginary part "
        "two leaves of `x0`, and give each its penalty."
    )
