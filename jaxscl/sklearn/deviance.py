"""The share of a regression's deviance that its predictions explain, in NumPy."""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, xlogy


def _tweedie(z: Any, y: Any, power: float = 1.5) -> Any:
    """The integral of (y − t) / t^power from the mean to y."""
    mean, some = np.exp(z), np.where(y > 0, y, 1)
    first = y * (boxcox(some, 1 - power) - boxcox(mean, 1 - power))
    return first - (boxcox(y, 2 - power) - boxcox(mean, 2 - power))


def _negative_binomial(z: Any, y: Any, dispersion: float = 1.0) -> Any:
    growth = np.log1p(dispersion * y) - np.log1p(dispersion * np.exp(z))
    return xlogy(y, y) - y * z - (y + 1 / dispersion) * growth


def _log_cosh(z: Any, y: Any, delta: float = 1.0) -> Any:
    u = np.abs(z - y) / delta
    return u + np.log1p(np.expm1(-2 * u) / 2)


def _pseudo_huber(z: Any, y: Any, delta: float = 1.0) -> Any:
    return (z - y) ** 2 / (np.hypot(z - y, delta) + delta)


# Each row's deviance, up to a constant factor.
_DEVIANCES: dict[str, Any] = {
    "poisson": lambda z, y: _tweedie(z, y, 1),
    "gamma": lambda z, y: _tweedie(z, y, 2),
    "tweedie": _tweedie,
    "negative_binomial": _negative_binomial,
    "log_cosh": _log_cosh,
    "pseudo_huber": _pseudo_huber,
}


def explained(family: str, z: Any, y: Any, weights: Any, **parameters: Any) -> float:
    """D² of the predictors z, against the best constant. Constant targets score as in R²."""

    def deviance(z: Any) -> float:
        return float(np.average(_DEVIANCES[family](z, y, **parameters), weights=weights))

    if y.min() == y.max():
        return float(deviance(z) <= 0)
    if family in ("log_cosh", "pseudo_huber"):
        null = minimize_scalar(deviance, bracket=(y.min(), y.max())).fun
    else:
        null = deviance(np.log(np.average(y, weights=weights)))
    return 1 - deviance(z) / null
