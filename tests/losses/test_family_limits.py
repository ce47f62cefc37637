"""Each family in float32 at the limits of its inputs, against its formula in 400 digits."""

import decimal
import itertools
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxscl import losses
from jaxscl.losses.classification import Logistic, Multinomial
from jaxscl.losses.regression import Gamma, LogCosh, NegativeBinomial, Poisson, PseudoHuber

SIZES = [1e-36, 1e-22, 1e-8, 0.3, 1e8, 1e22, 1e36]
LINKS = [-100.0, -80.0, -30.0, -3.0, 0.0, 1.2, 14.0, 30.0, 80.0]
RESIDUALS = [0.0, 1e-25, -1e-12, 1e-4, -0.29, 0.31, -9.0, 1e7, -1e15, 1e30]


def log_cosh(z, y, delta):
    u = abs(z - y) / delta
    return delta**2 * (u + ((1 + (-2 * min(u, Decimal(1000))).exp()) / 2).ln())


CASES = {
    "logistic": (
        lambda _: Logistic(),
        lambda z, y, _: (1 + (-y * z).exp()).ln(),
        LINKS,
        [-1, 1],
        [1],
    ),
    "poisson": (lambda _: Poisson(), lambda z, y, _: z.exp() - y * z, LINKS, [0, 3, 1e9], [1]),
    "gamma": (lambda _: Gamma(), lambda z, y, _: y / z.exp() + z, [*LINKS, 95], SIZES, [1]),
    "negative_binomial": (
        NegativeBinomial,
        lambda z, y, a: (y + 1 / a) * (1 + a * z.exp()).ln() - y * z,
        LINKS,
        [0, 2e6],
        SIZES,
    ),
    "log_cosh": (LogCosh, log_cosh, RESIDUALS, [0], SIZES),
    "pseudo_huber": (
        PseudoHuber,
        lambda z, y, delta: delta**2 * ((1 + ((z - y) / delta) ** 2).sqrt() - 1),
        RESIDUALS,
        [0],
        SIZES,
    ),
}


def exact_derivatives(formula, *point):
    z, *others = (Decimal(float(number)) for number in point)
    with decimal.localcontext(prec=400):
        step = Decimal("1e-70")
        below, at, above = (formula(z + k * step, *others) for k in (-1, 0, 1))
        return (
            float(at),
            float((above - below) / 2 / step),
            float((above - 2 * at + below) / step**2),
        )


@pytest.mark.has_nan  # beyond the range of float32
@pytest.mark.parametrize("name", CASES)
def test_value_slope_and_curvature(name):
    build, formula, *axes = CASES[name]
    points = np.array(list(itertools.product(*axes)), np.float32)
    wanted = np.array([exact_derivatives(formula, *point) for point in points])

    def derivatives(z, y, parameter):
        family = build(parameter)
        value, slope = jax.value_and_grad(family.losses)(z, y)
        return jnp.stack([value, slope, family.curvature(z, y)[0]])

    found = np.asarray(jax.jit(jax.vmap(derivatives))(*points.T))
    assert found.dtype == np.float32
    # A curvature is lost once it is too small for float32 next to the slope, or to the target.
    floor = np.full_like(wanted, 1e-35)
    floor[:, 1:] *= np.maximum(np.abs(points[:, 1:2]), 1) if name == "negative_binomial" else 1
    floor[:, 2] *= np.maximum(np.abs(wanted[:, 1]), 1) if name == "negative_binomial" else 1
    is_right = np.abs(found - wanted) <= 3e-5 * np.abs(wanted) + floor
    is_wrong = ~is_right.all(axis=1) & (np.abs(wanted) < 1e38).all(axis=1)
    assert not is_wrong.any(), np.hstack([points, found, wanted])[is_wrong]


@pytest.mark.parametrize("lead", [-200.0, -1.0, 0.0, 20.0, 70.0])
def test_multinomial_when_the_label_is_nearly_certain(lead):
    z = np.array([lead, 0.0, -2.0])
    odds = np.exp(z[1:] - lead)
    value, slopes = jax.value_and_grad(
        lambda z: Multinomial(3, False).losses(z[:, None], jnp.zeros(1, z.dtype))[0]
    )(np.float32(z))
    np.testing.assert_allclose(value, np.log1p(odds.sum()), rtol=1e-5)
    np.testing.assert_allclose(slopes, np.append(-odds.sum(), odds) / (1 + odds.sum()), rtol=1e-5)


@pytest.mark.parametrize("name", ["negative_binomial", "log_cosh", "pseudo_huber"])
def test_derivatives_by_the_parameter(name):
    build, formula, *_ = CASES[name]

    def slope(parameter):
        return jax.value_and_grad(build(parameter).losses)(jnp.array(1.5), jnp.array(2.0))

    by_parameter = jax.jit(jax.jacrev(slope))
    for parameter in (2.0**-20, 0.75, 30.0):
        step = 2.0**-12 * parameter
        below, above = (exact_derivatives(formula, 1.5, 2, parameter + s) for s in (-step, step))
        wanted = (np.array(above) - below)[:2] / (2 * step)
        np.testing.assert_allclose(by_parameter(parameter), wanted, rtol=1e-5)


def test_an_integer_delta_does_not_overflow():
    loss = losses.pseudo_huber([[1.0]], [2.0], delta=np.int32(100_000))
    assert loss(np.zeros(1)) == pytest.approx(2)
