"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxscl

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxscl=jaxscl)


def pytest_addoption(parser):
    parser.addoption("--check-leaks", action="store_true", help="run under jax.checking_leaks")
    parser.addoption("--optimise", action="store_true", help="compile as users' programs are")


def pytest_configure(config):
    if config.getoption("--optimise"):
        return
    # The problems are tiny, so the time goes into compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start
    if jax.__version_info__ < (0, 11):  # its older code generator compiles twice as fast
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def _jax_checks(request):
    # Tracing makes garbage, and each collection or search for a leak would walk all older objects.
    gc.freeze()
    with (
        jax.debug_nans(request.node.get_closest_marker("has_nan") is None),
        jax.check_tracer_leaks(request.config.getoption("--check-leaks")),
    ):
        yield


def pytest_collection_modifyitems(config, items):
    """With HALF_OF_CASES=0 or 1, only every other case runs."""
    if (half := os.environ.get("HALF_OF_CASES")) is not None:
        config.hook.pytest_deselected(items=items[1 - int(half) :: 2])
        items[:] = items[int(half) :: 2]
