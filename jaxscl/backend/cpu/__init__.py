"""Accelerations: they lean on how XLA's CPU compiler behaves, and change no answer."""

import jax

TESTED = (0, 10, 0), (0, 12, 2)  # the first and the last JAX


def accelerates() -> bool:
    """Any other JAX gets the plain path."""
    return TESTED[0] <= jax.__version_info__ <= TESTED[1]
