"""Built-in losses have the right values and the right M_f."""

import jax
import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.metrics import log_loss

from jaxscl import LinearParams, losses
from tests.problems import third_derivative_ratio

RNG = np.random.default_rng(0)
X, WEIGHTS, OFFSET = RNG.normal(size=(12, 3)), RNG.uniform(size=12), RNG.normal(size=12)
LABELS = np.arange(12) % 3


def test_values():
    x = LinearParams(RNG.normal(size=3), 0.3)
    z, options = X @ x.coef + 0.3 + OFFSET, {"intercept": True, "sample_weight": WEIGHTS}
    expected = log_loss(LABELS > 0, expit(z), sample_weight=WEIGHTS)
    for y in (LABELS > 0, np.where(LABELS > 0, 1, -1)):
        assert losses.logistic(X, y, offset=OFFSET, **options)(x) == pytest.approx(expected)
    expected = np.average(np.exp(z) - LABELS * z, weights=WEIGHTS)
    assert losses.poisson(X, LABELS, offset=OFFSET, **options)(x) == pytest.approx(expected)
    W = RNG.normal(size=(3, 3)) * [1, 1, 0]
    expected = log_loss(LABELS, softmax(X @ W, axis=1))
    assert losses.multinomial(X, LABELS)(W) == pytest.approx(expected)
    assert losses.multinomial(X, LABELS, reference_class=True)(W[:, :2]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, y: losses.logistic(X, y > 0),
        lambda X, y: losses.logistic(X, y > 0, intercept=True),
        lambda X, y: losses.poisson(X, y, intercept=True),
        lambda X, y: losses.multinomial(X, y, intercept=True, num_classes=3),
        lambda X, y: losses.multinomial(X, y, reference_class=True, num_classes=3),
        lambda X, y: losses.sum_exp(X, y),
    ],
)
def test_M_f_is_never_exceeded_and_nearly_attained(build):
    def largest_ratio(loss):
        x, u = (
            jax.tree.map(lambda a: 3 * RNG.normal(size=(4000, *a.shape)), loss._zeros())
            for _ in "xu"
        )
        return (
            np.nanmax(jax.jit(jax.vmap(lambda x, u: third_derivative_ratio(loss, x, u)))(x, u))
            / loss.M_f
        )

    assert largest_ratio(build(X / 3, LABELS)) <= 1 + 1e-6
    assert 0.9 < largest_ratio(build(np.array([[0.7]]), LABELS[:1])) <= 1 + 1e-6
