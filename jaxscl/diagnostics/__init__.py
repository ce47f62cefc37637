"""Checks on a loss or a point that need no trust in a solver. All work under `jit` and `vmap`."""

from jaxscl.diagnostics.curvature import (
    estimate_M_f,
    existence_certificate,
    restricted_condition_number,
)
from jaxscl.diagnostics.duality import duality_gap

__all__ = ["duality_gap", "estimate_M_f", "existence_certificate", "restricted_condition_number"]
