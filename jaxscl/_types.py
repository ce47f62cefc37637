"""Names for the kinds of value that recur."""

from typing import TypeAlias

import jax
import numpy as np

PyTree: TypeAlias = object  # any nest of arrays, or of their shapes. Only `jax.tree` looks inside.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = jax.Array | float
Count: TypeAlias = jax.Array | np.integer | int
Flag: TypeAlias = jax.Array | bool  # a plain bool is known while tracing, and compiles nothing
