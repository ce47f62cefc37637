"""SLOPE, the sorted L1 norm."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxscl._types import Data, Numbers, PyTree
from jaxscl.backend.devices import by_device, is_traced
from jaxscl.data.checks import require, require_finite, require_nonnegative, require_shape
from jaxscl.linalg.trees import size_of
from jaxscl.prox._shared import as_array, is_bad_size, run_means
from jaxscl.prox.base import Penalty
from jaxscl.prox.taut_string import jumps_by_cutting

_Run = tuple[jax.Array, jax.Array]  # its sum and its start
_Stack = tuple[jax.Array, jax.Array, jax.Array, jax.Array, _Run, _Run]


class Slope(Penalty):
    strengths: Numbers

    def _fit(self, like: PyTree) -> "Slope":
        require_shape("strengths", self.strengths, (size_of(like),), "pass one for each coordinate")
        return self

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        signs, order = jnp.where(v < 0, -1, jnp.ones_like(v)), _by_size(v)
        shrunk = (signs * v)[order] - step * self.strengths
        is_first = by_device(stop_gradient(shrunk), cpu=_pool, accelerator=_pool_in_rounds)
        sizes = run_means(shrunk, is_first)
        # With no penalty there is no kink, so the derivative passes at zero too.
        is_zero = (sizes < 0) | ((sizes == 0) & (self.strengths > 0))
        x = signs * jnp.zeros_like(v).at[order].set(sizes, unique_indices=True)
        return jnp.where(jnp.zeros_like(is_zero).at[order].set(is_zero), 0, x)

    def _value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.strengths * (x * jnp.sign(x))[_by_size(x)])

    def _is_invalid(self) -> jax.Array:
        return is_bad_size(self.strengths) | jnp.any(jnp.diff(self.strengths) > 0)


def _by_size(x: jax.Array) -> jax.Array:
    return jnp.argsort(-jnp.abs(stop_gradient(x)))


def _pool_in_rounds(y: jax.Array) -> jax.Array:
    return jnp.pad(jumps_by_cutting(y, 0, jnp.inf) != 0, (1, 0), constant_values=True)


@jax.jit
def _pool(y: jax.Array) -> jax.Array:
    """Where the runs of y's best non-increasing fit begin, by pooling adjacent violators.

    Each turn pushes a run on a stack or pools it with the one below, so 2p turns are enough.
    """
    size = len(y)

    def turn(_: object, state: _Stack) -> _Stack:
        sums, starts, depth, end, (total, start), (total_below, start_below) = state
        sums, starts = sums.at[depth].set(total), starts.at[depth].set(start)
        mean = total / (end - start).astype(y.dtype)
        mean_below = total_below / jnp.maximum(start - start_below, 1).astype(y.dtype)
        pools = (depth > 0) & (mean_below < mean)
        pushes = ~pools & (end < size)
        total = jnp.where(pools, total + total_below, jnp.where(pushes, y[end], total))
        start = jnp.where(pools, start_below, jnp.where(pushes, end, start))
        depth += pushes.astype(jnp.int32) - pools.astype(jnp.int32)
        # Reading after the write, for the next turn, lets XLA update the stack in place.
        below = sums[depth - 1], starts[depth - 1]
        return sums, starts, depth, end + pushes.astype(jnp.int32), (total, start), below

    zero = jnp.int32(0)
    first = (y[0], zero)
    state = (jnp.zeros_like(y), jnp.zeros(size, jnp.int32), zero, zero + 1, first, first)
    _, starts, depth, *_ = jax.lax.fori_loop(0, 2 * size, turn, state)
    starts = jnp.where(jnp.arange(size, dtype=jnp.int32) <= depth, starts, 0)
    return jnp.zeros(size, bool).at[starts].set(True)


def slope(strengths: Data) -> Penalty:
    """SLOPE: Σ strengths[i]·|x|₍ᵢ₎, where |x|₍₀₎ ≥ |x|₍₁₎ ≥ … are the sorted sizes.

    `strengths` has one entry for each coordinate and does not rise.

    >>> print(jaxscl.prox.slope([2.0, 1.0, 1.0]).prox(jnp.array([4.0, -4.0, 0.5])))
    [ 2.5 -2.5  0. ]
    """
    strengths = as_array("strengths", strengths)
    if np.ndim(strengths) != 1:
        raise ValueError(
            f"`strengths` has shape {np.shape(strengths)}, but it must be a vector with one "
            "strength for each coordinate. For one common strength, use `jaxscl.prox.l1`."
        )
    require_nonnegative("strengths", strengths)
    require_finite("strengths", strengths)
    if not is_traced(strengths):
        remedy = "That rises above the entry before it: sort them from largest to smallest."
        require(
            "strengths",
            strengths,
            lambda s: np.diff(s, prepend=np.inf) <= 0,
            "non-increasing",
            remedy,
        )
    return Slope(strengths)
