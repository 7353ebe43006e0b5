import jax
import pytest
from configurations import CONFIGURATIONS
from jax.experimental.compilation_cache import compilation_cache

jax.config.update("jax_num_cpu_devices", 4)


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
