"""Checks that JAX will read the arrays in a user's `args` as they were meant."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.typing import ArrayLike

from jaxscl._types import PyTree
from jaxscl.backend.devices import is_visible
from jaxscl.backend.jaxprs import Atom, type_of
from jaxscl.data.checks import as_numbers, require
from jaxscl.data.rounding import require_resolved

_SMALL = 1e4  # float32 moves smaller numbers by less than `require_resolved` allows
_REARRANGING = ("broadcast_in_dim", "gather", "reshape", "slice", "squeeze", "transpose")


def require_no_dates(data: list[object]) -> None:
    for array in data:
        if isinstance(array, np.ndarray | np.generic) and array.dtype.kind in "mM":
            as_numbers("args", array)  # raises, with the remedy


def require_no_integer_as_shape(
    fun: Callable[..., ArrayLike], like: PyTree, args: PyTree, error: Exception
) -> None:
    """Names the cause of `error`, if `fun` can be traced once NumPy's integers are Python's."""
    leaves, structure = jax.tree.flatten(args)
    if not (integers := [leaf for leaf in leaves if _is_integer(leaf)]):
        return

    def with_integers(x: PyTree) -> ArrayLike:
        given = [
            int(a) if _is_integer(a) else jnp.asarray(a) if isinstance(a, np.ndarray) else a
            for a in leaves
        ]
        return fun(x, *jax.tree.unflatten(structure, given))

    try:
        jax.eval_shape(with_integers, like)
    except Exception:  # then the fault lies elsewhere
        return
    raise TypeError(
        f"`args` holds {', '.join(map(repr, integers))}. A NumPy or JAX integer is traced as data, "
        "so it cannot be a shape, an axis or a slice's end. Pass a Python integer: `int(n)`."
    ) from error


def _is_integer(leaf: object) -> bool:
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return False
    return is_visible(leaf) and not leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.integer)


def require_intact(data: list[object], jaxpr: Jaxpr) -> None:
    """Raises if `data`, which are the last inputs of `jaxpr`, lose there what tells them apart."""
    used = {id(var) for eqn in jaxpr.eqns for var in eqn.invars}
    for array, var in zip(data[::-1], jaxpr.invars[::-1], strict=False):
        if id(var) not in used:
            continue
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf" or array.size < 2:
            continue
        dtype = type_of(var).dtype
        if array.dtype.kind != "f" and dtype != array.dtype:
            _require_in_range(array, np.iinfo(dtype))
        # Only a column that is large throughout can be blurred, so one row clears most data.
        if np.any(np.abs(array[0]) > _SMALL):
            dtype = dtype if array.dtype.kind == "f" else _float_made_of(var, jaxpr)
            if dtype is not None:
                require_resolved("args", array, dtype)


def _require_in_range(array: np.ndarray, limits: np.iinfo) -> None:
    require(
        "args",
        np.array([array.min(), array.max()]),
        lambda v: (v >= limits.min) & (v <= limits.max),
        f"within the range of {limits.dtype}",
        "Subtract a constant from it, or turn on `jax_enable_x64`.",
    )


def _float_made_of(integers: Atom, jaxpr: Jaxpr) -> np.dtype | None:
    """The floating type that integers are turned into before any exact arithmetic, if any."""
    copies = {id(integers)}
    for eqn in jaxpr.eqns:
        if eqn.outvars and any(id(var) in copies for var in eqn.invars):
            result = eqn.outvars[0]
            if eqn.primitive.name in _REARRANGING:
                if id(eqn.invars[0]) in copies:
                    copies.add(id(result))
            elif jnp.issubdtype(type_of(result).dtype, jnp.floating):
                return type_of(result).dtype
    return None
