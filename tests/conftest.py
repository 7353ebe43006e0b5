import jax
import pytest
from configurations import CONFIGURATIONS

jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=CONFIGURATIONS.values(), ids=CONFIGURATIONS.keys())
def factory(request):
    return request.param


@pytest.fixture
def optimizer(factory):
    return factory()
