"""What the optimizers do when they are given no argument."""

import jax
import jax.numpy as jnp
import pytest

from adanorm_optax import adagrad_norm, auto_adagrad_norm, scale_by_adagrad_norm


def first_update(optimizer, gradient):
    gradient = jnp.float32(gradient)
    return jax.jit(optimizer.update)(gradient, optimizer.init(gradient), gradient)[0]


@pytest.mark.parametrize(
    ("alias", "sign"), [(adagrad_norm, -1), (scale_by_adagrad_norm, 1)]
)
def test_b0_is_1e_8_and_the_rate_is_1(alias, sign):
    assert first_update(alias(), 1e-8) == pytest.approx(sign * 0.5**0.5, rel=1e-5)


def test_the_multiplier_is_1():
    found, given = (first_update(auto_adagrad_norm(*rate), 2.0) for rate in ([], [1.0]))
    assert found == given < 0
