"""The diagonal of a positive semidefinite matrix, from a few products with it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.linalg.cg import Product
from jaxscl.linalg.loops import maxima, survey, totals, while_loop

_EXACT_UP_TO = 64  # coordinates, for which the first estimate takes one product each
_FIRST_PROBES, _LATER_PROBES = 16, 3
_LONG = 4096  # coordinates, beyond which the first probes could cost more than the solve
_MAX_ROUNDS = 12
INDEFINITE_POWER = 0.4  # of eps: negative curvature counts if it stands clear of half the digits
_DEFINITE_POWER = 0.6
_SETTLED = 0.47  # the rounds end once no entry changes by more than exp of this


class Diagonal(NamedTuple):
    entries: jax.Array  # zero where the matrix has a zero row
    is_indefinite: jax.Array  # whether a direction of negative curvature was seen
    num_products: Any
    changes: Any = None  # if it is an estimate: the log of the factor by which each entry moved


def estimate_diagonal(
    product: Product, like: jax.Array, previous: jax.Array | None, is_semidefinite: bool = True
) -> Diagonal:
    """The diagonal, or a stand-in for it. `previous` is that of a like matrix.

    The diagonal of an indefinite matrix says little, so there it is the size of each row.
    """
    size, eps = like.size, jnp.finfo(like.dtype).eps
    if is_semidefinite and size <= (_EXACT_UP_TO if previous is None else _FIRST_PROBES):
        identity = jnp.eye(size, dtype=like.dtype)
        matrix = jax.vmap(product)(identity)
        entries = jnp.sum(matrix * identity, axis=0)
        if previous is None:
            root = jnp.sqrt(jnp.where(entries > 0, entries, 1))
            indefinite = _is_indefinite(matrix / jnp.outer(root, root))
        else:
            indefinite = jnp.any(entries < -(eps**INDEFINITE_POWER) * previous)
        return Diagonal(jnp.maximum(entries, 0), indefinite, jnp.int32(size))
    if is_semidefinite and previous is not None:
        return _improve(product, previous, _LATER_PROBES, 1.0, True)

    count = _FIRST_PROBES if size <= _LONG else _FIRST_PROBES // 2

    def advance(old: Diagonal) -> Diagonal:
        new = _improve(
            product, jnp.where(old.entries > 0, old.entries, 1), count, 0.3, is_semidefinite
        )
        return new._replace(
            is_indefinite=old.is_indefinite | new.is_indefinite,
            num_products=old.num_products + new.num_products,
        )

    def goes_on(old: Diagonal) -> jax.Array:
        is_settled = maxima(jnp.abs(old.changes))[0] < _SETTLED
        return ~is_settled & (old.num_products < _MAX_ROUNDS * count)

    ones = jnp.ones_like(like)
    first = ones if previous is None else previous
    return while_loop(goes_on, advance, Diagonal(first, jnp.array(False), jnp.int32(0), ones))


def _improve(
    product: Product, entries: jax.Array, count: int, slack: float, is_semidefinite: bool
) -> Diagonal:
    """A step towards the D for which the rows of D^-½ H D^-½ have equal norms, and trace its size.

    Row norms are estimated by random signs, after Bradley and Murray. Unlike Hutchinson's
    estimate of the diagonal itself, this is positive, and one huge row does not drown the others.
    Changes up to exp(`slack`), which the probes' noise could explain, are not made, so that
    well-scaled data keeps D = cI.
    """
    signs, inverse_root = fixed_signs(count, entries), jax.lax.rsqrt(entries)[None]
    images = jax.vmap(product)(signs * inverse_root) * inverse_root
    norms, traces = totals(jnp.abs(images), signs * images)
    alive = norms > 0
    logs = jnp.log(jnp.where(alive, norms, 1))
    num_alive, total, trace, mass = totals(
        alive.astype(logs.dtype), logs, traces / count, norms / count
    )
    logs = jnp.where(alive, logs - total / jnp.maximum(num_alive, 1), 0)
    change = jnp.where(_is_noise(logs, count), 0, logs - jnp.clip(logs, -slack, slack))
    factors = jnp.where(alive, jnp.exp(change), 0)
    # While rows still differ widely the trace is that of the largest, and says little.
    (weight,) = totals(factors)
    indefinite = trace < -(jnp.finfo(entries.dtype).eps ** INDEFINITE_POWER) * mass
    if not is_semidefinite:  # its trace may cancel
        trace, indefinite = mass, jnp.array(False)
    elif count > _LATER_PROBES:
        indefinite = _is_indefinite(signs @ images.T)
    entries = entries * factors * (jnp.abs(trace) / jnp.where(weight > 0, weight, 1))
    return Diagonal(entries, indefinite, jnp.int32(count), change)


def _is_noise(logs: jax.Array, count: int) -> jax.Array:
    """Whether equal rows would give logs with this spread and these extremes, in `count` probes."""
    spread, highest, lowest = survey([logs**2], [logs, -logs])
    variance, rarity = (math.pi / 2 - 1) / count, math.log(len(logs)) + 3
    reach = math.sqrt(2 * variance * rarity)
    is_within = (highest < math.log1p(1.5 * reach)) & (
        lowest < max(reach, rarity / count) + reach / 2
    )
    return is_within & (spread < 1.5 * variance * len(logs))


def scattered(like: jax.Array) -> jax.Array:
    """Fixed pseudo-random numbers from 1 to 2."""
    return 1 + (_hashes(like.size) >> 8).astype(jnp.int32).astype(like.dtype) * 2.0**-24


def fixed_signs(count: int, like: jax.Array) -> jax.Array:
    """Fixed pseudo-random signs."""
    one = jnp.ones((), like.dtype)
    return jnp.where(_hashes(count * like.size) >> 31 == 0, one, -one).reshape(count, like.size)


def _hashes(count: int) -> jax.Array:
    """A hash compiles and runs far faster than `jax.random`."""
    bits = jax.lax.iota(jnp.uint32, count) + 1
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits


def is_definite(matrix: jax.Array) -> jax.Array:
    """Whether its least eigenvalue stands well clear of rounding errors, on a unit diagonal."""
    margin = jnp.finfo(matrix.dtype).eps ** _DEFINITE_POWER
    return _has_factor(matrix - margin * jnp.diag(jnp.diag(matrix)))


def _is_indefinite(matrix: jax.Array) -> jax.Array:
    margin = (
        jnp.finfo(matrix.dtype).eps ** INDEFINITE_POWER * jnp.abs(matrix).max() * len(matrix) ** 0.5
    )
    raised = matrix + margin * jnp.eye(len(matrix), dtype=matrix.dtype)
    return (margin > 0) & jnp.isfinite(margin) & ~_has_factor(raised)


def _has_factor(symmetric: jax.Array) -> jax.Array:
    # Untransposed, XLA hands LAPACK's layout back to the product, and an FFT in that then fails.
    return ~jnp.isnan(jax.lax.linalg.cholesky(symmetric.T, symmetrize_input=False)[-1, -1])
