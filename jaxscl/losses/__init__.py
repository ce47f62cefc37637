"""Built-in losses, each with its M_f: the f of f + g."""

from jaxscl.losses.classification import logistic, multinomial
from jaxscl.losses.functions import log_sum_exp, quadratic, sum_exp
from jaxscl.losses.kinked import hinge, quantile
from jaxscl.losses.regression import (
    gamma,
    linear_model,
    log_cosh,
    negative_binomial,
    poisson,
    pseudo_huber,
    squared,
)
from jaxscl.losses.survival import cox
from jaxscl.losses.tweedie_family import tweedie

__all__ = [
    "cox",
    "gamma",
    "hinge",
    "linear_model",
    "log_cosh",
    "log_sum_exp",
    "logistic",
    "multinomial",
    "negative_binomial",
    "poisson",
    "pseudo_huber",
    "quadratic",
    "quantile",
    "squared",
    "sum_exp",
    "tweedie",
]
