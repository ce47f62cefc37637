"""A penalty as users hold it: alone, in a sum, or of a linear map."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import PyTree
from jaxscl.data.checks import require_nonnegative
from jaxscl.data.convert import as_design
from jaxscl.data.design import Design
from jaxscl.linalg.complex import as_complex, as_pairs, is_complex
from jaxscl.linalg.spans import Spans, spans_of_matrix
from jaxscl.linalg.trees import (
    LinearParams,
    cast_floats,
    flat_dtype,
    is_floating,
    ravel,
    size_of,
    static,
    unraveller,
)
from jaxscl.prox.composition import composed, fit_function, fit_matrix
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.modulus import fit
from jaxscl.prox.operator import Operator
from jaxscl.prox.parameters import as_parameter, spread
from jaxscl.prox.sums import fit_sum

T = TypeVar("T")


class Penalty(Operator):
    """A function g with a prox: a penalty or a constraint.

    Build one with the functions of `jaxscl.prox`. It is a pytree whose strengths, bounds and
    radii are leaves, so it can be passed through `jit`, `vmap` and `grad`.

    >>> penalty = jaxscl.prox.l1(0.5) + jaxscl.prox.box(-1.0, 1.0)
    >>> print(penalty.prox(jnp.array([3.0, 0.25, -1.0]), 1.0))
    [ 1.   0.  -0.5]
    """

    def __call__(self, x: PyTree) -> jax.Array:
        """g(x), which is infinite outside a constraint set."""
        x = _as_variable(as_pairs(x))
        flat = ravel(x)
        penalty = _fit_alone(self, x)
        value = penalty.value(flat)
        if value is None:
            raise TypeError("This penalty has no value. Pass `value=` to `jaxscl.prox.custom`.")
        return jnp.where(penalty.contains(flat), value, jnp.inf)

    def prox(self, v: PyTree, step: PyTree = 1.0) -> Any:
        """The minimiser of g(z) + ‖z − v‖² / (2 step). A separable g takes a step per entry too."""
        v = _as_variable(as_pairs(v))
        flat = ravel(v)
        penalty, step = _fit_alone(self, v), as_parameter("step", step)
        require_nonnegative("step", step)
        if not penalty.is_separable and any(np.ndim(s) for s in jax.tree.leaves(step)):
            raise ValueError("`step` must be one number, because this penalty is not separable.")
        steps = jnp.broadcast_to(spread("step", step, v), flat.shape).astype(flat.dtype)
        intercept = flat[sum(penalty.sizes) :]
        return as_complex(unraveller(v)(jnp.concatenate([penalty.prox(flat, steps), intercept])))

    def __add__(self, other: "Penalty") -> "Penalty":
        return _add(self, other) if isinstance(other, Penalty) else NotImplemented

    def compose(self, D: Any, *, orthogonal: bool = False) -> "Penalty":
        """The penalty x ↦ g(Dx).

        `D` is a dense or sparse matrix with a column for each coordinate, or for each row of a
        matrix x. Or it is a linear function of x, which may add a constant. With no rows it
        gives no penalty.

        Pass `orthogonal=True` if D·Dᵀ = I, as for a wavelet transform, or a DCT or an FFT with
        `norm="ortho"`. The prox is then exact, for one product with D and one with Dᵀ, and x and Dx
        may be complex. A false claim raises a `ValueError`, or in a transformation ends `INVALID`.

        >>> rising = jaxscl.prox.nonnegative().compose(jnp.diff)
        >>> print(rising.prox(jnp.array([1.0, 4.0, 2.0])).round(3))
        [1. 3. 3.]
        """
        if orthogonal and is_complex(D) and not callable(D):
            D = functools.partial(jnp.matmul, jnp.array(D))
        if callable(D):
            return Composed(self, None, D, None, bool(orthogonal))
        if getattr(D, "ndim", None) == 2 and D.shape[0] == 0:
            return Composed(self, np.zeros(D.shape), None)
        return Composed(self, as_design("D", D), None, spans_of_matrix(D), bool(orthogonal))


class Constraint(Penalty):
    def _constrains(self) -> bool:
        return True


class Sum(Penalty):
    """Terms that are combined once the variable's shape is known."""

    terms: tuple[Penalty, ...]

    def _fit(self, like: PyTree) -> Operator:
        return fit_sum(self.terms, like)

    def _spread_parameters(self) -> list[tuple[str, PyTree]]:
        return [parameter for term in self.terms for parameter in term._spread_parameters()]

    def _is_of_modulus(self) -> bool:
        return all(term._is_of_modulus() for term in self.terms)


def _add(a: Penalty, b: Penalty) -> Sum:
    terms = tuple(t for side in (a, b) for t in (side.terms if isinstance(side, Sum) else [side]))
    return Sum(terms)


class Composed(Penalty):
    inner: Penalty
    matrix: Design | np.ndarray | None
    function: Callable[..., PyTree] | None = static()
    spans: Spans | None = static(default=None)  # the matrix's pattern, if it is banded
    is_orthogonal: bool = static(default=False)

    def _fit_complex(self, like: PyTree) -> Operator | None:
        return self._fit(like) if self.is_orthogonal else None

    def _fit(self, like: PyTree) -> Operator:
        if self.function is None:
            D, image = fit_matrix(self.matrix, self.spans, like)
        else:
            D, image = fit_function(self.function, like, may_be_complex=self.is_orthogonal)
        return composed(self.inner, D, image, self.is_orthogonal, flat_dtype(like))


def _fit_alone(penalty: Penalty, x: PyTree) -> "FlatPenalty":
    """`penalty` on the flattened x. It stops short of an intercept, which comes last."""
    covered = x.coef if isinstance(x, LinearParams) else x
    return cast_floats(FlatPenalty((fit(penalty, covered),), (size_of(covered),)), flat_dtype(x))


def _as_variable(x: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a if is_floating(a) else jnp.asarray(a, float), x)
