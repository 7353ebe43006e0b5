import jax
import pytest
from configurations import CONFIGURATIONS, SAMPLED
from jax.experimental.compilation_cache import compilation_cache

jax.config.update("jax_num_cpu_devices", 4)


def pytest_addoption(parser):
    parser.addoption(
        "--full", action="store_true", help="run the whole contract matrix"
    )


def pytest_collection_modifyitems(config, items):
    """Without `--full`, some configurations run only the tests marked `vital`."""
    sampled = [] if config.getoption("--full") else [CONFIGURATIONS[n] for n in SAMPLED]

    def is_spared(item):
        options = item.callspec.params if hasattr(item, "callspec") else {}
        return options.get("factory") in sampled and not item.get_closest_marker(
            "vital"
        )

    config.hook.pytest_deselected(items=list(filter(is_spared, items)))
    items[:] = [item for item in items if not is_spared(item)]


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_programs(tmp_path_factory):
    directory = tmp_path_factory.mktemp("compiled")
    jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    compilation_cache.reset_cache()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=CONFIGURATIONS.values(), ids=CONFIGURATIONS.keys())
def factory(request):
    # The contract suite runs hundreds of tiny programs, so compiling is its cost.
    jax.config.update("jax_disable_most_optimizations", True)
    yield request.param
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def optimizer(factory):
    return factory()
