"""Built-in losses, each with its M_f: the f of f + g."""

from jaxscl.losses.families import logistic, multinomial, poisson
from jaxscl.losses.functions import sum_exp

__all__ = ["logistic", "multinomial", "poisson", "sum_exp"]
