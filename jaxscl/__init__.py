"""Minimises f + g in JAX: a smooth convex loss plus a penalty or constraint."""

import importlib
from types import ModuleType

from jaxscl import diagnostics, losses, prox
from jaxscl._exporting import register_results as _register_results
from jaxscl.inference.covariance import covariance
from jaxscl.linalg.trees import LinearParams
from jaxscl.losses.base import Loss, self_concordant_like
from jaxscl.prox.base import Penalty
from jaxscl.solvers.api import minimize, prox_gradient, prox_newton, prox_quasi_newton
from jaxscl.solvers.solution import ConvergenceWarning, Solution
from jaxscl.solvers.statuses import Status
from jaxscl.stored import register_names as _register_names
from jaxscl.tuning.largest import lambda_max
from jaxscl.tuning.paths import path
from jaxscl.tuning.validation import cross_validate

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "LinearParams",
    "Loss",
    "Penalty",
    "Solution",
    "Status",
    "covariance",
    "cross_validate",
    "diagnostics",
    "lambda_max",
    "losses",
    "minimize",
    "path",
    "prox",
    "prox_gradient",
    "prox_newton",
    "prox_quasi_newton",
    "self_concordant_like",
]

_register_names()
_register_results()


def __getattr__(name: str) -> ModuleType:
    if name in ("optax", "plot", "sklearn"):  # slow to import, or in need of an extra
        return importlib.import_module(f"jaxscl.{name}")
    raise AttributeError(f"module 'jaxscl' has no attribute {name!r}")
