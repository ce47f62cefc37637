"""The diagonal of a positive semidefinite matrix, from a few products with it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl._types import Count, Flag
from jaxscl.backend.loops import while_loop
from jaxscl.backend.sums import anywhere, maxima, survey, totals
from jaxscl.linalg.cg import Product

INDEFINITE_POWER = 0.4  # of eps: negative curvature counts if it stands clear of half the digits
_DEFINITE_POWER = 0.6
_EXACT_UP_TO = 16  # coordinates, for which it takes one product each
_BLOCK, _ENOUGH, _MOST = 4, 16, 192  # probes: at a time, for an estimate from nothing, and in all
_LONG = 4096  # coordinates, beyond which the probes could cost more than the solve
_UNSETTLED = 1.5  # the log of a factor: with a row so far beyond the noise, D needs another round


class Diagonal(NamedTuple):
    entries: jax.Array  # zero where the matrix has a zero row
    is_indefinite: Flag  # whether a direction of negative curvature was seen
    num_products: Count | None = None


def as_matrix(product: Product, like: jax.Array, block: int = 128) -> jax.Array:
    """The matrix itself, `block` rows at a time so that the product's intermediates stay small."""
    identity = jnp.eye(like.size, dtype=like.dtype)
    if like.size <= block:
        return jax.vmap(product)(identity)
    num_blocks = -(-like.size // block)
    blocks = jnp.pad(identity, ((0, -like.size % num_blocks), (0, 0)))
    rows = jax.lax.map(jax.vmap(product), blocks.reshape(num_blocks, -1, like.size))
    return rows.reshape(-1, like.size)[: like.size]


def diagonal_entries(matrix: jax.Array) -> jax.Array:
    """As `jnp.diag`, by a slice, which needs no kernel of its own."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_of(matrix: jax.Array) -> Diagonal:
    entries = jnp.diag(matrix)
    root = jnp.sqrt(jnp.where(entries > 0, entries, 1))
    scaled = matrix / jnp.outer(root, root)
    eps, size = jnp.finfo(matrix.dtype).eps, len(matrix)
    margin = eps**INDEFINITE_POWER * jnp.abs(scaled).max() * size**0.5
    has_factor = _has_factor(scaled + margin * jnp.eye(size, dtype=matrix.dtype))
    return Diagonal(entries, (margin > 0) & jnp.isfinite(margin) & ~has_factor, size)


def checked_diagonal(entries: jax.Array, *sources: jax.Array) -> Diagonal:
    """An exact diagonal. A negative entry counts if the curvatures that it came from have one."""
    margin = jnp.finfo(entries.dtype).eps ** INDEFINITE_POWER
    extremes = [maxima(-source.ravel(), source.ravel()) for source in sources]
    has_cause = anywhere([lowest > margin * largest for lowest, largest in extremes])
    # Beside a singularity, as that of x log x, a negative term may overflow before it cancels.
    return Diagonal(entries, has_cause & anywhere((entries < 0) & (entries > -jnp.inf)))


class _Estimate(NamedTuple):
    entries: jax.Array  # D
    norms: jax.Array  # of the rows of D^-½ H D^-½, summed over the probes
    trace: jax.Array
    num_probes: jax.Array  # since D last changed
    num_products: jax.Array
    is_indefinite: jax.Array
    is_settled: jax.Array


def estimate_diagonal(
    product: Product, previous: jax.Array, is_first: Flag, is_semidefinite: bool
) -> Diagonal:
    """The D for which the rows of D^-½ H D^-½ have equal norms, and its trace is its size.

    Row norms are estimated by random signs, after Bradley and Murray. Unlike Hutchinson's estimate
    of the diagonal itself, this is positive, and one huge row does not drown the others. `previous`
    is the D of a like matrix, unless this `is_first`. What the probes' noise could explain is left
    as it is, so well-scaled data keep D = cI.
    """
    size, eps = previous.size, jnp.finfo(previous.dtype).eps
    if is_semidefinite and size <= _EXACT_UP_TO:
        return diagonal_of(as_matrix(product, previous))
    enough = _ENOUGH if size <= _LONG else _ENOUGH // 2

    def probe(old: _Estimate) -> _Estimate:
        entries, count = jnp.where(old.entries > 0, old.entries, 1), old.num_probes + _BLOCK
        signs, units = fixed_signs(_BLOCK, entries, old.num_products), jax.lax.rsqrt(entries)
        images = jax.vmap(lambda row: units * product(units * row))(signs)
        norms, traces = totals(jnp.abs(images), signs * images)
        norms += old.norms
        is_alive = norms > 0
        logs = jnp.log(jnp.where(is_alive, norms, 1))
        num_alive, total, trace, mass = totals(is_alive.astype(logs.dtype), logs, traces, norms)
        logs = jnp.where(is_alive, logs - total / jnp.maximum(num_alive, 1), 0)
        trace = trace + old.trace
        excess, is_uneven = _beyond_noise(logs, count)
        slack = 1.2 * jax.lax.rsqrt(count)
        change = jnp.where(is_uneven, logs - jnp.clip(logs, -slack, slack), 0)
        factors = jnp.where(is_alive, jnp.exp(change), 0)
        (weight,) = totals(factors)
        # While rows still differ widely the trace is that of the largest, and says little.
        level = jnp.abs(trace) if is_semidefinite else mass  # an indefinite trace may cancel
        level = level / count / jnp.where(weight > 0, weight, 1)
        wants_more = is_first & is_uneven & (excess < _UNSETTLED) & (count < enough)
        return _Estimate(
            entries=jnp.where(wants_more, entries, entries * factors * level),
            norms=jnp.where(wants_more, norms, 0),
            trace=jnp.where(wants_more, trace, 0),
            num_probes=jnp.where(wants_more, count, 0),
            num_products=old.num_products + _BLOCK,
            is_indefinite=old.is_indefinite | (trace < -(eps**INDEFINITE_POWER) * mass),
            is_settled=~(wants_more | (excess >= _UNSETTLED)),
        )

    zero, no = jnp.zeros((), previous.dtype), jnp.array(False)
    first = _Estimate(previous, 0 * previous, zero, zero, jnp.int32(0), no, no)
    end = while_loop(lambda state: ~state.is_settled & (state.num_products < _MOST), probe, first)
    return Diagonal(end.entries, is_semidefinite and end.is_indefinite, end.num_products)


def _beyond_noise(logs: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far the logs reach beyond what `count` probes of equal rows give, and if they differ."""
    spread, highest, lowest = survey([logs**2], [logs, -logs])
    variance, rarity = (math.pi / 2 - 1) / count, math.log(len(logs)) + 3
    bound = jnp.sqrt(2 * rarity * variance)
    high, low = jnp.log1p(1.5 * bound), jnp.maximum(bound, rarity / count) + bound / 2
    excess = jnp.maximum(highest - high, lowest - low)
    return excess, (excess > 0) | (spread > 1.5 * len(logs) * variance)


def scattered(like: jax.Array, least: float = 1, width: float = 1) -> jax.Array:
    """Fixed numbers from `least` to `least + width`, spread evenly and in no order."""
    turns = jax.lax.iota(jnp.uint32, like.size) * jnp.uint32(0x9E3779B1)  # of the golden angle
    return least + turns.astype(like.dtype).reshape(like.shape) * (width * 2.0**-32)


def fixed_signs(count: int, like: jax.Array, first: Count = 0) -> jax.Array:
    """Rows of pseudo-random signs, from row `first` on. `jax.random` would compile slowly."""
    bits = jax.lax.iota(jnp.uint32, count * like.size) + jnp.uint32(first) * like.size + 1
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    one = jnp.ones((), like.dtype)
    return jnp.where(bits >> 31 == 0, one, -one).reshape(count, like.size)


def is_definite(matrix: jax.Array) -> jax.Array:
    """Whether its least eigenvalue stands well clear of rounding errors, on a unit diagonal."""
    margin = jnp.finfo(matrix.dtype).eps ** _DEFINITE_POWER
    return _has_factor(matrix - margin * jnp.diag(jnp.diag(matrix)))


def _has_factor(symmetric: jax.Array) -> jax.Array:
    # Untransposed, XLA hands LAPACK's layout back to the product, and an FFT in that then fails.
    return ~jnp.isnan(jax.lax.linalg.cholesky(symmetric.T, symmetrize_input=False)[-1, -1])
