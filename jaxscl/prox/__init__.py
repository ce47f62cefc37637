"""Penalties and constraints: the g of f + g."""

from jaxscl.prox.separable import box, l1, nonnegative
from jaxscl.prox.user import custom

__all__ = ["box", "custom", "l1", "nonnegative"]
