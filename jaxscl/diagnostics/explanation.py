"""What the solvers make of a loss, in words."""

from jaxscl._types import LossLike, PyTree
from jaxscl.data.design import Design
from jaxscl.losses.base import Fitted, Loss, as_loss
from jaxscl.losses.linear import LinearModel
from jaxscl.losses.structured import Structured, matrix_of, structure_of, with_structure
from jaxscl.losses.survival import CoxModel
from jaxscl.prox.layout import lay_out
from jaxscl.solvers import responses
from jaxscl.solvers.interior.method import InteriorNewton
from jaxscl.solvers.plan import Plan, fastest
from jaxscl.solvers.solve import checked_start
from jaxscl.structure.matrix import Direct, Matrix
from jaxscl.structure.reading import Structure


def explain(loss: LossLike, prox: PyTree = None, x0: PyTree = None) -> str:
    """Says what was found in a loss, what `minimize` will run, and what blocked a faster way.

    The arguments are those of `minimize`. The text is for people, and its wording may change.

    >>> X = jnp.ones((100, 3))
    >>> print(jaxscl.diagnostics.explain(lambda w: jnp.cosh(X @ w - 1).sum(), None, jnp.zeros(3)))
    Found: a sum over the rows of a dense 100 × 3 matrix.
    Method: ...
    """
    loss = as_loss(loss)
    x0 = checked_start(loss, x0)
    fitted, penalty = loss._fit(x0), lay_out(prox, x0, loss._is_by_class())
    read = with_structure(fitted, x0, penalty, keeps_order=not penalty.is_exact)
    # A cached reading may be that of an equal function on other lines.
    structure = structure_of(fitted, is_fresh=True) if isinstance(fitted, Fitted) else None
    found = "a quadratic, and " * (read._is_quadratic() and not read._has_kinks()) + _found(
        read, structure
    )
    is_split = responses.are_separate(read, penalty)
    posed = responses.like_one(read, penalty) if is_split else (read, penalty)
    method = fastest(*posed)
    lines = {
        "Found": found,
        "Method": Plan(method, method.default_max_steps).fitted(*posed).describe()
        + ", for each response" * is_split,
    }
    if (
        structure
        and not isinstance(method, InteriorNewton)
        and (blocked := _blocked(read, structure))
    ):
        lines["Blocked"] = blocked
    return "\n".join(f"{name}: {text}." for name, text in lines.items())


def _found(loss: Loss, structure: Structure | None) -> str:
    if isinstance(loss, CoxModel):
        return f"a built-in partial likelihood on {_describe(loss.design)}"
    if isinstance(loss, LinearModel):
        return f"a built-in sum over the rows of {_describe(loss.design)}"
    if structure is None:
        return "a built-in loss"
    if not isinstance(loss, Structured):
        return "no structure to use, so the loss is evaluated as it was written"
    if loss.matrix:
        return _describe_matrix(loss.matrix, loss.design)
    if not structure.images:
        return "no costly linear map"
    size = sum(value.size for value in structure.images)
    return f"a linear map of x, whose {size:,} results are kept from step to step"


def _describe(design: Design) -> str:
    return "a {} {:,} × {:,} matrix".format("dense" if design.is_dense else "sparse", *design.shape)


def _describe_matrix(matrix: Matrix, design: Design) -> str:
    kind = "a sum over the rows of" if matrix.has_rows else "a function of the product with"
    extras = {
        f"{matrix.width} predictors": matrix.width > 1,
        "an intercept": matrix.has_intercept,
        "a term in x alone": matrix.has_rows and matrix.direct is not Direct.NONE,
    }
    found = " and ".join(text for text, is_there in extras.items() if is_there)
    return f"{kind} {_describe(design)}" + (f", with {found}" if found else "")


def _blocked(loss: Loss, structure: Structure) -> str | None:
    if not loss.convex:
        return "with `convex=False` a loss is not read"
    if not isinstance(loss, Structured) and (structure.matrix or structure.images):
        return "the data are spread over several devices"
    if structure.matrix and not matrix_of(loss):
        return "the penalty has no exact prox, so there is no working set"
    if structure.has_effects:
        return "the loss has a side effect, such as printing"
    if (op := structure.obstacle) is None or (structure.is_quadratic and not structure.images):
        return None
    if structure.matrix:
        return f"{op.describe()} couples rows with each other or with x, so there is no Gram matrix"
    if structure.images:
        return f"{op.describe()} is not a matrix times coordinates of x, so there is no working set"
    return f"{op.describe()} is not linear in x, and hides a product or comes before one"
