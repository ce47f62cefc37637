"""Least-squares and imaging problems, each a plain function with generated data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

from benchmarks import harness
from jaxscl import prox

jaxopt = harness.import_jaxopt()


class Job(NamedTuple):
    fun: Callable[..., jax.Array]  # of x, the shared data and one member's data
    shared: Any
    own: Any  # with a leading axis, if `is_batch`
    start: np.ndarray
    lipschitz: float
    kind: str  # of the penalty
    strength: Any = 0.0  # a vector has one for each member
    is_batch: bool = False

    def penalty(self, strength: Any) -> Any:
        return {
            "l1": lambda: prox.l1(strength),
            "positive l1": lambda: prox.l1(strength) + prox.nonnegative(),
            "positive": prox.nonnegative,
            "unit": lambda: prox.box(0.0, 1.0),
            "simplex": prox.simplex,
        }[self.kind]()

    def peer_prox(self, v: jax.Array, strength: Any, step: Any = 1.0) -> jax.Array:
        return {
            "l1": lambda: jaxopt.prox.prox_lasso(v, strength, step),
            "positive l1": lambda: jaxopt.prox.prox_non_negative_lasso(v, strength, step),
            "positive": lambda: jnp.maximum(v, 0),
            "unit": lambda: jnp.clip(v, 0, 1),
            "simplex": lambda: jaxopt.projection.projection_simplex(v),
        }[self.kind]()


def _sources(rng: np.random.Generator, shape: Any, share: float) -> np.ndarray:
    return (rng.random(shape) < share) * rng.uniform(0.5, 1.5, shape)


def _gaussian_transfer(size: int, sigma: float) -> np.ndarray:
    rows, columns = np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)[None]
    return np.exp(-2 * (np.pi * sigma) ** 2 * (rows**2 + columns**2))


def _blurred(x: Any, transfer: Any, xp: Any = jnp) -> Any:
    return xp.fft.irfft2(xp.fft.rfft2(x) * transfer, x.shape)


def _squares(x: jax.Array, A: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((A @ x - y) ** 2) / 2


def deblurring(rng: np.random.Generator) -> Job:
    def fun(x: jax.Array, transfer: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((_blurred(x, transfer) - y) ** 2) / 2

    transfer, x = _gaussian_transfer(128, 1.5), _sources(rng, (128, 128), 0.02)
    y = _blurred(x, transfer, np) + 0.002 * rng.normal(size=x.shape)
    return Job(fun, transfer, y, 0 * x, 1.0, "positive l1", 0.001)


def fourier_samples(rng: np.random.Generator) -> Job:
    def fun(x: jax.Array, mask: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(mask * jnp.fft.fft2(x, norm="ortho") - y) ** 2) / 2

    mask, x = 1.0 * (rng.random((96, 96)) < 0.3), _sources(rng, (96, 96), 0.04)
    y = mask * np.fft.fft2(x + 0.01 * rng.normal(size=x.shape), norm="ortho")
    return Job(fun, mask, y, 0 * x, 1.0, "l1", 0.01)


DECAY_RIDGE = 1e-3


def decay_spectra(rng: np.random.Generator) -> Job:
    def fun(x: jax.Array, A: jax.Array, y: jax.Array) -> jax.Array:
        return _squares(x, A, y) + DECAY_RIDGE / 2 * x @ x

    A = np.exp(-np.linspace(0.01, 3, 80)[:, None] / np.geomspace(0.01, 3, 40)[None])
    y = _sources(rng, (500, 40), 0.08) @ A.T + 0.01 * rng.normal(size=(500, 80))
    lipschitz = np.linalg.norm(A, 2) ** 2 + DECAY_RIDGE
    return Job(fun, A, y, np.zeros(40), lipschitz, "positive", is_batch=True)


def unmixing(rng: np.random.Generator) -> Job:
    def fun(x: jax.Array, G: jax.Array, c: jax.Array) -> jax.Array:
        return x @ G @ x / 2 - c @ x

    spectra = scipy.ndimage.gaussian_filter1d(rng.random((100, 8)), 3, axis=0)
    y = rng.dirichlet(np.full(8, 0.3), 2000) @ spectra.T + 0.01 * rng.normal(size=(2000, 100))
    G = spectra.T @ spectra
    return Job(fun, G, y @ spectra, np.full(8, 1 / 8), np.linalg.norm(G, 2), "simplex", 0.0, True)


def sparse_coding(rng: np.random.Generator) -> Job:
    A = rng.normal(size=(64, 256))
    A /= np.linalg.norm(A, axis=0)
    codes = _sources(rng, (200, 256), 0.04) * rng.choice([-1, 1], (200, 256))
    y = codes @ A.T + 0.02 * rng.normal(size=(200, 64))
    return Job(_squares, A, y, np.zeros(256), np.linalg.norm(A, 2) ** 2, "l1", 0.02, True)


def inpainting(rng: np.random.Generator) -> Job:
    def fun(x: jax.Array, seen: jax.Array, y: jax.Array) -> jax.Array:
        roughness = sum(jnp.sum(jnp.diff(x, axis=axis) ** 2) for axis in (0, 1))
        return (jnp.sum(seen * (x - y) ** 2) + 0.02 * roughness) / 2

    x = np.clip(0.5 + 8 * scipy.ndimage.gaussian_filter(rng.normal(size=(128, 128)), 5), 0, 1)
    seen = 1.0 * (rng.random(x.shape) < 0.2)
    return Job(fun, seen, seen * (x + 0.05 * rng.normal(size=x.shape)), 0 * x, 1.16, "unit")


def correlated_lasso(rng: np.random.Generator) -> Job:
    A = scipy.ndimage.gaussian_filter1d(rng.normal(size=(1000, 200)), 1.5, axis=1)
    A += 0.1 * rng.normal(size=A.shape)
    y = A @ _sources(rng, 200, 0.1) + rng.normal(size=1000)
    strengths = np.abs(A.T @ y).max() * np.geomspace(0.5, 0.005, 32)
    return Job(_squares, A, y, np.zeros(200), np.linalg.norm(A, 2) ** 2, "l1", strengths)


def robust_deblurring(rng: np.random.Generator) -> Job:
    def fun(x: jax.Array, transfer: jax.Array, y: jax.Array) -> jax.Array:
        return 0.02 * jnp.sum(jnp.sqrt(0.02**2 + (_blurred(x, transfer) - y) ** 2) - 0.02)

    transfer, x = _gaussian_transfer(96, 1.0), _sources(rng, (96, 96), 0.02)
    y = _blurred(x, transfer, np) + 0.003 * rng.standard_t(2, size=x.shape)
    return Job(fun, transfer, y, 0 * x, 1.0, "positive l1", 0.004)


JOBS = {
    job.__name__: job
    for job in (
        *(deblurring, fourier_samples, decay_spectra, unmixing, sparse_coding),
        *(inpainting, correlated_lasso, robust_deblurring),
    )
}
