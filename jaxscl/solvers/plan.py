"""Every static choice of a solve, made from the problem's structure and shape."""

import dataclasses
import math

import jax
import numpy as np

from jaxscl._checks import is_visible
from jaxscl.linalg.design import Design
from jaxscl.linalg.maps import Differences
from jaxscl.linalg.meshes import has_explicit_axes, is_in_shard_map, mesh_of
from jaxscl.linalg.padded import PaddedRows
from jaxscl.linalg.trees import size_of
from jaxscl.losses.base import Fitted, Loss
from jaxscl.losses.family import Responses
from jaxscl.losses.functions import LEAST_WIDE, DiagonalQuadratic
from jaxscl.losses.kinked import KinkedModel
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.structured import Structured, structure_of
from jaxscl.prox.base import Penalty
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.groups import GroupLasso
from jaxscl.prox.pieces import band_of, mapped, pieces_of
from jaxscl.prox.reordered import reordered
from jaxscl.prox.separable import Separable
from jaxscl.prox.sums import Composite
from jaxscl.solvers.methods.base import Method, Sweep
from jaxscl.solvers.methods.bfgs import LimitedBFGS
from jaxscl.solvers.methods.columns import ColumnNewton
from jaxscl.solvers.methods.direct import DirectNewton
from jaxscl.solvers.methods.gradient import Gradient
from jaxscl.solvers.methods.interior import InteriorNewton
from jaxscl.solvers.methods.kronecker import Kronecker
from jaxscl.solvers.methods.newton import Newton
from jaxscl.solvers.methods.paper import PaperGradient, PaperNewton
from jaxscl.solvers.methods.quasi_newton import QuasiNewton
from jaxscl.solvers.methods.shared import SharedNewton
from jaxscl.solvers.methods.shared_set import SharedSet
from jaxscl.solvers.methods.working_set import WorkingSet, shrinks
from jaxscl.structure.matrix import Direct, Matrix

DEFAULT_MEMORY = 10
_LARGEST_DIRECT, _LARGEST_DIRECT_DATA = 64, 2**20  # coordinates, and entries
_LARGEST_GRAM = 256  # coordinates: forming it costs about what a product for every 15th does
_LEAST_BANDED, _LARGEST_IMAGE, _LARGEST_DENSE = 48, 100, 1_200  # coordinates
_LEAST_SET, _SET_PER_ROW, _LARGEST_METRIC = 256, 4, 1024  # features
# From these on, a CPU shares a metric. Fewer members gain little, and folds on a path nothing.
_LEAST_MEMBERS, _FEATURES_PER_MEMBER = 12, 32
_LARGEST_BLOCK = 2**28  # entries, into which a sparse matrix's columns are gathered
MOST_FACTOR, MOST_ENTRIES = 5_000, 250_000_000  # rows of a dense factor, and entries of all of D
_COLUMNS_PER_ROW = 20
_WIDEST_BAND, _MOST_WORK = 24, 1e10  # entries in a row of a factor, and products to form one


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

    def has_constant_hessian(self, loss: Loss, penalty: FlatPenalty) -> bool:
        """Whether steps update the gradient, from one product with the Hessian."""
        is_special = self.follows_paper or self.method.reads_columns
        return loss._is_quadratic() and penalty.is_convex and not is_special

    def forms_gram(self, loss: Loss, penalty: FlatPenalty) -> bool:
        """Whether that Hessian is formed, once for a whole sweep."""
        size = sum(penalty.sizes)
        if isinstance(self.method, InteriorNewton):
            return self.method.reach is None
        pays = size <= _LARGEST_GRAM and _dense_size(loss, penalty) >= 2 * size**2
        return self.has_constant_hessian(loss, penalty) and (
            pays or isinstance(self.method, DirectNewton)
        )

    def describe(self, loss: Loss, penalty: FlatPenalty) -> str:
        if isinstance(self.method, InteriorNewton):
            return self.method.describe()
        notes = {
            "a working set of features": isinstance(self.method, WorkingSet)
            and _shrinks(loss, penalty),
            "each prox found by iteration": not penalty.is_exact,
            "a Gram matrix for its products": self.forms_gram(loss, penalty)
            and not isinstance(self.method, DirectNewton),
        }
        found = " and ".join(text for text, holds in notes.items() if holds)
        return self.method.describe() + (f", with {found}" if found else "")


def may_leave_free(loss: Loss, penalty: FlatPenalty) -> bool:
    """False if it is seen that a ridge, an L1 term or a group holds every coefficient."""

    def holds(part: Penalty) -> bool:
        match part:
            case Separable(l1=l1, l2=l2):
                strengths = [a for a in (l1, l2) if a is not None]
            case GroupLasso(strengths=by_group):
                strengths = [by_group]
            case Composite(core=core, simple=simple):
                return holds(core) or holds(simple)
            case _:
                return True
        return any(
            is_visible(a) and np.all((jax.device_get(a) if isinstance(a, jax.Array) else a) > 0)
            for a in strengths
        )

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
        and 0 < _dense_size(loss, penalty) <= _LARGEST_DIRECT_DATA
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


def interior(loss: Loss, penalty: FlatPenalty) -> InteriorNewton | None:
    """For a piecewise linear term that has no exact prox, if a factor is affordable."""
    size, has_kinks = sum(penalty.sizes), loss._has_kinks()
    # A prox such as the simplex's takes one step size, which a barrier's curvature would make tiny.
    if penalty.is_exact and not has_kinks and (penalty.is_separable or not _has_barrier(loss)):
        return None
    if not (loss.convex and penalty.is_convex) or (pieces := pieces_of(penalty)) is None:
        return None
    maps = [piece.map for piece in mapped(pieces)]
    num_rows = sum(D.num_rows for D in maps) + (
        loss.design.shape[0] if isinstance(loss, KinkedModel) else 0
    )
    reach = 0 if has_kinks or isinstance(loss, DiagonalQuadratic) else size
    reach = structure_of(loss).hessian_reach if isinstance(loss, Fitted) else reach
    is_wide = reach == 0 and size > max(LEAST_WIDE, num_rows * 1.25)
    dense = InteriorNewton(0 if is_wide else None, _has_barrier(loss), is_wide)
    fits = (num_rows if is_wide else max(num_rows, size)) * size <= MOST_ENTRIES
    fits &= (num_rows if is_wide else size) <= MOST_FACTOR
    if has_kinks:  # no other method takes those
        return dense if fits else None
    if is_in_shard_map() or has_explicit_axes() or mesh_of((loss, penalty)) is not None:
        return None
    spans = size > _LEAST_BANDED and isinstance(loss, Fitted) and band_of(pieces, size)
    if spans and max(reach, spans.width) * (size + num_rows) <= _WIDEST_BAND * size:
        return InteriorNewton(reach, _has_barrier(loss))
    # The prox of an image's variation takes few iterations.
    if size > _LARGEST_IMAGE and any(isinstance(D, Differences) and D.axes[1:] for D in maps):
        return None
    # A large factor pays if there is only one subproblem, whose many rows would slow an iteration.
    is_program = loss._is_quadratic() and _COLUMNS_PER_ROW * num_rows >= size
    is_cheap = (
        size <= _LARGEST_DENSE
        and (num_rows * size + _dense_size(loss, penalty)) * size <= _MOST_WORK
    )
    return dense if fits and (is_wide or is_cheap or is_program) else None


def _has_barrier(loss: Loss) -> bool:
    return isinstance(loss, Fitted) and structure_of(loss).has_barrier


def newton(loss: Loss, penalty: FlatPenalty) -> Method:
    if method := interior(loss, penalty):
        return method
    if _design_of(loss) is None or not penalty.is_exact:
        return Newton()
    # On a mesh, listing columns or taking turns would move data between devices.
    sweep = for_sweeps(loss, penalty)
    return WorkingSet(sweep=sweep) if mesh_of((loss, penalty)) is None else sweep.method


def for_sweeps(loss: Loss, penalty: FlatPenalty) -> Sweep:
    """The shared metric: on all columns if it can hold them, and else on a working set."""
    design, matrix = _design_of(loss), matrix_of(loss)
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
    design, matrix = _design_of(loss), matrix_of(loss)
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


def matrix_of(loss: Loss) -> Matrix | None:
    return loss.matrix if isinstance(loss, Structured) else None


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


def _design_of(loss: Loss) -> Design | None:
    return loss.design if isinstance(loss, LinearModel | Structured) else None


def _dense_size(loss: Loss, penalty: FlatPenalty) -> int:
    """The entries of the loss's data, or 0 if they are sparse or sharded, and so make no matrix."""
    design = _design_of(loss)
    if mesh_of((loss, penalty)) is not None or (design is not None and not design.is_dense):
        return 0
    return size_of(loss.args) if design is None else math.prod(design.shape)
