"""Sums and compositions with a known optimum, or with no feasible point, in disguise.

As in `disguises.py` the solver sees x = origin + units · u, and each row has a unit of its own. The
judge adds a price for every violation, which is high enough that the optimum stays the optimum.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxscl
from benchmarks.disguises import COLUMNS, PROMISED_GAP, ROW_LOSSES, ROWS
from jaxscl import prox

KINDS = ("sum", "composition", "linear", "empty")
_NUM_RULES = 12


class Data(NamedTuple):
    A: Any
    y: Any
    tilt: Any
    origin: Any
    units: Any
    factor: Any
    G: Any  # of the rules on u: least ≤ Gu ≤ most, at a cost of strengths·|Gu − kinks|
    least: Any
    most: Any
    kinks: Any
    strengths: Any
    lower: Any
    upper: Any


def _loss(xp: Any, kind: str, x: Any, data: Data) -> Any:
    u = (x - data.origin) / data.units
    if kind == "linear":
        return data.factor * (data.tilt @ u)
    row_loss = ROW_LOSSES["poisson" if kind == "composition" else "squared"][0]
    return data.factor * (xp.mean(row_loss(xp, data.A @ u, data.y)) + data.tilt @ u)


def _images(x: Any, data: Data) -> Any:
    return data.G @ ((x - data.origin) / data.units)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(solver: Callable[..., Any], kind: str, data: Data, x0: Any) -> jaxscl.Solution:
    penalty = prox.box(data.lower, data.upper)
    penalty += prox.box(data.least, data.most).compose(lambda x: _images(x, data))
    if kind != "sum":
        penalty += prox.l1(data.strengths).compose(lambda x: _images(x, data) - data.kinks)
    return solver(lambda x: _loss(jnp, kind, x, data), penalty, x0)


class Problem(NamedTuple):
    kind: str
    data: Data
    prices: np.ndarray
    best: np.ndarray

    def solve(self, solver: Callable[..., Any], reading: str) -> tuple[jaxscl.Status, np.ndarray]:
        kind = "sum" if self.kind == "empty" else self.kind
        solution = _solve(solver, kind, self.data, self.data.origin)
        return jaxscl.Status(int(solution.status)), np.asarray(solution.x)

    def objective(self, x: np.ndarray) -> Any:
        x, data = x.astype(np.longdouble), Data(*(np.asarray(a, np.longdouble) for a in self.data))
        images = _images(x, data)
        outside = np.abs(images - np.clip(images, data.least, data.most))
        value = _loss(np, self.kind, x, data) + data.strengths @ np.abs(images - data.kinks)
        return value + self.prices @ outside

    def excess(self, x: np.ndarray, allowance: float = 1) -> float:
        """As for `disguises.Problem`, but a row adds up the rounding of all its terms."""
        if self.kind == "empty" or np.any((x < self.data.lower) | (x > self.data.upper)):
            return np.inf
        best, eps = self.objective(self.best), np.finfo(x.dtype).eps
        sizes = np.abs(self.best.astype(float)) + np.abs(self.data.origin)
        images = np.abs(self.data.G) @ (sizes / self.data.units)
        rounding = 8 * eps * ((self.prices + self.data.strengths) @ images + self.data.factor)
        return float(
            (self.objective(x) - best)
            / (PROMISED_GAP[x.dtype.name] * abs(best) + allowance * rounding)
        )


def draw(kind: str, dtype: str, seed: int) -> Problem:
    rng, is_single = np.random.default_rng([seed, 100 + KINDS.index(kind)]), dtype == "float32"

    def sometimes(low: float, high: float, otherwise: float, shape: Any = ()) -> np.ndarray:
        powers = 10 ** rng.uniform(low, high, shape)
        return (powers if rng.random() < 0.5 else np.full(shape, otherwise)).astype(dtype)

    widest = 4 if is_single else 9
    units, row_units = (sometimes(-widest, widest, 1, n) for n in (COLUMNS, _NUM_RULES))
    factor, far = sometimes(-widest, widest, 1), sometimes(0, 2.5 if is_single else 9, 0, COLUMNS)
    origin = units * far
    best = (origin + units * rng.normal(size=COLUMNS) / 3).astype(dtype)
    u = (best.astype(float) - origin) / units

    # A rule holds as an equality, at its upper end, or with room. Some are redundant or idle.
    G = rng.normal(size=(_NUM_RULES, COLUMNS)) * (
        rng.random((_NUM_RULES, COLUMNS)) < rng.uniform(0.2, 1)
    )
    G[0] = G[1] if rng.random() < 0.3 else G[0]
    images, state = G @ u, rng.integers(3, size=_NUM_RULES)
    forces = rng.random(_NUM_RULES) * (rng.random(_NUM_RULES) < 0.9) * (state < 2) / 3
    forces *= np.where(state == 0, rng.choice([-1, 1], _NUM_RULES), 1)
    least = np.where(state == 0, images, np.where(state == 1, images - 1, -np.inf))
    most = np.where(state < 2, images, images + 10 ** rng.uniform(-2, 3, _NUM_RULES))
    strengths = rng.random(_NUM_RULES) * (kind in ("composition", "linear")) / 3
    sides = rng.choice([-1, 0, 1], _NUM_RULES)
    slopes = strengths * np.where(sides == 0, rng.uniform(-1, 1, _NUM_RULES), sides)
    is_held = rng.random(COLUMNS) < 0.3
    room = units * 10 ** rng.uniform(0, 2, COLUMNS)
    lower, upper = np.where(is_held, best, best - room), best + room
    if kind == "empty":  # the last rule contradicts a sum of three others
        weights = rng.random(3) + 0.1
        G[-1], least[-1], most[-1] = weights @ G[2:5], weights @ most[2:5], np.inf
        least[-1] += 10 ** rng.uniform(-2, 1) * max(1, np.abs(most[2:5]).max() / 100)

    A = rng.normal(size=(ROWS, COLUMNS)) * (rng.random(COLUMNS) < rng.choice([0.5, 1]))
    residuals = rng.normal(size=ROWS) / 10
    y = ROW_LOSSES["poisson" if kind == "composition" else "squared"][1](A @ u, residuals)
    tilt = is_held * rng.random(COLUMNS) - (forces + slopes) @ G
    tilt -= 0 if kind == "linear" else residuals @ A / ROWS
    rules = G * row_units[:, None], *(a * row_units for a in (least, most, images - sides / 2))
    data = Data(
        A, y, tilt, origin, units, factor, *rules, factor * strengths / row_units, lower, upper
    )
    prices = factor * (2 * np.abs(forces) + 0.1) / row_units
    return Problem(kind, Data(*(np.asarray(a, dtype) for a in data)), prices, best)
