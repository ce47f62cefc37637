"""The share of a regression's deviance that its predictions explain, in NumPy."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, xlogy


def _tweedie(z: np.ndarray, y: np.ndarray, power: float = 1.5) -> np.ndarray:
    """The integral of (y − t) / t^power from the mean to y."""
    mean, some = np.exp(z), np.where(y > 0, y, 1)
    first = y * (boxcox(some, 1 - power) - boxcox(mean, 1 - power))
    return first - (boxcox(y, 2 - power) - boxcox(mean, 2 - power))


def _negative_binomial(z: np.ndarray, y: np.ndarray, dispersion: float = 1.0) -> np.ndarray:
    growth = np.log1p(dispersion * y) - np.log1p(dispersion * np.exp(z))
    return xlogy(y, y) - y * z - (y + 1 / dispersion) * growth


def _log_cosh(z: np.ndarray, y: np.ndarray, delta: float = 1.0) -> np.ndarray:
    u = np.abs(z - y) / delta
    return u + np.log1p(np.expm1(-2 * u) / 2)


def _pseudo_huber(z: np.ndarray, y: np.ndarray, delta: float = 1.0) -> np.ndarray:
    return (z - y) ** 2 / (np.hypot(z - y, delta) + delta)


# Each row's deviance, up to a constant factor.
_DEVIANCES: dict[str, Callable[..., np.ndarray]] = {
    "poisson": lambda z, y: _tweedie(z, y, 1),
    "gamma": lambda z, y: _tweedie(z, y, 2),
    "tweedie": _tweedie,
    "negative_binomial": _negative_binomial,
    "log_cosh": _log_cosh,
    "pseudo_huber": _pseudo_huber,
}


def explained(
    family: str, z: np.ndarray, y: np.ndarray, weights: np.ndarray | None, **parameters: float
) -> float:
    """D² of the predictors z, against the best constant. Constant targets score as in R²."""

    def deviance(z: np.ndarray) -> float:
        return float(np.average(_DEVIANCES[family](z, y, **parameters), weights=weights))

    if y.min() == y.max():
        return float(deviance(z) <= 0)
    if family in ("log_cosh", "pseudo_huber"):
        null = minimize_scalar(deviance, bracket=(y.min(), y.max())).fun
    else:
        null = deviance(np.log(np.average(y, weights=weights)))
    return 1 - deviance(z) / null
