"""Penalties and constraints: the g of f + g."""

from jaxscl.prox.balls import l1_ball, l2_ball, second_order_cone, simplex
from jaxscl.prox.folded import mcp, scad
from jaxscl.prox.groups import group_lasso
from jaxscl.prox.linear import affine, halfspace
from jaxscl.prox.low_rank import nuclear, psd
from jaxscl.prox.separable import box, elastic_net, l1, nonnegative, ridge
from jaxscl.prox.sorted_l1 import slope
from jaxscl.prox.user import custom, from_projection
from jaxscl.prox.variation import total_variation

__all__ = [
    "affine",
    "box",
    "custom",
    "elastic_net",
    "from_projection",
    "group_lasso",
    "halfspace",
    "l1",
    "l1_ball",
    "l2_ball",
    "mcp",
    "nonnegative",
    "nuclear",
    "psd",
    "ridge",
    "scad",
    "second_order_cone",
    "simplex",
    "slope",
    "total_variation",
]
