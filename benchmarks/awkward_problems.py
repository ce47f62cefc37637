"""Random problems with no solution, and ordinary ones with repeated columns or wild values.

Each kind has one shape, so that a run compiles little. The judge is NumPy, or HiGHS.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import linprog
from scipy.special import expit

import jaxscl
from benchmarks.disguises import PROMISED_GAP
from jaxscl import losses, prox

_FILLERS = (1e20, -999, 9.969e36, 1e30, np.nan, np.inf)


class Problem(NamedTuple):
    run: Callable[[Callable[..., Any]], jaxscl.Solution]
    objective: Callable[[np.ndarray], float] | None = None  # None if there is no minimiser
    least: float = -np.inf

    def solve(self, solver: Callable[..., Any], reading: str) -> tuple[jaxscl.Status, np.ndarray]:
        solution = self.run(solver)
        return jaxscl.Status(int(solution.status)), np.hstack(jax.tree.leaves(solution.x))

    def excess(self, x: np.ndarray, allowance: float = 1) -> float:
        if self.objective is None:
            return np.inf
        gap = self.objective(x.astype(float)) - self.least
        return gap / (PROMISED_GAP[x.dtype.name] * abs(self.least))


def _falling_quadratic(rng: Any, dtype: str, size: int) -> tuple[Any, np.ndarray]:
    """It has no curvature along a positive ray, and its slope there is below −1 for each unit."""
    is_whole = rng.random() < 0.5
    ray = rng.integers(1, 3, size) if is_whole else rng.random(size) + 0.1
    B, q = (rng.integers(-4, 5, shape) * 1.0 for shape in ((rng.integers(1, size), size), size))
    ray[0] = 1
    B[:, 0] -= B @ ray
    q[0] -= q @ ray + rng.integers(1, 4)
    return losses.quadratic((B.T @ B).astype(dtype), q), ray


def _unbounded(rng: Any, dtype: str) -> Problem:
    loss, ray = _falling_quadratic(rng, dtype, 10)
    penalty = prox.l1(rng.choice([0, 0.5 / ray.sum()])) + prox.box(rng.choice([0, -np.inf]), np.inf)
    return Problem(lambda solver: solver(loss, penalty))


def _unbounded_program(rng: Any, dtype: str) -> Problem:
    loss, ray = _falling_quadratic(rng, dtype, 3)
    G, h = rng.integers(-3, 4, (2, 3)) * 1.0, rng.integers(0, 3, 2) * 1.0
    G *= np.where(G @ ray > 0, -1, 1)[:, None]
    return Problem(lambda solver: solver(loss, prox.box(-np.inf, h).compose(G.astype(dtype))))


def _separated(rng: Any, dtype: str) -> Problem:
    """A rare level whose targets are all alike. In half of the draws, one of them is not."""
    X, rare = rng.normal(size=(200, 6)), np.arange(200) < rng.integers(3, 20)
    X[:, 5] = rare * (1 if rng.random() < 0.5 else rng.uniform(0.5, 2, 200))
    X[:, 5] = [X[:, 5], 1 - X[:, 5], X[:, 5] + X[:, 4].round()][style := rng.integers(3)]
    X[:, 4] = X[:, 4].round() if style == 2 else X[:, 4]
    X = np.c_[(X * 2.0 ** rng.integers(-6, 7, 6)).astype(dtype), np.ones(200)]
    z = X[:, 0] / X[:, 0].std() * rng.uniform(0.3, 1.5)
    is_count, has_minimiser = rng.random(2) < 0.5
    y = rng.poisson(np.exp(z)) * ~rare if is_count else (rng.random(200) < expit(z)) | rare
    y[0] = is_count if has_minimiser else y[0]
    build = losses.poisson if is_count else losses.logistic
    loss = build(X[:, :-1].astype(dtype), y, intercept=True)

    def objective(w: np.ndarray) -> float:
        return np.mean((np.exp(X @ w) if is_count else np.logaddexp(0, X @ w)) - y * (X @ w))

    if not has_minimiser:
        return Problem(lambda solver: solver(loss))
    w = np.zeros(7)
    for _ in range(100):  # Newton's method, with steps that move no predictor far
        mean = np.exp(X @ w) if is_count else expit(X @ w)
        d = np.linalg.solve(X.T * (mean if is_count else mean * (1 - mean)) @ X, X.T @ (y - mean))
        w += d / max(1, np.abs(X @ d).max())
    return Problem(lambda solver: solver(loss), objective, objective(w))


def _repeated(rng: Any, dtype: str) -> Problem:
    """A wide lasso, whose columns are scaled so that a chosen point is optimal."""
    copies, spread = rng.choice([2, 4, 8]), rng.choice([0, 1e-4, 1e-2])
    r, B = rng.normal(size=30), rng.normal(size=(30, 160 // copies))
    X = np.tile(B, copies) + spread * rng.normal(size=(30, 160))
    pulls, strength = X.T @ r / 30, np.quantile(np.abs(B.T @ r), 0.3) / 30
    w = np.sign(pulls) * (np.abs(pulls) > strength) * rng.random(160) * 3
    w[min(len(B.T), 30) :] = 0
    X = (X * np.minimum(1, strength / np.abs(pulls))).astype(dtype)
    y = (X @ w + r).astype(dtype)
    loss = losses.squared(scipy.sparse.csc_array(X) if rng.random() < 0.5 else X, y)

    def objective(w: np.ndarray) -> float:
        return np.mean((X @ w - y) ** 2) / 2 + strength * np.abs(w).sum()

    return Problem(lambda solver: solver(loss, prox.l1(strength)), objective, objective(w))


def _outliers(rng: Any, dtype: str) -> Problem:
    """Quantile regression. A target can move on its side of the fit, so the judge's is tame."""
    X, q = rng.normal(size=(60, 4)).astype(dtype), rng.uniform(0.2, 0.8)
    y, count = (X[:, 0] + rng.normal(size=60)).astype(dtype), rng.integers(1, 4)
    y[:count] = rng.choice([-1, 1], count) * 10 ** rng.uniform(3, 12, count)
    A, tame, costs = np.c_[X, np.ones(60)], y.clip(-30, 30), np.repeat([q, 1 - q], 60) / 60
    loss = losses.quantile(X, y, q=q, intercept=True)
    bounds = [(None, None)] * 5 + [(0, None)] * 120
    rows = np.c_[A, np.eye(60), -np.eye(60)]
    best = linprog(np.r_[np.zeros(5), costs], A_eq=rows, b_eq=tame, bounds=bounds).x[:5]

    def objective(w: np.ndarray) -> float:
        return np.maximum(q * (r := tame - A @ w), (q - 1) * r).mean()

    return Problem(lambda solver: solver(loss), objective, objective(best))


@functools.partial(jax.jit, static_argnums=0)
def _weighted(solver: Callable[..., Any], X: Any, y: Any, weights: Any) -> jaxscl.Solution:
    return solver(losses.squared(X, y, intercept=True, sample_weight=weights))


def _fillers(rng: Any, dtype: str) -> Problem:
    X, used = rng.normal(size=(50, 4)).astype(dtype), rng.random(50) < 0.8
    y = (X[:, 0] + rng.normal(size=50)).astype(dtype)
    A, b = np.c_[X, np.ones(50)][used], y[used]
    X[~used, rng.integers(4) :], y[~used] = rng.choice(_FILLERS, 2)
    run = _weighted if rng.random() < 0.5 else _weighted.__wrapped__
    X = X if run is _weighted or rng.random() < 0.5 else scipy.sparse.csr_array(X)

    def objective(w: np.ndarray) -> float:
        return np.mean((A @ w - b) ** 2)

    least = objective(np.linalg.lstsq(A, b)[0])
    return Problem(lambda solver: run(solver, X, y, jnp.asarray(used)), objective, least)


_DRAWS = {
    "unbounded": _unbounded,
    "unbounded-program": _unbounded_program,
    "separated": _separated,
    "repeated": _repeated,
    "outliers": _outliers,
    "fillers": _fillers,
}
KINDS = tuple(_DRAWS)


def draw(kind: str, dtype: str, seed: int) -> Problem:
    return _DRAWS[kind](np.random.default_rng([seed, 200 + KINDS.index(kind)]), dtype)
