"""Settings for the tests and for the examples in docstrings."""

import collections
import gc
import itertools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxscl
from jaxscl.backend import cpu

CROSSED = ("solver", "dtype", "layout", "build")  # arguments that only repeat a test in other ways

_tests_run = itertools.count(1)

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
    parser.addoption("--all", action="store_true", help="add the cross products and slow tests")
    parser.addoption("--check-leaks", action="store_true", help="run under jax.checking_leaks")
    parser.addoption("--optimise", action="store_true", help="compile as users' programs are")
    parser.addoption("--unknown-jax", action="store_true", help="turn every acceleration off")


def pytest_configure(config):
    if config.getoption("--unknown-jax"):
        cpu.TESTED = (0, 0, 0), (0, 0, 0)
    if config.getoption("--optimise"):
        return
    # The problems are tiny, so the time goes into compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start
    if jax.__version_info__ < (0, 11):  # its older code generator compiles twice as fast
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def _jax_checks(request):
    if request.node.get_closest_marker("cpu_only") and jax.default_backend() != "cpu":
        pytest.skip("written for a CPU")
    if next(_tests_run) % 400 == 0:  # each kept program maps memory, and Linux limits the maps
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
    # Tracing makes garbage, and each collection or search for a leak would walk all older objects.
    gc.freeze()
    with (
        jax.debug_nans(request.node.get_closest_marker("has_nan") is None),
        jax.check_tracer_leaks(request.config.getoption("--check-leaks")),
    ):
        yield


def pytest_collection_modifyitems(config, items):
    kept = items if config.getoption("--all") else quick_tier(items)
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def quick_tier(items):
    """One case from each cross product, with the next solver, precision or layout each time."""
    products = collections.defaultdict(list)
    for item in items:
        if not item.get_closest_marker("slow"):
            crossed = {*CROSSED, *(name for m in item.iter_markers("crossed") for name in m.args)}
            params = getattr(getattr(item, "callspec", None), "params", {})
            own = [id(value) for name, value in params.items() if name not in crossed]
            products[item.nodeid.partition("[")[0], *own].append(item)
    return [cases[turn % len(cases)] for turn, cases in enumerate(products.values())]
