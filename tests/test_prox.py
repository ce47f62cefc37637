"""Penalties, alone and laid over pytrees."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxscl import LinearParams, prox

V = np.array([3.0, -0.5, 0.25, -2.0])


def test_l1_weights_may_be_zero_or_infinite():
    penalty = prox.l1([1, 0, 1, np.inf])
    np.testing.assert_array_equal(penalty.prox(V, [2, 1, 1, 0]), [1, -0.5, 0, 0])
    assert penalty(V * [1, 1, 1, 0]) == 3.25
    assert penalty(V) == np.inf


def test_l1_plus_box():
    penalty = prox.l1(1.0) + prox.box(-0.5, [1, 1, 1, 1]) + prox.l1(0.25)
    np.testing.assert_array_equal(penalty.prox(V), [1, 0, 0, -0.5])
    assert penalty(V) == np.inf
    assert penalty(V / 4) == pytest.approx(1.25 * np.abs(V).sum() / 4)
    with pytest.raises(ValueError, match="The box is empty"):
        (prox.nonnegative() + prox.box(-2, -1)).prox(V)


def test_strengths_may_match_a_pytree():
    result = prox.l1({"a": 1.0, "b": V**2}).prox({"a": V, "b": V})
    np.testing.assert_array_equal(result["a"], [2, 0, 0, -1])
    np.testing.assert_array_equal(result["b"], [0, -0.25, 0.1875, 0])


def test_a_bare_penalty_leaves_the_intercept_alone():
    assert prox.l1(1.0)(LinearParams(V, 5.0)) == 5.75
    assert prox.l1(1.0).prox(LinearParams(V, 5.0)).intercept == 5


def test_custom():
    bare = prox.custom(lambda v, step: v / (1 + step))
    np.testing.assert_allclose(bare.prox(V, 3.0), V / 4)
    with pytest.raises(TypeError, match="no value"):
        bare(V)
    with pytest.raises(ValueError, match="not separable"):
        bare.prox(V, np.ones(4))
    full = prox.custom(lambda v, step: v / (1 + step), lambda x: jnp.sum(x**2) / 2, separable=True)
    np.testing.assert_allclose(full.prox(V, V**2), V / (1 + V**2))
    assert full(V) == V @ V / 2
