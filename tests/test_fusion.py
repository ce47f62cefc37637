"""Gathering arithmetic into few kernels changes no result."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxscl.linalg.batching import any_member
from jaxscl.linalg.fusion import fused, without_repeats
from tests.problems import as_users_compile

VECTOR = np.array([3.0, -1.0, 0.5])


def two_stages(a, count, flag, vector):
    ratio = jnp.where(flag, a / (1 + a * a), jnp.sqrt(jnp.abs(a)))
    total = jnp.sum(ratio * vector + jnp.log1p(a * a) * vector**2)
    return total / 2 + ratio, total > a, count + (total > 0), jnp.isnan(a) | flag, vector * total


def as_many_results_as_inputs(a, count, flag, vector):
    """StableHLO would take the places of these results for those of the inputs."""
    b = vector[0]
    return a * b + 1, jnp.sqrt(a * a + b * b) - a


def two_precisions(a, count, flag, vector):
    return (a * a + 1).astype("f4"), a / 3 - 1, (a - 2) * 5


@pytest.mark.has_nan
@pytest.mark.parametrize("fun", [two_stages, as_many_results_as_inputs, two_precisions])
def test_the_results_are_the_same(fun):
    a = np.array([2.0, -0.0, -3.0, np.inf, -np.inf, np.nan])
    arguments = a, np.arange(-3, 3, dtype="i4"), a > 0, np.outer(np.arange(6), VECTOR)
    found, expected = (jax.jit(jax.vmap(f))(*arguments) for f in (fused(fun), fun))
    chex.assert_trees_all_close(*jax.tree.map(jnp.nan_to_num, (found, expected)), rtol=1e-14)
    chex.assert_trees_all_equal(*jax.tree.map(jnp.isnan, (found, expected)))


def test_many_numbers_take_one_kernel():
    def fun(a, b):
        return [jnp.sqrt(a / b + k) for k in range(8)]

    text = as_users_compile(jax.jit(fused(fun)).lower(1.0, 2.0))
    assert text.count(" fusion(") <= 2


def test_what_a_batch_shares_stays_shared():
    def scaled(factor, matrix):
        def fun(a):
            shared = jnp.where(any_member(a > 0), 2 * factor + 1, factor)
            return (shared * matrix).sum() * a, a * a + a, a / 2 - 1

        return jax.vmap(fused(fun))(jnp.arange(5.0))

    assert "5x7x7x" not in jax.jit(scaled).lower(1.0, np.ones((7, 7))).as_text()


def test_a_repeat_is_dropped_but_not_what_only_looks_like_one():
    def fun(x):
        return jnp.exp(2 * x) + jnp.exp(2 * x) + jnp.exp(3 * x), x * 0.0, x * -0.0

    assert str(jax.make_jaxpr(without_repeats(fun))(VECTOR)).count("exp") == 2
    found, expected = without_repeats(fun)(VECTOR), fun(VECTOR)
    chex.assert_trees_all_equal(found, expected)
    np.testing.assert_array_equal(np.signbit(found), np.signbit(expected))
