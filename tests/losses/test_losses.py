"""Built-in losses have the right values and the right M_f, and their algebra keeps both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from jaxscl import LinearParams, Loss, Status, losses
from tests.loss_cases import FAMILY_CASES, FUNCTION_CASES
from tests.problems import third_derivative_ratio

X = np.random.default_rng(0).normal(size=(12, 3))
every_family = pytest.mark.parametrize("case", FAMILY_CASES.values(), ids=FAMILY_CASES)
every_function = pytest.mark.parametrize("case", FUNCTION_CASES.values(), ids=FUNCTION_CASES)


def largest_ratio(loss):
    rng = np.random.default_rng(0)
    x, u = (
        jax.tree.map(lambda a: 2 * rng.normal(size=(40_000, *a.shape)), loss._zeros()) for _ in "xu"
    )
    return jax.jit(jax.vmap(lambda x, u: third_derivative_ratio(loss, x, u)))(x, u).max()


def test_every_exported_loss_has_a_case():
    have_own_files = "cox", "hinge", "quantile"
    assert set(losses.__all__) <= {*FAMILY_CASES, *FUNCTION_CASES, *have_own_files}


@every_family
def test_family_values(case):
    rng = np.random.default_rng(1)
    y, weights = case.targets(rng, 12), rng.uniform(size=12)
    offset, coef, intercept = (rng.normal(size=(*n, *case.outputs)) for n in ([12], [3], []))
    loss = case.build(X, y, intercept=True, sample_weight=weights, offset=offset)
    rise = case.row_losses(X @ coef + intercept + offset, y) - case.row_losses(offset, y)
    found = loss(LinearParams(coef, intercept)) - loss(LinearParams(0 * coef, 0 * intercept))
    assert found == pytest.approx(np.average(rise, weights=weights), rel=1e-10)


@every_function
def test_function_values(case):
    build, reference = case
    assert build(X, X[:, 0])(X[1]) == pytest.approx(reference(X, X[:, 0], X[1]), rel=1e-12)


@every_family
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.crossed("intercept")
def test_family_M_f_is_never_exceeded_and_nearly_attained(case, intercept):
    y = case.targets(np.random.default_rng(1), 12)
    loss = case.build(X / 3, y, intercept=intercept)
    assert largest_ratio(loss) <= loss.M_f * (1 + 1e-6)
    loss = case.build(np.array([[0.7]]), y[:1], intercept=intercept)
    assert 0.9 * loss.M_f <= largest_ratio(loss) <= loss.M_f * (1 + 1e-6)


@every_function
def test_function_M_f_is_never_exceeded_and_nearly_attained(case):
    loss = case[0](X / 3, X[:, 0])
    assert largest_ratio(loss) <= loss.M_f * (1 + 1e-6)
    loss = case[0](np.array([[0.7], [-0.7]]), np.zeros(2))
    assert 0.9 * loss.M_f <= largest_ratio(loss) <= loss.M_f * (1 + 1e-6)


def test_algebra():
    first, second, x = losses.poisson(X, np.ones(12)), losses.log_cosh(X, X[:, 0]), X[0]
    total = np.float64(2) * first + second * 3 + 1
    assert total(x) == pytest.approx(2 * first(x) + 3 * second(x) + 1)
    assert total.M_f == second.M_f == 2 * first.M_f
    assert (first + (lambda x: x @ x)).M_f is None
    composed = total.compose(X[:3, :2] / 3, x)
    assert composed(x[:2]) == pytest.approx(total(X[:3, :2] @ x[:2] / 3 + x))
    assert composed.M_f == pytest.approx(total.M_f * np.linalg.norm(X[:3, :2] / 3, 2))
    assert largest_ratio(composed) <= composed.M_f
    assert np.abs(jax.grad(composed)(jaxscl.prox_newton(composed).x)).max() < 1e-6


def test_a_traced_negative_factor_is_invalid():
    loss = Loss(lambda x: jnp.cosh(x - 1), 1.0)
    batch = jax.vmap(lambda c: jaxscl.prox_gradient(c * loss + loss, None, 0.0))(
        jnp.array([1, -0.5])
    )
    assert batch.status.tolist() == [Status.CONVERGED, Status.INVALID]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.gamma(X, np.zeros(12)), "`y` must be above zero"),
        (lambda: losses.negative_binomial(X, -np.ones(12)), "`y` must be zero or more"),
        (lambda: losses.negative_binomial(X, np.ones(12), dispersion=0), "`dispersion` must be"),
        (lambda: losses.pseudo_huber(X, X[:, 0], delta=-1), "`delta` must be above zero"),
        (lambda: losses.quadratic(X), "`Q` has shape"),
        (
            lambda: losses.linear_model(lambda z, y: z * X, X, X[:, 0], M=1),
            "`row_loss` must return",
        ),
        (lambda: -1 * losses.sum_exp(X, 0), "`factor` must be zero or more"),
        (lambda: losses.sum_exp(X, 0) + jaxscl.prox.l1(1), "Pass it to the solver as `prox`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
