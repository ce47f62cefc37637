"""The D of `penalty.compose(D)`, fitted to a variable."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import is_traced, is_visible
from jaxscl._programs import run_compiled
from jaxscl.capture.tracing import Hoisted, hoist
from jaxscl.linalg.complex import as_complex, as_pairs, has_pairs, real_parts
from jaxscl.linalg.diagonal import fixed_signs, scattered
from jaxscl.linalg.maps import Differences, FunctionMap, Map, MatrixMap
from jaxscl.linalg.precision import full_precision
from jaxscl.linalg.spans import Spans
from jaxscl.linalg.trees import flat_dtype, is_floating, ravel, shapes_of, size_of, unraveller
from jaxscl.structure.bands import spans_of_result
from jaxscl.structure.flattening import flatten
from jaxscl.structure.program import Program


def fit_matrix(design: Any, spans: Spans | None, like: Any) -> tuple[Map, Any]:
    """The map, and the shape of its result. `design` is a `Design`, or an array with no rows."""
    if has_pairs(like):
        real, image = fit_matrix(design, None, real_parts(like))

        def of_both_parts(x: Any) -> jax.Array:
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
    function: Callable[[Any], Any], like: Any, may_be_complex: bool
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


def allowed_skew(dtype: Any) -> float:
    """The relative error of D·Dᵀ that passes for rounding, as in filters given to seven digits."""
    return max(1e-6, 300 * float(jnp.finfo(dtype).eps))


def measure_orthogonal(D: Map, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """The constant that D adds, and whether D·Dᵀ differs from I. If that can be seen, it raises."""
    if D.num_rows > D.num_columns:
        raise ValueError(
            f"`D` makes {D.num_rows} real numbers of {D.num_columns}, so its rows cannot be "
            "orthonormal. For a redundant transform, leave out `orthogonal=True`. For a complex "
            "one, make `x0` complex."
        )
    constant, is_skewed = run_compiled(_measure_orthogonal, D, dtype=dtype)
    if not is_traced(is_skewed) and is_skewed:
        raise ValueError(
            "`D` is not orthogonal: D·Dᵀ differs from the identity. Normalise it, as with "
            '`norm="ortho"`, or leave out `orthogonal=True`.'
        )
    return constant, is_skewed


def _measure_orthogonal(D: Map, dtype: Any) -> tuple[jax.Array, jax.Array]:
    # Behind the barrier, the compiler does not work out a transform of constants, which is slow.
    zeros = jax.lax.optimization_barrier(jnp.zeros(D.num_columns, dtype))
    rows = zeros[: D.num_rows]
    probe = rows + fixed_signs(1, rows)[0] * scattered(rows)
    with full_precision():
        miss = jax.lax.stop_gradient(D.times(D.transposed_times(probe)) - probe)
        return D(zeros), ~(jnp.abs(miss).max() <= 2 * allowed_skew(dtype))


@functools.lru_cache(maxsize=32)
def _flattened(traced: Any, num_captured: int) -> Program:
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


def _is_affine(function: Hoisted, x: Any, output: Any) -> bool:
    if _flattened(function.program, len(function.captured)).results[0].degree <= 1:
        return True
    try:  # JAX knows more operations to be linear, such as a `scan`
        jax.eval_shape(lambda rows: jax.linear_transpose(function, x)(rows), output)
    except (AssertionError, RuntimeError, TypeError, ValueError):
        return False
    # It also passes over some that are not, such as a cast to integers.
    rng = np.random.default_rng(0)

    def known(array: Any) -> Any:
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
