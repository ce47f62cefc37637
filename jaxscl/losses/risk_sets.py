"""Sums of exponentials over risk sets, with no subtraction that a huge term could swamp.

With the rows sorted by stratum and falling time, each is at risk over a range of places. If no row
enters late, every range runs to its stratum's end, and the sums are running totals. Otherwise a
range is cut where its ends first differ in binary, as in a disjoint sparse table. Each half then
runs to the end of a block, and a place adds up its running totals at each of the log N levels.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl.backend.devices import by_device


class RiskSets(NamedTuple):
    cells: jax.Array  # (halves, N): where each row joins the table
    lookups: jax.Array  # (levels, N): the totals that make up the risk set at each row's time
    is_start: jax.Array  # of a running total, for each cell
    order: jax.Array  # the rows, sorted
    ties: jax.Array  # for each row, the first place with its time and stratum

    def sums(self, z: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each row a top and a total: its risk set's Σ weights·exp(z) is total·exp(top)."""
        lowest, size = float(jnp.finfo(jnp.float32).min) / 4, len(self.is_start)
        # A row with no weight sets no top above the others', yet the derivative in it needs its z.
        heights = jax.lax.stop_gradient(z)
        heights = jnp.where(weights > 0, heights, jnp.where(weights > 0, heights, -lowest).min())
        z, heights = (jnp.broadcast_to(a, self.cells.shape) for a in (z, heights))
        tops = jnp.full(size, lowest, z.dtype).at[self.cells].max(heights)
        cuts = jnp.where(self.is_start, -jnp.inf, 0).astype(z.dtype)
        tops = _running(cuts, tops, jnp.add, jnp.maximum)
        terms = weights[None] * capped_exp(z - tops[self.cells])
        decays = jnp.exp(jnp.roll(tops, 1) - tops + cuts)
        totals = _running(
            decays, jnp.zeros_like(tops).at[self.cells].add(terms), jnp.multiply, jnp.add
        )
        tops, totals = tops[self.lookups], totals[self.lookups]
        if len(tops) == 1:
            return tops[0], totals[0]
        top = tops.max(axis=0)
        return top, jnp.sum(totals * jnp.exp(tops - top[None]), axis=0)

    def among_ties(self, values: jax.Array) -> jax.Array:
        """For each row, the sum over the rows with its time and stratum."""
        return jnp.zeros_like(values).at[self.ties].add(values)[self.ties]

    def ranks(self, counts: jax.Array) -> jax.Array:
        """For each row, the sum of `counts` over the rows that are tied with it and come before."""
        before = jnp.cumsum(counts[self.order], dtype=counts.dtype) - counts[self.order]
        return jnp.zeros_like(before).at[self.order].set(before) - before[self.ties]

    def blocks(self) -> np.ndarray:
        """A label for each row, such that no risk set holds two: its stratum, or a part of that."""
        first, places = np.asarray(self.ties), np.arange(len(self.ties))
        if len(self.cells) == 1:
            return np.cumsum(self.is_start)[first]
        level, cell = np.divmod(np.asarray(self.cells[1]), 1 << (len(self.lookups) - 1))
        half = (1 << level) >> 1
        last = np.where(
            level < len(self.lookups), np.where(cell & half, cell ^ (half - 1), cell), 0
        )
        reached = places.copy()
        np.maximum.at(reached, first, last)
        return np.cumsum(np.append(-1, np.maximum.accumulate(reached)[:-1]) < places)[first]


def capped_exp(t: jax.Array) -> jax.Array:
    """Only a row with no weight can reach the cap, and it must not overflow."""
    return jnp.exp(jnp.minimum(t, math.log(jnp.finfo(t.dtype).max) / 2))


def _running(
    links: jax.Array,
    values: jax.Array,
    times: Callable[[jax.Array, jax.Array], jax.Array],
    plus: Callable[[jax.Array, jax.Array], jax.Array],
) -> jax.Array:
    """r[k] = plus(times(r[k − 1], links[k]), values[k]). The first link must cut the chain."""

    def in_order(links: jax.Array, values: jax.Array) -> jax.Array:
        def advance(
            total: jax.Array, item: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            total = plus(times(total, item[0]), item[1])
            return total, total

        return jax.lax.scan(advance, jnp.zeros_like(values[0]), (links, values))[1]

    def by_doubling(links: jax.Array, values: jax.Array) -> jax.Array:
        def double(
            carry: tuple[jax.Array, jax.Array], shift: jax.Array
        ) -> tuple[tuple[jax.Array, jax.Array], None]:
            links, values = (jnp.roll(array, shift) for array in carry)
            return (times(links, carry[0]), plus(times(values, carry[0]), carry[1])), None

        shifts = 1 << jnp.arange(len(links).bit_length(), dtype=jnp.int32)
        return jax.lax.scan(double, (links, values), shifts, unroll=True)[0][1]

    return by_device(links, values, cpu=in_order, accelerator=by_doubling)


@jax.jit
def risk_sets(time: jax.Array, entry: jax.Array | None, strata: jax.Array) -> RiskSets:
    places = jnp.arange(len(time), dtype=jnp.int32)
    order = jnp.lexsort((-time, strata)).astype(jnp.int32)
    is_start = (strata[order] != jnp.roll(strata[order], 1)) | (places == 0)
    is_new = is_start | (time[order] != jnp.roll(time[order], 1))
    first = places.at[order].set(jax.lax.cummax(jnp.where(is_new, places, 0)))
    if entry is None:
        return RiskSets(first[None], first[None], is_start, order, first)

    # An entry sorts before an equal time, at which its row is not yet at risk.
    merged = jnp.lexsort((-jnp.append(entry, time), jnp.tile(strata, 2)))
    num_later = jnp.cumsum(merged >= len(time), dtype=jnp.int32)
    last = jnp.maximum(jnp.zeros_like(num_later).at[merged].set(num_later)[: len(time)] - 1, first)
    num_levels = (len(time) - 1).bit_length() + 1
    width = 1 << (num_levels - 1)

    def cell(level: jax.Array, place: jax.Array) -> jax.Array:
        half = (1 << level) >> 1  # a block's second half is stored backwards
        return level * width + jnp.where(place & half != 0, place ^ (half - 1), place)

    level = 32 - jax.lax.clz(first ^ last)
    spare = num_levels * width  # for the second half of a range with one place
    cells = jnp.stack([cell(level, first), jnp.where(level > 0, cell(level, last), spare)])
    lookups = cell(jnp.arange(num_levels, dtype=jnp.int32)[:, None], first[None])
    table = jnp.arange(spare + 1, dtype=jnp.int32)
    is_start = table % jnp.maximum((1 << (table // width)) >> 1, 1) == 0
    return RiskSets(cells, lookups, is_start.at[-1].set(True), order, first)
