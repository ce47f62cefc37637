"""The members of a sweep, and a loss's extra result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscl
from jaxscl import Loss, prox
from jaxscl.solvers.statuses import Cause, Status, describe_failure

CENTRE, STRENGTHS = np.array([3.0, -1.0]), np.array([0.5, -1.0, 2.0, -1.0])


def distance(x):
    return jnp.sum((x - CENTRE) ** 2) / 2, {"residual": x - CENTRE}


LOSS = Loss(distance, has_aux=True)


def fit(strength):
    return jaxscl.prox_gradient(LOSS, prox.l1(strength), jnp.zeros(2))


@pytest.fixture(scope="module")
def sweep():
    return jax.vmap(fit)(STRENGTHS)


@pytest.mark.has_nan
def test_an_index_a_slice_or_a_mask_gives_members(sweep):
    assert_allclose(sweep[2].raise_if_failed().x, [1, 0], atol=1e-6)
    assert_allclose(sweep[-4].aux["residual"], [-0.5, 0.5], atol=1e-6)
    for part in sweep[::2], sweep[sweep.converged], sweep[[0, 2]]:
        assert_allclose(part.raise_if_failed().x, [[2.5, -0.5], [1, 0]], atol=1e-6)
    assert [bool(member.converged) for member in sweep] == [True, False] * 2
    assert len(sweep[:0]) == 0 and sweep[0]
    assert jax.jit(lambda i: sweep[i].status)(1) == Status.INVALID
    for index in 4, (0, 1):
        with pytest.raises(IndexError):
            sweep[index]
    with pytest.raises(TypeError, match="one solve"):
        sweep[0][0]


@pytest.mark.has_nan
def test_failed_members_are_named_with_their_own_causes(sweep):
    with pytest.raises(RuntimeError, match=r"2 of 4 solves ended with INVALID.* Members: 1, 3\."):
        sweep.raise_if_failed()
    status, causes = np.full((2, 7), Status.STALLED), np.zeros((2, 7), int)
    causes[1, 2] = Cause.KINK
    rounding, kink = describe_failure(status, causes, []).splitlines()
    assert "rounding" in rounding and rounding.endswith("(1, 3) and 3 more.")
    assert "not smooth" in kink and kink.endswith("Members: (1, 2).")


@pytest.mark.slow
def test_the_extra_result_has_a_derivative_and_follows_a_path():
    assert_allclose(jax.grad(lambda s: fit(s).aux["residual"][0])(0.5), -1, rtol=1e-6)
    path = jaxscl.path(LOSS, prox.l1, [0.5, 2.0], jnp.zeros(2))
    assert_allclose(path.aux["residual"], [[-0.5, 0.5], [-2, 1]], atol=1e-6)


def test_sums_and_quotients_keep_the_extra_result():
    x, decorated = np.ones(2), jaxscl.self_concordant_like(0.0, has_aux=True)(distance)
    loss = (Loss(decorated) / 4 + jnp.sum).compose(2 * np.eye(2))
    assert loss(x) == 5 / 4 + 4 and (decorated / 4).M_f == 0
    assert_allclose(loss._aux(x)["residual"], [-1, 3])
    for divisor in 0, -2.0:
        with pytest.raises(ValueError, match="`divisor` must be above zero"):
            LOSS / divisor


def test_a_pair_needs_has_aux_and_has_aux_a_pair():
    for loss in distance, Loss(jnp.sum, has_aux=True):
        with pytest.raises(ValueError, match="has_aux=True"):
            jaxscl.minimize(loss, None, jnp.zeros(2))


def test_a_plot_shows_names_as_they_are(sweep):
    names = ["_cost in $ per $_", "b"]
    ax = jaxscl.plot.path(sweep, abs(STRENGTHS), names=names)
    ax.figure.canvas.draw()  # as maths, the first could not be typeset
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
