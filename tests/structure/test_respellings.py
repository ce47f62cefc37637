"""One model, spelled at random, is solved and tuned as in NumPy, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax import lax
from jax.experimental import sparse

import jaxscl
from jaxscl import prox

N, P = 24, 3
_rng = np.random.default_rng(0)
X = _rng.normal(size=(N, P))
_signal = X @ [1.0, -0.5, 0.0]
SPLITS = [(np.arange(N) % 3 != k, np.arange(N) % 3 == k) for k in range(3)]
STRENGTHS = np.array([0.1, 0.01])

# The targets, and the b of a row's loss b(z) − yz + c(y) with its slope, and the c.
FAMILIES = {
    "squared": (_signal + _rng.normal(size=N), lambda z: z * z / 2, lambda z: z),
    "logistic": (
        1.0 * (_signal + _rng.logistic(size=N) > 0),
        lambda z: np.logaddexp(0, z),
        scipy.special.expit,
    ),
    "poisson": (1.0 * _rng.poisson(np.exp(_signal)), np.exp, np.exp),
}
CONSTANTS = {
    "squared": lambda y: y * y / 2,
    "logistic": lambda y: 0 * y,
    "poisson": lambda y: scipy.special.gammaln(y + 1),
}


def row_losses(family, w):
    y, cumulant, _ = FAMILIES[family]
    return cumulant(X @ w) - y * (X @ w) + CONSTANTS[family](y)


def reference_fit(family, rows, strength):
    """L-BFGS-B on the positive and the negative part of w."""
    y, _, mean = FAMILIES[family]

    def objective(parts):
        w = parts[:P] - parts[P:]
        slope = X[rows].T @ (mean(X @ w) - y)[rows] / rows.sum()
        value = row_losses(family, w)[rows].mean() + strength * parts.sum()
        return value, np.r_[slope, -slope] + strength

    options = {"bounds": [(0, None)] * 2 * P, "options": {"ftol": 0, "gtol": 1e-12}}
    parts = scipy.optimize.minimize(objective, np.zeros(2 * P), jac=True, **options).x
    return parts[:P] - parts[P:]


def ruled(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def respelled(seed):
    """A family, its mean loss, and whether its rows must be found."""
    rng, family = np.random.default_rng(seed), list(FAMILIES)[seed % 3]

    def pick(*options):
        return options[rng.integers(len(options))]

    array = pick(np.asarray, jnp.asarray)
    A, y, order = array(X), array(FAMILIES[family][0]), rng.permutation(N)
    from_the_end = sparse.BCOO((X.ravel(), np.argwhere(X) - np.array([0, P])), shape=X.shape)
    product = pick(
        lambda w: A @ w,
        lambda w: w @ A.T,
        lambda w: -(A @ -w),
        lambda w: jnp.einsum("ij,j", A, w),
        lambda w: (A * w[None]).sum(1),
        lambda w: jax.vmap(lambda row: row @ w)(A),
        lambda w: A[:, :1] @ w[:1] + A[:, 1:] @ w[1:],
        lambda w: (A @ lax.broadcast_in_dim(w[None], (P, 1), (1, 0)))[:, 0],
        lambda w: from_the_end @ w,
    )
    cumulant = {
        "squared": pick(lambda z: z**2 / 2, lambda z: 0.5 * jnp.abs(z) ** 2),
        "logistic": pick(
            jax.nn.softplus,
            lambda z: -jax.nn.log_sigmoid(-z),
            lambda z: jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z))),
            lambda z: jax.nn.logsumexp(jnp.stack([z, 0 * z]), axis=0),
        ),
        "poisson": pick(jnp.exp, lambda z: jnp.expm1(z) + 1),
    }[family]
    cumulant = pick(cumulant, jax.jit(cumulant), ruled(cumulant))
    total = pick(
        jnp.sum,
        lambda terms: N * terms.mean(),
        lambda terms: np.ones(N) @ terms,
        lambda terms: terms[:5].sum() + terms[5:].sum(),
        lambda terms: terms.reshape(4, -1).sum(0).sum(),
        lambda terms: terms[order].sum(),
        lambda terms: jnp.nansum(jnp.take(terms, np.append(order, N))),
    )
    constants = {
        "squared": lambda: y * y / 2,
        "logistic": lambda: 0 * y,
        "poisson": lambda: jax.scipy.special.gammaln(y + 1),
    }[family]

    def together(w):
        z = product(w)
        return total(cumulant(z) - y * z + constants()) / N

    def apart(w):
        constant = y @ y / 2 if family == "squared" else constants().sum()
        return (total(cumulant(product(w))) - y @ product(w) + constant) / N

    def summed_early(w):
        return (total(cumulant(product(w)) + constants()) - y @ A @ w) / N

    loss = pick(together, together, apart, apart, summed_early)
    return family, pick(loss, jax.jit(loss), jax.checkpoint(loss)), loss is not summed_early


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.crossed("seed")
@pytest.mark.has_nan
@pytest.mark.slow
def test_a_spelling_changes_no_result(seed):
    (family, loss, has_rows), start = respelled(seed), np.zeros(P)
    y, _, mean = FAMILIES[family]
    solution = jaxscl.minimize(loss, prox.l1(0.01), start).raise_if_failed()
    np.testing.assert_allclose(solution.x, reference_fit(family, np.ones(N, bool), 0.01), atol=1e-5)
    largest = np.abs(X.T @ (mean(np.zeros(N)) - y)).max() / N
    np.testing.assert_allclose(jaxscl.lambda_max(loss, prox.l1, start), largest, rtol=1e-9)
    if not has_rows:
        with pytest.raises(TypeError, match=r"cannot be held out: `\w+` at .*test_respellings"):
            jaxscl.cross_validate(loss, prox.l1, STRENGTHS, start, folds=SPLITS)
        return
    result = jaxscl.cross_validate(loss, prox.l1, STRENGTHS, start, folds=SPLITS)
    scores = np.array(
        [
            [row_losses(family, reference_fit(family, train, s))[test].mean() for s in STRENGTHS]
            for train, test in SPLITS
        ]
    )
    np.testing.assert_allclose(result.scores, scores, rtol=1e-5)
    least = y - scipy.special.xlogy(y, y) + CONSTANTS[family](y) if family == "poisson" else 0 * y
    deviances = scores - [[least[test].mean()] for _, test in SPLITS]
    np.testing.assert_allclose(result.standard_error, deviances.std(0, ddof=1) / 3**0.5, rtol=1e-3)
