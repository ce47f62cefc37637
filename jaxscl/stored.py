"""The names under which pickles hold this library's objects. None may ever be removed or renamed.

From format version 4 on, a pickle names each as `jaxscl.<name>` if it is exported there, and else
as `jaxscl.stored.<name>`. So files can move. Versions 1 to 3 named the files of their day.
"""

import sys
from collections.abc import Callable
from types import ModuleType

from jaxscl.data.dense import Dense
from jaxscl.data.padded import PaddedRows
from jaxscl.data.sparse import Sparse
from jaxscl.linalg.spans import Spans
from jaxscl.linalg.trees import LinearParams
from jaxscl.losses.base import Combined, Loss, _composed, _scaled, _shifted, _summed
from jaxscl.losses.classification import Binomial, Logistic, Multinomial
from jaxscl.losses.family import Responses
from jaxscl.losses.functions import (
    DiagonalQuadratic,
    MatrixFunction,
    SumExp,
    _log_sum_exp,
    _quadratic,
    _sum_exp,
)
from jaxscl.losses.kinked import Hinge, KinkedModel, Quantile
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.regression import Gamma, LogCosh, NegativeBinomial, Poisson, PseudoHuber, Squared
from jaxscl.losses.risk_sets import RiskSets
from jaxscl.losses.survival import Cox, CoxModel
from jaxscl.losses.tweedie_family import Tweedie
from jaxscl.prox.axes import Slices
from jaxscl.prox.balls import L1Ball, L2Ball, SecondOrderCone, Simplex
from jaxscl.prox.base import Composed, Sum
from jaxscl.prox.folded import Folding
from jaxscl.prox.groups import Groups
from jaxscl.prox.linear import Affine, Halfspace
from jaxscl.prox.low_rank import Nuclear, Semidefinite
from jaxscl.prox.separable import Orthant, Separable
from jaxscl.prox.sorted_l1 import Slope
from jaxscl.prox.user import Custom, Projection
from jaxscl.prox.variation import TotalVariation
from jaxscl.solvers.solution import ConvergenceWarning, History, Solution, Stats
from jaxscl.solvers.statuses import Cause, Status
from jaxscl.tuning.validation import CrossValidation

_EXPORTED = ConvergenceWarning, LinearParams, Loss, Solution, Status

# Each object, by the module in which versions 1 to 3 look for it. A newer one goes under "stored".
_HOMES: dict[str, list[Callable[..., object]]] = {
    "linalg.dense": [Dense],
    "linalg.padded": [PaddedRows],
    "linalg.risk_sets": [RiskSets],
    "linalg.spans": [Spans],
    "linalg.sparse": [Sparse],
    "linalg.trees": [LinearParams],
    "losses.algebra": [Combined, _composed, _scaled, _shifted, _summed],
    "losses.base": [Loss, Combined, _composed, _scaled, _shifted, _summed],
    "losses.classification": [Binomial, Logistic, Multinomial],
    "losses.family": [Responses],
    "losses.functions": [
        DiagonalQuadratic,
        MatrixFunction,
        SumExp,
        _log_sum_exp,
        _quadratic,
        _sum_exp,
    ],
    "losses.kinked": [Hinge, KinkedModel, Quantile],
    "losses.linear": [LinearModel],
    "losses.regression": [Gamma, LogCosh, NegativeBinomial, Poisson, PseudoHuber, Squared],
    "losses.survival": [Cox, CoxModel],
    "losses.tweedie_family": [Tweedie],
    "prox.axes": [Slices],
    "prox.balls": [L1Ball, L2Ball, SecondOrderCone, Simplex],
    "prox.base": [Composed, Sum],
    "prox.folded": [Folding],
    "prox.groups": [Groups],
    "prox.linear": [Affine, Halfspace],
    "prox.low_rank": [Nuclear, Semidefinite],
    "prox.separable": [Orthant, Separable],
    "prox.sorted_l1": [Slope],
    "prox.sums": [Sum],
    "prox.user": [Custom, Projection],
    "prox.variation": [TotalVariation],
    "solvers.solution": [ConvergenceWarning, History, Solution, Stats, Status],
    "solvers.statuses": [Cause, Status],
    "tuning.validation": [CrossValidation],
}


def register_names() -> None:
    """Gives each object its name, and puts it where older pickles look."""
    for home, objects in _HOMES.items():
        module = sys.modules.setdefault(f"jaxscl.{home}", ModuleType(f"jaxscl.{home}"))
        for stored in objects:
            setattr(module, stored.__name__, stored)
            stored.__module__ = "jaxscl" if stored in _EXPORTED else __name__
