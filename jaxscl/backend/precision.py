"""The precision of products: the highest on an accelerator, and the default on a CPU.

A CPU never rounds a product's operands, whatever is asked. But since JAX 0.12.2 it multiplies a
matrix by a vector up to 25 times slower if the highest precision is asked for. A trace does not
know its device, so a solve is traced under `full_precision`, and such products go `by_platform`.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp

from jaxscl._types import Array
from jaxscl.backend.devices import by_device
from jaxscl.backend.meshes import has_explicit_axes

PRECISION_SLOWS_A_CPU = jax.__version_info__ >= (0, 12, 2)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keeps accelerators from rounding products to TF32 or bfloat16, whatever the default."""
    with jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def cpu_precision() -> Iterator[None]:
    """For code that only a CPU runs."""
    with jax.default_matmul_precision("default" if PRECISION_SLOWS_A_CPU else "highest"):
        yield


def rough_precision() -> contextlib.AbstractContextManager[None]:
    """For a metric, whose errors cost steps but cannot reach the answer."""
    return jax.default_matmul_precision("tensorfloat32")


def by_platform(
    product: Callable[..., jax.Array], *operands: Array, **options: Hashable
) -> jax.Array:
    """`product(*operands, **options)`, at the precision in force or at a CPU's."""
    if not PRECISION_SLOWS_A_CPU:
        return product(*operands, **options)
    return jaxscl_product(product, tuple(options.items()), *operands)


@functools.partial(jax.jit, static_argnums=(0, 1))
def jaxscl_product(
    product: Callable[..., jax.Array],
    options: tuple[tuple[str, Hashable], ...],
    *operands: jax.Array,
) -> jax.Array:
    """By its name, capture knows that the lower precision in it is none of a user's asking."""
    run = functools.partial(product, **dict(options))
    return by_device(*operands, cpu=cpu_precision()(run), accelerator=run)


def matmul(left: Array, right: Array) -> jax.Array:
    return by_platform(jnp.matmul, left, right)


def inner(left: Array, right: Array) -> jax.Array:
    """`jnp.inner`, whose sum may run along an explicit axis of a mesh."""
    kept = None
    if has_explicit_axes():
        specs = (jax.typeof(array).sharding.spec for array in (left, right))
        kept = jax.sharding.PartitionSpec(*(axis for spec in specs for axis in spec[:-1]))
    return by_platform(jnp.tensordot, left, right, axes=(-1, -1), out_sharding=kept)
