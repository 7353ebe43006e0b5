import functools
import gc
import os
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from configurations import COMPILES_LONG, CONFIGURATIONS, QUICK
from jax.experimental.compilation_cache import compilation_cache


def pytest_addoption(parser):
    add = parser.addoption
    add("--full", action="store_true", help="add slow tests and the contract matrix")
    add("--thorough", action="store_true", help="add the tests that compile long")
    add("--nudges", type=int, help="run only training tests, from this many starts")
    add("--devices", type=int, help="run only the tests for this many devices")


def pytest_configure(config):
    jax.config.update("jax_num_cpu_devices", config.getoption("--devices") or 4)
    # Every core has a worker already. With threads, small loops take twice as long.
    os.environ.setdefault("PJRT_NPROC", "1")


def pytest_collection_finish():
    """Tracing makes many objects, and each collection would visit all the libraries."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_report_header():
    return f"JAX {jax.__version__}, devices: {jax.device_count()}"


def pytest_generate_tests(metafunc):
    count = metafunc.config.getoption("--nudges")
    if count and "nudge" in metafunc.fixturenames:
        if metafunc.definition.get_closest_marker("costly"):
            count = min(count, 3)
        metafunc.parametrize("nudge", range(count), indirect=True)


def pytest_collection_modifyitems(config, items):
    def factory_of(item):
        return (
            item.callspec.params.get("factory") if hasattr(item, "callspec") else None
        )

    def rank_of(item):
        return item.get_closest_marker("vital") and "vital"

    def is_quick(item):
        if item.get_closest_marker("slow"):
            return False
        return factory_of(item) in (None, *QUICK[rank_of(item)])

    def can_wait(item):
        if item.get_closest_marker("compiles_long"):
            return True
        if factory_of(item) in COMPILES_LONG[rank_of(item)]:
            return True
        is_on_four = config.getoption("--devices") == 4
        return is_on_four and 1 in item.get_closest_marker("devices").args

    def is_wanted(item):
        mark = item.get_closest_marker("devices")
        if config.getoption("--devices") not in (None, *(mark.args if mark else [1])):
            return False
        if config.getoption("--nudges") and "nudge" not in item.fixturenames:
            return False
        if config.getoption("--full"):
            return True
        return is_quick(item) and (config.getoption("--thorough") or not can_wait(item))

    config.hook.pytest_deselected(items=[i for i in items if not is_wanted(i)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_programs(pytestconfig):
    """Between workers, and from run to run. `--cache-clear` empties the folder."""
    directory = pytestconfig.cache.mkdir("compiled")
    jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    """Each kernel is mapped into memory, and Linux allows a process 65,530 maps."""
    start, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    has_compiled = time.monotonic() - start > 0.5
    if has_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compile_once(monkeypatch):
    """A program that a test runs again finds its compiled code in the tests' cache."""
    directory = jax.config.jax_compilation_cache_dir
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", directory)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def nudge(request):
    """Moves each starting value by up to one spacing. The first start stays as is.

    Every test whose verdict depends on a training run passes its start through this.
    """
    seed = getattr(request, "param", 0)
    rng = np.random.default_rng(seed)

    def move(x):
        x = jax.numpy.asarray(x)
        spacings = rng.integers(-1, 2, x.shape) * float(jax.numpy.finfo(x.dtype).eps)
        return jax.numpy.asarray(np.asarray(x, float) * (1 + spacings), x.dtype)

    return lambda tree: jax.tree.map(move, tree) if seed else tree


@pytest.fixture
def unoptimized():
    """For tiny programs that run once, whose whole cost is compiling."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(params=CONFIGURATIONS)
def factory(request, unoptimized):
    return CONFIGURATIONS[request.param]


@pytest.fixture
def optimizer(factory):
    return built(factory)


# One object for all tests, so that `jit` finds what it has compiled for it.
built = functools.cache(lambda factory: factory())
