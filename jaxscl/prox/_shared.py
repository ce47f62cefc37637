"""Checks and arithmetic that several penalties need."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxscl._types import Data, Numbers, PyTree
from jaxscl.data.checks import require_finite, require_nonnegative, require_shape
from jaxscl.prox.parameters import as_parameter


def as_array(name: str, value: Data) -> Numbers:
    """A parameter that is one array, and not a pytree of them."""
    value = as_parameter(name, list(value) if isinstance(value, tuple) else value)
    if isinstance(value, list):
        return jnp.asarray(value)
    if not jax.tree_util.all_leaves([value]):
        raise TypeError(f"`{name}` is a {type(value).__name__}. Pass a number or one array.")
    return value


def as_size(name: str, value: Data, *, finite: bool = True) -> Numbers:
    """One number that is not negative."""
    value = as_array(name, value)
    require_shape(name, value, (), "pass one number")
    require_nonnegative(name, value)
    if finite:
        require_finite(name, value)
    return value


def is_bad_size(value: Numbers) -> jax.Array:
    return ~jnp.all((value >= 0) & (value < jnp.inf))


def shape_of_array(like: PyTree) -> tuple[int, ...] | None:
    """The shape of a variable that holds one array, or None if it holds several."""
    leaves = jax.tree.leaves(like)
    return np.shape(leaves[0]) if len(leaves) == 1 else None


def rounding(x: jax.Array) -> float:
    """A generous bound on the relative error of a sum over x."""
    return (16 + 4 * math.sqrt(x.size)) * float(jnp.finfo(x.dtype).eps)


def as_unit(size: jax.Array) -> jax.Array:
    """A constant to divide by, so that squares neither overflow nor vanish."""
    return stop_gradient(jnp.where(size > 0, size, 1))


def root(squares: jax.Array) -> jax.Array:
    """The square root, with derivatives of zero at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def norm(x: jax.Array) -> jax.Array:
    unit = as_unit(jnp.abs(x).max())
    return unit * root(jnp.sum((x / unit) ** 2))


def run_means(values: jax.Array, is_first: jax.Array) -> jax.Array:
    """Each value replaced by the mean of its run. `is_first` marks where the runs begin."""
    index = jnp.arange(values.size, dtype=jnp.int32)
    first = jax.lax.cummax(jnp.where(is_first, index, 0))
    # Measured from its first value, a constant run has an exact mean.
    origin = stop_gradient(values)[first]
    sums = jnp.zeros_like(values).at[first].add(values - origin)
    counts = jnp.zeros_like(values).at[first].add(1)
    return origin + sums[first] / counts[first]
