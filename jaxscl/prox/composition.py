"""`penalty.compose(D)`, fitted to a variable."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, PyTree
from jaxscl.backend.devices import is_visible
from jaxscl.backend.precision import full_precision
from jaxscl.backend.programs import run_compiled
from jaxscl.capture.tracing import Hoisted, TracedProgram, hoist
from jaxscl.linalg.complex import as_complex, as_pairs, has_pairs, real_parts
from jaxscl.linalg.spans import Spans
from jaxscl.linalg.trees import flat_dtype, is_floating, ravel, shapes_of, size_of, unraveller
from jaxscl.prox.dual import Split, Term
from jaxscl.prox.inexact import Inexact
from jaxscl.prox.maps import Chain, Differences, FunctionMap, Map, MatrixMap
from jaxscl.prox.modulus import fit
from jaxscl.prox.operator import Absent, Operator
from jaxscl.prox.orthogonal import Rotated, measure_orthogonal
from jaxscl.structure.bands import spans_of_result
from jaxscl.structure.flattening import flatten
from jaxscl.structure.program import Program


def composed(
    penalty: Operator, D: Map, image: PyTree, is_orthogonal: bool, dtype: np.dtype
) -> Operator:
    """x ↦ penalty(Dx), where Dx is shaped like `image`."""
    if not D.num_rows or isinstance(inner := fit(penalty, image), Absent):
        return Absent()
    if inner._convex() is not inner:
        raise ValueError("`compose` needs a convex penalty. In place of MCP or SCAD, use `l1`.")
    if is_orthogonal and inner._is_exact:
        return Rotated(inner, D, *measure_orthogonal(D, dtype))
    split = inner.split if isinstance(inner, Inexact) else Split(inner, ())
    terms = [Term(g, Chain(own.num_rows, D.num_columns, D, own)) for g, own in split.terms]
    return Inexact(Split(None, (*terms, *([] if split.core is None else [Term(split.core, D)]))))


def fit_matrix(design: Any, spans: Spans | None, like: PyTree) -> tuple[Map, jax.ShapeDtypeStruct]:
    """The map, and the shape of its result. `design` is a `Design`, or an array with no rows."""
    if has_pairs(like):
        real, image = fit_matrix(design, None, real_parts(like))

        def of_both_parts(x: PyTree) -> jax.Array:
            parts = (real(ravel(jax.tree.map(part, x))) for part in (jnp.real, jnp.imag))
            return jax.lax.complex(*parts).reshape(image.shape)

        return fit_function(of_both_parts, like, may_be_complex=True)
    (num_rows, num_columns), size, leaves = design.shape, size_of(like), jax.tree.leaves(like)
    shape = np.shape(leaves[0]) if len(leaves) == 1 else ()
    if size != num_columns and (len(shape) != 2 or shape[0] != num_columns):
        raise ValueError(
            f"`D` has shape {design.shape}, but the variable has shape "
            f"{jax.tree.map(np.shape, like)}. Give `D` one column for each coordinate, or for each "
            "row of a matrix."
        )
    result = (num_rows,) if size == num_columns else (num_rows, shape[1])
    image = jax.ShapeDtypeStruct(result, flat_dtype(like))
    return MatrixMap(image.size, size, design, spans if size == num_columns else None), image


def fit_function(
    function: Callable[..., PyTree], like: PyTree, may_be_complex: bool
) -> tuple[Map, Any]:
    flat, images = jax.ShapeDtypeStruct((size_of(like),), flat_dtype(like)), []

    def on_flat(x: jax.Array) -> jax.Array:
        image = function(as_complex(unraveller(like)(x)))
        image = as_pairs(image) if may_be_complex else image
        if not (leaves := jax.tree.leaves(image)) or not all(map(is_floating, leaves)):
            raise TypeError("`D` must return real arrays, unless it is `orthogonal`.")
        images.append(shapes_of(image))
        return ravel(image).astype(x.dtype)

    try:
        hoisted, output = hoist(on_flat, flat, owner=function)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"`D` cannot be applied to a variable of shape {jax.tree.map(np.shape, like)}: {error}"
        ) from error
    if not _is_affine(hoisted, flat, output):
        raise ValueError(
            "`D` must be linear in x, apart from a constant. Move `abs`, squares and norms into "
            "the penalty, as in `l1(1.0).compose(jnp.diff)`."
        )
    return FunctionMap(output.size, flat.size, hoisted), images[-1]


@functools.lru_cache(maxsize=32)
def _flattened(traced: TracedProgram, num_captured: int) -> Program:
    return flatten(traced.jaxpr, [False] * num_captured + [True])


_spans_of_program = functools.lru_cache(maxsize=32)(spans_of_result)


def spans_of(D: Map) -> Spans | None:
    """The pattern of a banded map."""
    if isinstance(D, FunctionMap):
        return _spans_of_program(_flattened(D.function.program, len(D.function.captured)))
    if isinstance(D, Differences) and len(D.axes) == 1:
        first, stride = np.arange(D.num_columns), math.prod(D.shape[D.axes[0] + 1 :])
        return Spans.of(first, first + stride, D.num_columns)
    return D.spans if isinstance(D, MatrixMap) else None


def _is_affine(function: Hoisted, x: jax.ShapeDtypeStruct, output: jax.ShapeDtypeStruct) -> bool:
    if _flattened(function.program, len(function.captured)).results[0].degree <= 1:
        return True
    try:  # JAX knows more operations to be linear, such as a `scan`
        jax.eval_shape(lambda rows: jax.linear_transpose(function, x)(rows), output)
    except (AssertionError, RuntimeError, TypeError, ValueError):
        return False
    # It also passes over some that are not, such as a cast to integers.
    rng = np.random.default_rng(0)

    def known(array: Array) -> Array:
        if is_visible(array):
            return array
        return (1 + rng.random(array.shape) * is_floating(array)).astype(array.dtype)

    points = rng.uniform(2, 20, (2, x.size)).astype(x.dtype)
    with jax.core.eval_context(), jax.debug_nans(False):
        return not run_compiled(_leaves_its_tangent, jax.tree.map(known, function), *points)


def _leaves_its_tangent(function: Hoisted, x: jax.Array, d: jax.Array) -> jax.Array:
    with full_precision():
        (start, change), end = jax.jvp(function, (x,), (d,)), function(x + d)
    size = jnp.max(jnp.abs(start) + jnp.abs(change), initial=0)
    return jnp.any(jnp.abs(end - start - change) > 1e-3 * size)
