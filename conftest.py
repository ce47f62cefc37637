"""Settings for the tests and for the examples in docstrings."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxscl

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
# The problems are tiny, so the time goes into compiling.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxscl=jaxscl)
