"""The preconditioner, the scale and the goal, as pure functions."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxscl import prox
from jaxscl.linalg.diagonal import checked_diagonal, estimate_diagonal
from jaxscl.oracles.oracle import Point
from jaxscl.prox.layout import lay_out
from jaxscl.solvers import residual
from jaxscl.solvers.residual import Sizes, Tolerance

EPS, ONES = np.finfo(float).eps, jnp.ones(2)


def point(x, grad, value=1.0):
    return Point(jnp.array(x, float), jnp.array(value), jnp.array(grad, float))


def sizes(objective=1.0, length=1.0, scale=0.01):
    return Sizes(*jnp.array([objective, length, 0, 0, scale, 0]))


@pytest.mark.has_nan
@pytest.mark.parametrize(
    ("x", "grad", "entries", "strength", "expected"),
    [
        pytest.param([0, 0], [1, 1], [7, 0], 0, [7, 7], id="the least that any has"),
        pytest.param([0, 4], [8, 8], [0, 0], 0, [2, 2], id="a step as long as x"),
        pytest.param([1, 1e20], [0, 1], [7, 0], 0, [7, 1e-20], id="or as the coordinate"),
        pytest.param([1, 1e20], [0, 0], [7, 0], 3, [7, 3e-20], id="though only g pulls it"),
    ],
)
def test_what_stands_in_for_a_missing_curvature(x, grad, entries, strength, expected):
    penalty = lay_out(prox.l1(float(strength)), ONES)
    diagonal = residual.preconditioner(penalty, point(x, grad), jnp.array(entries, float))
    np.testing.assert_allclose(diagonal, expected)


def test_the_noise_counts_terms_that_cancel():
    def noise(x, grad):
        return residual.measure(lay_out(None, ONES), point(x, grad), ONES).noise

    assert noise([1, 1], [0, 0]) < 100 * EPS
    assert noise([1e6, 1e6], [0, 0]) > 1e6 * EPS
    assert noise([1, 1], [1e6, -1e6]) > 1e6 * EPS


@pytest.mark.parametrize(("x", "value"), [(1e6, 2.0), (1, 1e12)])
def test_neither_a_far_origin_nor_a_constant_inflates_the_scale(x, value):
    found = residual.measure(lay_out(None, ONES), point([x, x], [0, 0], value), ONES)
    assert found.scale == pytest.approx(0.02)


def test_the_estimate_of_D_goes_on_until_it_has_found_every_unit():
    units = jnp.geomspace(1e-12, 1e12, 40)
    matrix = jnp.outer(units, units) * (jnp.eye(40) + 0.1)
    ratios = estimate_diagonal(matrix.__matmul__, jnp.ones(40), True, True).entries / units**2
    assert 0.1 < ratios.min() < ratios.max() < 10


def test_the_origin_has_a_scale():
    assert residual.measure(lay_out(None, ONES), point([0, 0], [0, 0], 1e-80), ONES).scale > 1e-70
    assert residual.measure(lay_out(None, ONES), point([0, 0], [0, 0]), ONES).scale > 1e-16
    inexact = lay_out(prox.l1(1.0).compose(np.ones((1, 2))), ONES)
    assert residual.measure(inexact, point([0, 0], [1, 1]), ONES).scale == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("objective", "tol", "is_default", "expected"),
    [
        (1, 1e-7, True, 1e-7),
        (1e-7, 1e-7, True, 1e-9),
        (1e-7, 1e-7, False, 1e-7),
        (1e-25, 1e-7, True, 1e-12),
        (1e-25, 1e-12, True, 30 * EPS),
    ],
)
def test_the_default_goal_falls_with_F_but_not_beyond_its_digits(
    objective, tol, is_default, expected
):
    goal = residual.goal(sizes(objective), Tolerance(tol, is_default))
    assert goal == pytest.approx(expected, abs=0)


def test_the_last_scale_allows_for_rounding_only_if_no_more_can_be_gained():
    far = sizes(length=1e30)
    assert residual.last_scale(sizes(), 0.0) == 1
    assert residual.last_scale(far, 1.5 * far.rounding) * 1e-14 >= far.rounding
    assert residual.last_scale(far, 3 * far.rounding) == 1


@pytest.mark.parametrize(("entry", "curves_down"), [(-3.0, True), (-np.inf, False)])
def test_an_overflow_is_no_negative_curvature(entry, curves_down):
    entries = jnp.array([1.0, entry])
    assert checked_diagonal(entries, entries).is_indefinite == curves_down
