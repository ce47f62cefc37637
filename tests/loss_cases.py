"""Every built-in loss, with an independent implementation. A row here gets all contract tests."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxscl import losses


class FamilyCase(NamedTuple):
    build: Callable  # (X, y, **options) -> Loss
    targets: Callable  # (rng, number of rows) -> y
    row_losses: Callable  # (z, y) -> the loss of each row, up to a term in y alone
    outputs: tuple = ()


def _counts(rng, n):
    return rng.poisson(2.0, n).astype(float)


def _reals(rng, n):
    return rng.normal(size=n)


def _classes(rng, n):
    return rng.permutation(n) % 3


def _cross_entropy(z, y):
    return -special.log_softmax(z, axis=1)[np.arange(len(y)), y]


FAMILY_CASES = {
    "logistic": FamilyCase(
        losses.logistic,
        lambda rng, n: rng.permutation(n) % 2,
        lambda z, y: -stats.bernoulli.logpmf(y, special.expit(z)),
    ),
    "multinomial": FamilyCase(
        functools.partial(losses.multinomial, num_classes=3), _classes, _cross_entropy, (3,)
    ),
    "multinomial with a reference class": FamilyCase(
        functools.partial(losses.multinomial, num_classes=3, reference_class=True),
        _classes,
        lambda z, y: _cross_entropy(np.pad(z, ((0, 0), (0, 1))), y),
        (2,),
    ),
    "poisson": FamilyCase(
        losses.poisson, _counts, lambda z, y: -stats.poisson.logpmf(y, np.exp(z))
    ),
    "gamma": FamilyCase(
        losses.gamma,
        lambda rng, n: rng.gamma(2.0, size=n),
        lambda z, y: -stats.gamma.logpdf(y, 1, scale=np.exp(z)),
    ),
    "negative_binomial": FamilyCase(
        functools.partial(losses.negative_binomial, dispersion=0.5),
        _counts,
        lambda z, y: -stats.nbinom.logpmf(y, 2, 1 / (1 + 0.5 * np.exp(z))),
    ),
    "tweedie": FamilyCase(
        functools.partial(losses.tweedie, power=1.3),
        _counts,
        lambda z, y: np.exp(0.7 * z) / 0.7 + y * np.exp(-0.3 * z) / 0.3,
    ),
    "squared": FamilyCase(losses.squared, _reals, lambda z, y: -stats.norm.logpdf(y, z)),
    "log_cosh": FamilyCase(
        functools.partial(losses.log_cosh, delta=0.7),
        _reals,
        lambda z, y: -0.49 * stats.hypsecant.logpdf(y, z, 0.7),
    ),
    "pseudo_huber": FamilyCase(
        functools.partial(losses.pseudo_huber, delta=0.7),
        _reals,
        lambda z, y: special.pseudo_huber(0.7, z - y),
    ),
    "linear_model": FamilyCase(
        functools.partial(losses.linear_model, lambda z, y: jnp.cosh(z - y), M=1),
        _reals,
        lambda z, y: np.cosh(z - y),
    ),
}

# Each as a loss of (A, b), and as a NumPy function of (A, b, x).
FUNCTION_CASES = {
    "sum_exp": (
        lambda A, b: losses.sum_exp(A, b, A[0]),
        lambda A, b, x: np.exp(A @ x + b).sum() + A[0] @ x,
    ),
    "log_sum_exp": (losses.log_sum_exp, lambda A, b, x: special.logsumexp(A @ x + b)),
    "quadratic": (
        lambda A, b: losses.quadratic(A.T @ A, A.T @ b),
        lambda A, b, x: (np.sum((A @ x + b) ** 2) - b @ b) / 2,
    ),
}
