"""Asks XLA to compile a loop over single numbers into one native function."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl.backend import cpu
from jaxscl.backend.jaxprs import closure_converted

T = TypeVar("T")
R = TypeVar("R")


def natively(loop: Callable[[T], R], start: T) -> R:
    """`loop(start)`, which XLA would think too large for native code.

    It must hold no `sum`, nor a product of two vectors: XLA hands long ones to a library.
    XLA may decline. With `TF_CPP_MIN_LOG_LEVEL=0 TF_CPP_VMODULE=thunk_emitter=5` it says why.
    """
    if not cpu.accelerates():
        return loop(start)
    from jax.experimental.xla_metadata import set_xla_metadata

    run, consts = closure_converted(loop, start)

    @jax.jit
    def native(consts: list[jax.Array], start: T) -> tuple[jax.Array, R]:
        firsts = (a.ravel()[0].real.astype(jnp.float32) for a in consts if a.size)
        return sum(firsts, jnp.float32(0)), run(consts, start)

    # XLA aborts on a native call with an operand that it does not read. So the witness reads all
    # that the loop closes over, and the barrier keeps constants from being folded into the call.
    witness, results = native(*lax.optimization_barrier((consts, start)))
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((witness, results))[1]


def unhoisted(advance: Callable[[jax.Array, T], T]) -> Callable[[jax.Array, T], T]:
    """A loop's body. If XLA moves arithmetic out of one, it copies its arrays in each turn.

    So `advance` must not subtract a constant or convert one, as `where(holds, a, 0)` does.
    """

    def tied(index: jax.Array, state: T) -> T:
        run, consts = closure_converted(advance, index, state)
        # So each number seems to depend on the turn.
        always = index < np.array(np.iinfo(index.dtype).max, index.dtype)
        return run(
            [a if a.ndim else jnp.where(always, a, jnp.zeros_like(a)) for a in consts], index, state
        )

    return tied if cpu.accelerates() else advance
