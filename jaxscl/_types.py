"""Names for the kinds of value that recur."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

PyTree: TypeAlias = object  # any nest of arrays, or of their shapes. Only `jax.tree` looks inside.
Data: TypeAlias = object  # an array, a list, a frame or a sparse matrix. Reading it checks it.
LossLike: TypeAlias = Callable[..., jax.Array]  # a function of the variable, or a `Loss`
Axis: TypeAlias = int | Sequence[int] | None
Array: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = Array | float  # one number, or an array
Scalar: TypeAlias = jax.Array | float  # one number, which may be traced
Count: TypeAlias = jax.Array | np.integer | int
Flag: TypeAlias = jax.Array | bool  # a plain bool is known while tracing, and compiles nothing
