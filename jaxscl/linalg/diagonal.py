"""The diagonal of a positive semidefinite matrix, from a few products with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Product
from jaxscl.linalg.meshes import while_loop

_EXACT_UP_TO = 64  # coordinates, for which the first estimate takes one product each
_FIRST_PROBES, _LATER_PROBES = 16, 3
_MAX_ROUNDS = 12


class Diagonal(NamedTuple):
    entries: jax.Array  # zero where the matrix has a zero row
    is_indefinite: jax.Array  # whether a direction of negative curvature was seen
    num_products: jax.Array


def estimate_diagonal(product: Product, like: jax.Array, previous: jax.Array | None) -> Diagonal:
    """Finds D such that the rows of D^-½ H D^-½ have equal norms, and its trace is its size.

    Row norms are estimated by random signs, after Bradley and Murray. Unlike Hutchinson's
    estimate of the diagonal itself, this is positive, and one huge row does not drown the others.
    """
    size = like.size
    if size <= (_EXACT_UP_TO if previous is None else 2 * _LATER_PROBES):
        matrix = jax.vmap(product)(jnp.eye(size, dtype=like.dtype))
        entries = jnp.diag(matrix)
        root = jnp.sqrt(jnp.where(entries > 0, entries, 1))
        indefinite = _is_indefinite(matrix / jnp.outer(root, root))
        return Diagonal(jnp.maximum(entries, 0), indefinite, jnp.int32(size))

    count = _FIRST_PROBES if previous is None else _LATER_PROBES
    # Changes that the probes' noise could explain are not made, so well-scaled data keeps D = cI.
    slack = 0.3 if previous is None else 1.0
    signs = fixed_signs(count, like)

    def improve(carry: tuple[Diagonal, jax.Array]) -> tuple[Diagonal, jax.Array]:
        (entries, indefinite, num_products), _ = carry
        entries = jnp.where(entries > 0, entries, 1)
        root = jnp.sqrt(entries)
        images = jax.vmap(product)(signs / root[None]) / root[None]
        largest = jnp.max(jnp.abs(images))
        norms = jnp.sqrt(jnp.mean((images / jnp.where(largest > 0, largest, 1)) ** 2, axis=0))
        alive = norms > 0
        logs = jnp.log(jnp.where(alive, norms, 1))
        logs = jnp.where(
            alive, logs - logs.sum() / jnp.maximum(alive.sum(), 1).astype(like.dtype), 0
        )
        change = logs - jnp.clip(logs, -slack, slack)
        trace = jnp.mean(signs * images) * size / jnp.maximum(alive.sum(), 1).astype(like.dtype)
        # While rows still differ widely the trace is that of the largest, and says little.
        level = jnp.abs(trace) / jnp.mean(jnp.exp(change))
        entries = jnp.where(alive, entries * jnp.exp(change) * level, 0)
        indefinite |= _is_indefinite(signs @ images.T)
        return Diagonal(entries, indefinite, num_products + count), jnp.max(jnp.abs(change))

    def is_unsettled(carry: tuple[Diagonal, jax.Array]) -> jax.Array:
        estimate, change = carry
        return (change > 3 * slack * slack + 0.2) & (estimate.num_products < _MAX_ROUNDS * count)

    entries = jnp.ones_like(like) if previous is None else previous
    start = Diagonal(entries, jnp.array(False), jnp.int32(0)), jnp.array(jnp.inf, like.dtype)
    return while_loop(is_unsettled, improve, start)[0]


def fixed_signs(count: int, like: jax.Array) -> jax.Array:
    """Fixed pseudo-random signs. A hash compiles and runs far faster than `jax.random`."""
    bits = jnp.arange(1, count * like.size + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return jnp.where(bits >> 31 == 0, 1, -1).astype(like.dtype).reshape(count, like.size)


def _is_indefinite(matrix: jax.Array) -> jax.Array:
    margin = jnp.finfo(matrix.dtype).eps ** 0.4 * jnp.abs(matrix).max() * len(matrix) ** 0.5
    factor = jnp.linalg.cholesky(matrix + margin * jnp.eye(len(matrix), dtype=matrix.dtype))
    return (margin > 0) & jnp.isfinite(margin) & jnp.isnan(factor[-1, -1])
