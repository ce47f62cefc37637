"""A first call waits for every operation of its program, so none is added unnoticed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from benchmarks.first_call import first_call
from jaxscl import Loss, prox
from tests.problems import random_classes, user_logistic

# The operations of the lowered program, for the rows of `benchmarks.first_call`. Lower one when
# you can. To stay within one, take something else out.
BOUNDS = {
    "prox_gradient": 1900,
    "unread": 2275,
    "gradient": 2000,
    "minimize": 2450,
    "shared": 3050,
    "dense": 2475,
    "sparse": 3700,
}
if jax.__version_info__ < (0, 12):  # it lowers a loss's derivatives to more operations
    BOUNDS |= {"prox_gradient": 2150, "gradient": 2250, "minimize": 2500, "shared": 3200}


@pytest.mark.parametrize("row", BOUNDS)
@pytest.mark.cpu_only
def test_a_program_stays_small(row):
    fun, arguments = first_call(row, (1797, 64))
    count = jax.jit(fun).lower(*arguments).as_text().count("stablehlo.")
    assert 0 < count <= BOUNDS[row]


def test_a_history_costs_nothing_unless_it_is_asked_for():
    def lowered(**options):
        loss = user_logistic(*random_classes())
        solve = lambda s: jaxscl.prox_gradient(loss, prox.l1(s), jnp.zeros(8), **options)  # noqa: E731
        return jax.jit(solve).lower(0.1).as_text()

    assert "777xf64" in lowered(history=True, max_steps=777)
    assert "777xf64" not in lowered(max_steps=777)


@pytest.mark.parametrize("power", [2, 4], ids=["quadratic", "general"])
@pytest.mark.parametrize("side", [256, 1024])
@pytest.mark.slow
def test_the_compiler_works_out_no_constant_of_an_images_size(power, side):
    def loss(x, transfer, y):
        return jnp.sum((jnp.fft.irfft2(jnp.fft.rfft2(x) * transfer) - y) ** power)

    shape = side, side

    def solve(*data):
        return jaxscl.prox_gradient(Loss(loss, args=data), prox.l1(0.1), jnp.zeros(shape)).x

    text = jax.jit(solve).lower(np.ones((side, side // 2 + 1)), np.ones(shape)).compile().as_text()
    shapes = re.findall(r"\[([\d,]+)\]\S* constant\(", text)
    assert "constant(" in text
    assert all(np.prod([int(n) for n in found.split(",")]) < side for found in shapes)
