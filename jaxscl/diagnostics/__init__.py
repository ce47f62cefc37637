"""Checks on a loss or a point that need no trust in a solver."""

from jaxscl.diagnostics.curvature import (
    estimate_M_f,
    existence_certificate,
    restricted_condition_number,
)
from jaxscl.diagnostics.duality import duality_gap
from jaxscl.diagnostics.explanation import explain

__all__ = [
    "duality_gap",
    "estimate_M_f",
    "existence_certificate",
    "explain",
    "restricted_condition_number",
]
