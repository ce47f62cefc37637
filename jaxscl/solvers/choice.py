"""Which metric suits a problem, by its structure and shape."""

import math

from jaxscl.linalg.meshes import mesh_of
from jaxscl.linalg.trees import size_of
from jaxscl.losses.base import Loss
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.structured import Structured
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.metrics import direct
from jaxscl.solvers.metrics.anchors import Anchored, Kronecker
from jaxscl.solvers.metrics.base import Metric
from jaxscl.solvers.metrics.hybrid import Hybrid
from jaxscl.solvers.metrics.momentum import Momentum
from jaxscl.solvers.metrics.newton import Newton
from jaxscl.solvers.metrics.quasi_newton import LimitedBFGS
from jaxscl.solvers.metrics.working_set import WorkingSet
from jaxscl.structure.matrix import Matrix

DEFAULT_MEMORY = 10


def fastest(loss: Loss, penalty: FlatPenalty) -> Metric:
    if not penalty.is_exact:
        return Momentum(is_scalar=False)
    if not loss.convex:
        return Newton()
    if _has_direct_solve(loss, penalty):
        return Hybrid(direct.DirectSolve(), first_steps=8)
    if first := kronecker(loss, penalty, DEFAULT_MEMORY):
        return Hybrid(first, first_steps=60)
    matrix = matrix_of(loss)
    if isinstance(loss, LinearModel) or (matrix and matrix.has_rows):
        return newton(loss, penalty)
    size, data = sum(penalty.sizes), size_of((loss.M_f, loss.args))
    if size <= 64 or (size <= 256 and data >= size**2):
        return Hybrid(Anchored(DEFAULT_MEMORY))
    if data >= 300 * size and not matrix:
        return Hybrid(LimitedBFGS(DEFAULT_MEMORY))
    return newton(loss, penalty)


def _has_direct_solve(loss: Loss, penalty: FlatPenalty) -> bool:
    is_small = sum(penalty.sizes) <= 64 and 0 < dense_size(loss, penalty) <= 2**20
    return loss._is_quadratic() and is_small and direct.suits(penalty)


def dense_size(loss: Loss, penalty: FlatPenalty) -> int:
    """The entries of the loss's data, or 0 if they are sparse or sharded, and so make no matrix."""
    design = getattr(loss, "design", None)
    if mesh_of((loss, penalty)) is not None or (design is not None and not design.is_dense):
        return 0
    return size_of(loss.args) if design is None else math.prod(design.shape)


def newton(loss: Loss, penalty: FlatPenalty, follows_paper: bool = False) -> Metric:
    if (
        (isinstance(loss, LinearModel) or matrix_of(loss))
        and penalty.is_exact
        and not follows_paper
    ):
        return WorkingSet(is_sharded=mesh_of((loss, penalty)) is not None)
    return Newton(follows_paper)


def kronecker(loss: Loss, penalty: FlatPenalty, memory: int) -> Kronecker | None:
    """The metric for rows with several outputs on one device, if their Gram matrix is cheap."""
    if not penalty.is_exact:
        return None
    if isinstance(loss, LinearModel):
        outputs = loss.family.outputs
    elif (matrix := matrix_of(loss)) and matrix.has_rows and not matrix.num_others:
        outputs = () if matrix.sums[0].is_scaled else matrix.outputs
    else:
        return None
    design = loss.design  # type: ignore[attr-defined]
    is_cheap = (
        outputs and mesh_of((loss, penalty)) is None and design.has_cheap_gram(design.shape[1])
    )
    return Kronecker(memory, *outputs) if is_cheap else None


def matrix_of(loss: Loss) -> Matrix | None:
    return loss.matrix if isinstance(loss, Structured) else None
