"""Random problems with a known optimum, in disguise: shifted, rescaled and respelled.

A problem is drawn in plain coordinates u, with targets chosen so that a given point is optimal.
The solver sees x = origin + units · u. The judge is NumPy, in extended precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxscl

ROWS, COLUMNS = 50, 18  # enough that the certificate estimates D
PROMISED_GAP = {"float64": 1e-8, "float32": 1e-4}


def _softplus(xp: Any, z: Any) -> Any:
    """Smooth, but autodiff is wrong about it at zero."""
    return xp.maximum(z, 0) + xp.log1p(xp.exp(-xp.abs(z)))


# The loss of a row, and the target at which its slope in z is r.
ROW_LOSSES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "squared": (lambda xp, z, y: (z - y) ** 2 / 2, lambda z, r: z - r),
    "log-loss": (lambda xp, z, y: _softplus(xp, z) - y * z, lambda z, r: 1 / (1 + np.exp(-z)) - r),
    "poisson": (lambda xp, z, y: xp.exp(z) - y * z, lambda z, r: np.exp(z) - r),
    "log-cosh": (
        lambda xp, z, y: xp.abs(z - y) + xp.log1p(xp.exp(-2 * xp.abs(z - y))),
        lambda z, r: z - np.arctanh(r),
    ),
}
# A function with a singularity at zero, and its slope.
BARRIERS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "entropy": (lambda xp, u: u * xp.log(u), lambda u: np.log(u) + 1),
    "root": (lambda xp, u: -xp.sqrt(u), lambda u: -0.5 / np.sqrt(u)),
}
KINDS = (*ROW_LOSSES, *BARRIERS, "built-in")
READINGS = ("map", "matrix", "none")  # what the spelling shows. An origin hides the matrix.


class Data(NamedTuple):
    A: Any
    y: Any
    origin: Any
    units: Any
    tilt: Any
    factor: Any
    constant: Any
    weights: Any


def _loss(xp: Any, kind: str, x: Any, data: Data) -> Any:
    u = (x if data.origin is None else x - data.origin) / data.units
    value = xp.mean(
        data.weights * ROW_LOSSES.get(kind, ROW_LOSSES["squared"])[0](xp, data.A @ u, data.y)
    )
    if kind in BARRIERS:
        value += xp.sum(BARRIERS[kind][0](xp, u) + data.tilt * u)
    return data.factor * value + data.constant


def _jax_loss(x: jax.Array, kind: str, reading: str, data: Data) -> jax.Array:
    return _loss(jnp, kind, jax.lax.optimization_barrier(x) if reading == "none" else x, data)


class Problem(NamedTuple):
    kind: str
    data: Data
    strengths: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    best: np.ndarray

    def solution(self, solver: Callable[..., Any], reading: str) -> jaxscl.Solution:
        if self.kind == "built-in":  # the last column is the intercept's
            A, y, weights = self.data.A[:, :-1], self.data.y, self.data.weights
            loss = jaxscl.losses.squared(A, y, intercept=True, sample_weight=weights)
            return solver(loss, jaxscl.prox.l1(self.strengths[:-1]))
        penalty = jaxscl.prox.l1(self.strengths) + jaxscl.prox.box(self.lower, self.upper)
        return solver(
            jaxscl.Loss(_jax_loss, args=(self.kind, reading, self.data)), penalty, self.x0
        )

    def solve(self, solver: Callable[..., Any], reading: str) -> tuple[jaxscl.Status, np.ndarray]:
        has_origin = reading != "matrix" or self.data.origin.any()
        posed = self if has_origin else self._replace(data=self.data._replace(origin=None))
        solution = posed.solution(solver, reading)
        return jaxscl.Status(int(solution.status)), np.hstack(jax.tree.leaves(solution.x))

    @property
    def underflows(self) -> bool:
        """Whether a column is past float32's stated limit, about 1e-14, and so may be refused."""
        sizes = np.abs(self.data.A).mean(axis=0) / self.data.units * np.sqrt(self.data.factor)
        return sizes.dtype == np.float32 and bool(sizes.min() < 1e-14)

    def objective(self, x: np.ndarray) -> Any:
        x, data = x.astype(np.longdouble), Data(*(np.asarray(a, np.longdouble) for a in self.data))
        return _loss(np, self.kind, x, data) + self.strengths @ np.abs(x)

    def excess(self, x: np.ndarray, allowance: float = 1) -> float:
        """The gap at x over the promised one. That includes what moving the optimum by four units
        in the last place costs, and the rounding of F's largest term, times `allowance`."""
        best, eps = self.objective(self.best), np.finfo(x.dtype).eps
        signs = np.random.default_rng(0).choice([-1, 1], (8, COLUMNS))
        nearby = np.clip(self.best * (1 + 4.0 * eps * signs), self.lower, self.upper)
        rounding = max(self.objective(point) - best for point in nearby) + eps * self.data.factor
        return float(
            (self.objective(x) - best)
            / (PROMISED_GAP[x.dtype.name] * abs(best) + allowance * rounding)
        )


def draw(kind: str, dtype: str, seed: int, member: int | None = None) -> Problem:
    """The members of a sweep have the same matrix and no origin. Half of them weigh its rows."""
    shared = rng = np.random.default_rng([seed, KINDS.index(kind)])
    if member is not None:
        rng = np.random.default_rng([seed, KINDS.index(kind), 1 + member])

    def sometimes(
        low: float, high: float, otherwise: float, shape: Any = (), rng: Any = rng
    ) -> Any:
        """Powers of ten, half of the time."""
        powers = 10 ** rng.uniform(low, high, shape)
        return (powers if rng.random() < 0.5 else np.full(shape, otherwise)).astype(dtype)

    is_single = dtype == "float32"
    units, factor = (
        sometimes(-12, 12, 1, COLUMNS, shared if kind == "built-in" else rng),
        sometimes(*(-6, 6) if is_single else (-12, 12), 1),
    )
    constant = factor * sometimes(0, 6, 0)
    farthest = 5 if is_single else 12  # beyond these the type cannot tell the start from the answer
    A = shared.normal(size=(ROWS, COLUMNS)) + shared.uniform(0, 2) * shared.normal(size=(ROWS, 1))
    weights, has_origin = np.ones(ROWS), member is None
    if member is not None and rng.random() < 0.5:
        weights = rng.poisson(2, ROWS) * 10 ** (rng.uniform(0, 3) * rng.random(ROWS))
        weights /= weights.mean()
    A[:, -1], infinite = 1, np.full(COLUMNS, np.inf, dtype)
    if kind in BARRIERS:
        u = np.minimum(10 ** rng.uniform(-5, 0.5, COLUMNS), 1)
        push = np.where(u == 1, rng.random(COLUMNS), 0)
        A *= 10 ** shared.uniform(-2, 0)
        origin = has_origin * units * sometimes(-farthest - 5, -6, 0, COLUMNS)
        floor = origin + units * 10 ** rng.uniform(-25 if is_single else -150, -7, COLUMNS)
        lower = np.maximum(
            floor.astype(dtype), np.nextafter(origin + np.finfo(dtype).tiny, infinite)
        )
        upper = origin + units
        x0 = np.where(rng.random(COLUMNS) < rng.choice([0, 0.3, 1]), lower, origin + units / 2)
        data = Data(
            A, A @ u, origin, units, -BARRIERS[kind][1](u) - push, factor, constant, weights
        )
        best, strengths = np.minimum(origin + units * u, upper), np.zeros(COLUMNS)
    else:
        is_free = (np.arange(COLUMNS) == COLUMNS - 1) | (
            rng.random(COLUMNS) < rng.choice([0, 0.3, 1])
        )
        u = rng.normal(size=COLUMNS) * (is_free | (rng.random(COLUMNS) < 0.6)) / 3
        subgradient = np.where(u == 0, rng.uniform(-1, 1, COLUMNS), np.sign(u)) * ~is_free
        strength, noise = (
            10 ** rng.uniform(-4, -1),
            rng.normal(size=ROWS) * 10 ** rng.uniform(-3, 0),
        )
        # The rows' slopes, whose weighted mean with A cancels the subgradient.
        inverse = np.linalg.solve(A.T * weights @ A, A.T)
        slopes = noise - A @ (inverse @ (weights * noise)) - ROWS * strength * subgradient @ inverse
        shrink = min(1, 0.9 / np.abs(slopes).max())
        y = ROW_LOSSES.get(kind, ROW_LOSSES["squared"])[1](A @ u, shrink * slopes)
        origin = has_origin * units * is_free * sometimes(0, farthest, 0, COLUMNS)
        if (
            kind in ("squared", "built-in") and rng.random() < 0.5
        ):  # a level, left for the intercept
            level = 10 ** rng.uniform(0, farthest)
            y, u[-1] = y + level, u[-1] + level
        if shared.random() < 0.25:  # columns with large means, which the intercept must cancel
            means = np.append(10 ** shared.uniform(0, farthest / 2, COLUMNS - 1), 0)
            A, u[-1] = A + means, u[-1] - means @ u
        if kind == "built-in":
            units[-1], origin, factor, constant = 1, 0 * units, 1, 0
            A, u, subgradient = A / units, u * units, subgradient / units
        strengths = factor * shrink * strength * ~is_free / units
        units = np.ones(COLUMNS) if kind == "built-in" else units
        data = Data(A, y, origin, units, 0 * u, factor, constant, weights)
        lower, upper, x0, best = -infinite, infinite, origin, origin + units * u
    data = Data(*(np.asarray(a, dtype) for a in data))
    return Problem(kind, data, *(a.astype(dtype) for a in (strengths, lower, upper, x0, best)))
