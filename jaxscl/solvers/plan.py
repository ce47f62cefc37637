"""Every static choice of a solve, made from the problem's structure and shape."""

import dataclasses
import math

import numpy as np

from jaxscl.backend.devices import is_visible, read_back
from jaxscl.backend.meshes import mesh_of
from jaxscl.data.padded import PaddedRows
from jaxscl.losses.base import Loss
from jaxscl.losses.family import Responses
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.structured import Structured, dense_size, design_in, matrix_of
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.groups import GroupLasso
from jaxscl.prox.operator import Operator
from jaxscl.prox.reordered import reordered
from jaxscl.prox.separable import Separable
from jaxscl.prox.sums import Composite
from jaxscl.solvers.interior.choice import interior
from jaxscl.solvers.interior.method import InteriorNewton
from jaxscl.solvers.iterated import Iterated
from jaxscl.solvers.methods.base import Method, Sweep
from jaxscl.solvers.methods.bfgs import LimitedBFGS
from jaxscl.solvers.methods.columns import ColumnNewton
from jaxscl.solvers.methods.direct import DirectNewton
from jaxscl.solvers.methods.gradient import Gradient
from jaxscl.solvers.methods.kronecker import Kronecker
from jaxscl.solvers.methods.newton import Newton
from jaxscl.solvers.methods.paper import PaperGradient, PaperNewton
from jaxscl.solvers.methods.quasi_newton import QuasiNewton
from jaxscl.solvers.methods.shared import SharedNewton
from jaxscl.solvers.methods.shared_set import SharedSet
from jaxscl.solvers.working_set.method import OnAllFeatures, WorkingSet, shrinks
from jaxscl.solvers.working_set.pairs import suits_pairs
from jaxscl.structure.matrix import Direct, Matrix

DEFAULT_MEMORY = 10
_LARGEST_DIRECT, _LARGEST_DIRECT_DATA = 64, 2**20  # coordinates, and entries
_LARGEST_GRAM = 256  # coordinates: forming it costs about what a product for every 15th does
_LEAST_SET, _SET_PER_ROW, _LARGEST_METRIC = 256, 4, 1024  # features
# From these on, a CPU shares a metric. Fewer members gain little, and folds on a path nothing.
_LEAST_MEMBERS, _FEATURES_PER_MEMBER = 12, 32
_LARGEST_BLOCK = 2**28  # entries, into which a sparse matrix's columns are gathered


@dataclasses.dataclass(frozen=True)
class Plan:
    method: Method
    max_steps: int
    follows_paper: bool = False  # then the loss is taken as written, in the user's coordinates
    guesses_start: bool = False
    keeps_history: bool = False
    shows_progress: bool = False
    differentiates_iterate: bool = False  # even if the solve was cut short
    may_separate: bool = False  # whether some coefficient may bear no penalty
    uses_structure: bool = False  # whether the solve sees what was read from a user's loss
    has_constant_hessian: bool = False  # then steps update the gradient, from one product with it
    forms_gram: bool = False  # whether that Hessian is formed, once for a whole sweep
    trusts_gram: bool = False  # even if it blurs directions, which gradient steps would not resolve

    def fitted(self, loss: Loss, penalty: FlatPenalty) -> "Plan":
        """With the choices that rest on the problem."""
        method, size = self.method, sum(penalty.sizes)
        is_special = self.follows_paper or method.reads_columns
        is_constant = loss._is_quadratic() and penalty.is_convex and not is_special
        pays = size <= _LARGEST_GRAM and dense_size(loss, penalty) >= 2 * size**2
        forms_gram = is_constant and (pays or isinstance(method, DirectNewton))
        if is_interior := isinstance(method, InteriorNewton):
            forms_gram = is_constant and method.bandwidth is None
        return dataclasses.replace(
            self,
            method=method if penalty.is_exact or is_interior else Iterated(method),
            may_separate=may_leave_free(loss, penalty),
            uses_structure=isinstance(loss, Structured) and not (self.follows_paper or is_interior),
            has_constant_hessian=is_constant,
            forms_gram=forms_gram,
            trusts_gram=isinstance(method, Gradient),
        )

    def describe(self) -> str:
        is_news = self.forms_gram and not isinstance(self.method, DirectNewton | InteriorNewton)
        return self.method.describe() + ", with a Gram matrix for its products" * is_news


def may_leave_free(loss: Loss, penalty: FlatPenalty) -> bool:
    """False if it is seen that a ridge, an L1 term or a group holds every coefficient."""

    def holds(part: Operator) -> bool:
        match part:
            case Separable(l1=l1, l2=l2):
                strengths = [a for a in (l1, l2) if a is not None]
            case GroupLasso(strengths=by_group):
                strengths = [by_group]
            case Composite(core=core, simple=simple):
                return holds(core) or holds(simple)
            case _:
                return True
        return any(is_visible(a) and np.all(read_back(a) > 0) for a in strengths)

    parts = penalty.parts[:1] if isinstance(loss, LinearModel) else penalty.parts
    return not (loss._is_quadratic() or all(map(holds, parts)))


def fastest(loss: Loss, penalty: FlatPenalty) -> Method:
    """What `minimize` runs."""
    if method := interior(loss, penalty):
        return method
    if not penalty.is_exact:
        return Gradient()
    is_small = sum(penalty.sizes) <= _LARGEST_DIRECT and loss._is_quadratic()
    if (
        is_small
        and 0 < dense_size(loss, penalty) <= _LARGEST_DIRECT_DATA
        and DirectNewton.suits(penalty)
    ):
        return DirectNewton()
    if model := kronecker(loss, penalty, DEFAULT_MEMORY):
        shared = for_sweeps(loss, penalty).method
        if _is_entrywise(loss) and type(shared) is SharedNewton:
            return shared  # outputs that only the penalty couples are as members of a sweep
        sweep = Sweep(shared, math.inf) if isinstance(shared, SharedNewton) else None
        return QuasiNewton(model, sweep=sweep)
    return newton(loss, penalty)


def published(loss: Loss, penalty: FlatPenalty) -> Method:
    """What `minimize` runs with `step="paper"`."""
    return PaperNewton() if penalty.is_exact else PaperGradient()


def newton(loss: Loss, penalty: FlatPenalty) -> Method:
    if method := interior(loss, penalty):
        return method
    if (design := design_in(loss)) is None or not penalty.is_exact:
        return Newton()
    # On a mesh, listing columns or taking turns would move data between devices.
    sweep = for_sweeps(loss, penalty)
    if mesh_of((loss, penalty)) is not None:
        return sweep.method
    kind = WorkingSet if _shrinks(loss, penalty) else OnAllFeatures
    return kind(suits_pairs(design, penalty.convex()), sweep=sweep)


def for_sweeps(loss: Loss, penalty: FlatPenalty) -> Sweep:
    """The shared metric: on all columns if it can hold them, and else on a working set."""
    design, matrix = design_in(loss), matrix_of(loss)
    assert design is not None
    num_rows, num_features = design.shape
    # Without convexity the metric would choose a stationary point, and so members would interact.
    is_suited = penalty.is_convex and not isinstance(design, PaddedRows)
    if matrix:  # rows and a ridge must make up its Hessian
        is_suited &= matrix.has_rows and matrix.direct is not Direct.GENERAL
        is_suited &= not matrix.num_others
        is_suited &= penalty.is_separable or not matrix.sums[0].is_scaled
    size = _LARGEST_METRIC
    if shrinks := _shrinks(loss, penalty):
        size = min(size, max(_LEAST_SET, _SET_PER_ROW * num_rows))
    if not design.is_dense:
        size = min(size, _LARGEST_BLOCK // num_rows)
    if not is_suited or (size < num_features and not (shrinks and size >= _LEAST_SET)):
        return Sweep(ColumnNewton(), math.inf)
    if size < num_features or not design.is_dense:
        return Sweep(SharedSet(min(size, num_features)), math.inf)
    # On wide data, a CPU is faster on each member's own few columns.
    is_tall = num_rows >= num_features / 2
    least = max(_LEAST_MEMBERS, num_features / _FEATURES_PER_MEMBER) if is_tall else math.inf
    return Sweep(SharedNewton(), least)


def limited_bfgs(loss: Loss, penalty: FlatPenalty, memory: int) -> Method:
    return QuasiNewton(kronecker(loss, penalty, memory) or LimitedBFGS(memory))


def kronecker(loss: Loss, penalty: FlatPenalty, memory: int) -> Kronecker | None:
    """The model for rows with several outputs on one device, if their Gram matrix is cheap."""
    design, matrix = design_in(loss), matrix_of(loss)
    if isinstance(loss, LinearModel):
        outputs = loss.family.outputs
    elif matrix and matrix.has_rows and not (matrix.num_others or matrix.sums[0].is_scaled):
        outputs = matrix.outputs
    else:
        return None
    if not (design and outputs and penalty.is_exact) or mesh_of((loss, penalty)) is not None:
        return None
    is_cheap = design.has_cheap_gram(design.shape[1])
    return Kronecker(memory, outputs[0]) if is_cheap else None


def in_matrix_order(penalty: FlatPenalty, matrix: Matrix) -> FlatPenalty:
    """The penalty on the coefficients, on the intercept, and on any other coordinates."""
    sizes = matrix.num_features * matrix.width, matrix.has_intercept * matrix.width
    return reordered(penalty, matrix.order, (*sizes, matrix.num_others))


def _is_entrywise(loss: Loss) -> bool:
    if matrix := matrix_of(loss):
        return matrix.is_entrywise
    return isinstance(loss, LinearModel) and isinstance(loss.family, Responses)


def _shrinks(loss: Loss, penalty: FlatPenalty) -> bool:
    if matrix := matrix_of(loss):
        return shrinks(in_matrix_order(penalty.convex(), matrix), matrix.num_features, matrix.width)
    assert isinstance(loss, LinearModel)
    return shrinks(penalty.convex(), loss.design.shape[1], math.prod(loss.family.outputs))
