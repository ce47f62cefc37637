"""The runs of a piecewise constant prox, in rounds of whole-vector operations for an accelerator.

The prox is x = v + diff(u), where each u lies between its bounds and meets one at every jump of x.
Within a run, the u that overshoots most is sure to meet its bound. So each round cuts every run
there, and as in quickhull the number of rounds is usually about the logarithm of that of the runs.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxscl.backend.meshes import varying
from jaxscl.prox._shared import run_means


def jumps_by_cutting(v: jax.Array, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
    """For each difference of x: 1 if its u is at `upper`, −1 if at `lower`, and 0 within a run."""
    edges, eps = jnp.arange(len(v) - 1, dtype=jnp.int32), jnp.finfo(v.dtype).eps

    def cut(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        jumps = state[0]
        held = jnp.pad(jnp.where(jumps > 0, upper, jnp.where(jumps < 0, lower, 0)), 1)
        pulled, is_first = v + jnp.diff(held), jnp.pad(jumps != 0, (1, 0))
        first = jax.lax.cummax(jnp.where(is_first[:-1], edges, 0))
        sums = jnp.cumulative_sum(run_means(pulled, is_first) - pulled, include_initial=True)
        u = sums[1:-1] - sums[first]
        noise = 8 * eps * (jnp.abs(u) + jnp.abs(v[:-1]))
        excess = jnp.where(jumps == 0, jnp.maximum(u - upper, lower - u) - noise, 0)
        is_most = (excess > 0) & (excess == jnp.zeros_like(u).at[first].max(excess)[first])
        is_cut = jnp.full_like(edges, len(v)).at[first].min(jnp.where(is_most, edges, len(v)))
        is_cut = is_cut[first] == edges
        return jnp.where(is_cut, jnp.where(u > upper, 1, -jnp.ones_like(u)), jumps), is_cut.any()

    start = jnp.zeros_like(v[1:]), jnp.array(len(v) > 1)
    return jax.lax.while_loop(lambda state: state[1], cut, varying(start, v))[0]
