"""When the interior-point method is the one to run, and on which factor."""

from jaxscl.backend.meshes import has_explicit_axes, is_in_shard_map, mesh_of
from jaxscl.losses.base import Fitted, Loss
from jaxscl.losses.functions import LEAST_WIDE, DiagonalQuadratic
from jaxscl.losses.kinked import KinkedModel
from jaxscl.losses.structured import dense_size, structure_of
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.maps import Differences
from jaxscl.solvers.interior.method import InteriorNewton
from jaxscl.solvers.interior.pieces import band_of, mapped, pieces_of

_LEAST_BANDED, _LARGEST_IMAGE, _LARGEST_DENSE = 48, 100, 1_200  # coordinates
MOST_FACTOR, MOST_ENTRIES = 5_000, 250_000_000  # rows of a dense factor, and entries of all of D
_COLUMNS_PER_ROW = 20
_WIDEST_BAND, _MOST_WORK = 24, 1e10  # entries in a row of a factor, and products to form one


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
    bandwidth = 0 if has_kinks or isinstance(loss, DiagonalQuadratic) else size
    bandwidth = structure_of(loss).hessian_bandwidth if isinstance(loss, Fitted) else bandwidth
    is_wide = bandwidth == 0 and size > max(LEAST_WIDE, num_rows * 1.25)
    dense = InteriorNewton(0 if is_wide else None, _has_barrier(loss), is_wide)
    fits = (num_rows if is_wide else max(num_rows, size)) * size <= MOST_ENTRIES
    fits &= (num_rows if is_wide else size) <= MOST_FACTOR
    if has_kinks:  # no other method takes those
        return dense if fits else None
    if is_in_shard_map() or has_explicit_axes() or mesh_of((loss, penalty)) is not None:
        return None
    spans = size > _LEAST_BANDED and isinstance(loss, Fitted) and band_of(pieces, size)
    if spans and max(bandwidth, spans.width) * (size + num_rows) <= _WIDEST_BAND * size:
        return InteriorNewton(bandwidth, _has_barrier(loss))
    # The prox of an image's variation takes few iterations.
    if size > _LARGEST_IMAGE and any(isinstance(D, Differences) and D.axes[1:] for D in maps):
        return None
    # A large factor pays if there is only one subproblem, whose many rows would slow an iteration.
    is_program = loss._is_quadratic() and _COLUMNS_PER_ROW * num_rows >= size
    is_cheap = (
        size <= _LARGEST_DENSE
        and (num_rows * size + dense_size(loss, penalty)) * size <= _MOST_WORK
    )
    return dense if fits and (is_wide or is_cheap or is_program) else None


def _has_barrier(loss: Loss) -> bool:
    return isinstance(loss, Fitted) and structure_of(loss).has_barrier
