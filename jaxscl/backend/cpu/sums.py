"""A lone sum, which XLA would write out term by term and then add up in a tree of kernels."""

from collections.abc import Callable, Sequence

import jax

from jaxscl.backend import cpu

Terms = Sequence[jax.Array]


def in_one_kernel(
    reduce: Callable[[Terms, Terms], Terms], summed: Terms, maximised: Terms
) -> tuple[jax.Array, ...]:
    """`reduce(summed, maximised)`, with a lone array taken twice."""
    if len(summed) + len(maximised) > 1 or not cpu.accelerates():
        return tuple(reduce(summed, maximised))
    return (jax.lax.optimization_barrier(reduce([*summed] * 2, [*maximised] * 2))[0],)
