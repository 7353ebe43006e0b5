"""Precision at the edges, and the memory of the 16-bit paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import GRANULARITIES, assert_close, first_step, make_step, stack

from adanorm_optax import adagrad_norm, auto_adagrad_norm, scale_by_adagrad_norm

each_granularity = pytest.mark.parametrize("granularity", GRANULARITIES)


def sum_after(steps, gradient, granularity):
    scale = scale_by_adagrad_norm(granularity=granularity)
    state = jax.lax.fori_loop(
        0, steps, lambda _, s: scale.update(gradient, s)[1], scale.init(gradient)
    )
    return jax.tree.leaves(state.b_squared)[0].item()


@pytest.mark.parametrize("granularity", ["global", "leaf", "row"])
def test_sum_is_right_after_a_hundred_million_steps(granularity):
    gradient = jnp.float32(0.7)
    total = sum_after(10**8, gradient, granularity)
    assert total == pytest.approx(1e8 * float(gradient) ** 2, rel=1e-6)


@each_granularity
def test_bfloat16_sum_keeps_growing(granularity):
    assert sum_after(1000, jnp.bfloat16(1), granularity) == 1000


@each_granularity
@pytest.mark.parametrize("value", [300, 1e-4])
def test_float16_squares_neither_overflow_nor_vanish(granularity, value):
    gradient = jnp.full(4, value, jnp.float16)
    updates, _ = first_step(adagrad_norm(granularity=granularity), gradient)
    alone = granularity in ("row", "coordinate")
    assert updates.tolist() == [-1.0 if alone else -0.5] * 4


def test_float16_update_is_rounded_once():
    # g / b is below float16's range, although η g / b is well inside it.
    updates, _ = first_step(adagrad_norm(1e9, b0=1e9), jnp.float16(1))
    assert updates == -1


@each_granularity
def test_complex_values_add_their_squared_magnitude(granularity):
    updates, state = first_step(
        adagrad_norm(granularity=granularity), jnp.array(3 + 4j)
    )
    (total,) = jax.tree.leaves(state[0].b_squared)
    assert (total, total.dtype) == (25, jnp.float32)
    assert_close(updates, np.complex64(-0.6 - 0.8j))


@each_granularity
@pytest.mark.parametrize("b0", [0, 1e-8])
def test_zero_gradient_has_zero_update_and_finite_derivative(granularity, b0):
    optimizer = adagrad_norm(b0=b0, granularity=granularity)
    zeros = jnp.zeros((3, 2))
    updates, state = first_step(optimizer, zeros)
    assert not updates.any()
    derivative = jax.grad(lambda g: first_step(optimizer, g)[0].sum())(zeros)
    assert all(jnp.isfinite(x).all() for x in jax.tree.leaves((state, derivative)))


@each_granularity
def test_an_overflowed_sum_stays_loud(granularity):
    optimizer = adagrad_norm(granularity=granularity)
    updates, state = first_step(optimizer, jnp.float32(1e25))
    assert jnp.isnan(updates)
    assert jnp.isnan(optimizer.update(jnp.float32(1), state)[0])


@pytest.mark.parametrize("granularity", ["global", "row"])
@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_16_bit_paths_work_under_grad_and_vmap(dtype, granularity):
    rng = np.random.default_rng(0)
    gradient, weights = jnp.asarray(rng.normal(1, 1, (2, 300, 270)), dtype)
    optimizer = adagrad_norm(100.0, granularity=granularity)

    def score(g):
        return jnp.sum(first_step(optimizer, g)[0].astype("float32") * weights)

    derivatives = jax.jit(jax.vmap(jax.grad(score)))(stack([gradient] * 2))
    g, w = np.asarray(gradient, float), np.asarray(weights, float)
    axis = None if granularity == "global" else 1
    b = np.linalg.norm(g, axis=axis, keepdims=True)
    expected = -100 * (w / b - g * np.sum(g * w, axis, keepdims=True) / b**3)
    error = np.asarray(derivatives[1], float) - expected
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(expected)


@pytest.mark.skipif(
    jax.__version_info__ < (0, 10, 2), reason="older CPU backends store the squares"
)
@each_granularity
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_no_copy_of_the_gradient_is_made(granularity, dtype):
    shapes = [(4097, 512), (512, 2048), (512,)]
    params = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    optimizer = adagrad_norm(granularity=granularity)
    step = jax.jit(make_step(optimizer), donate_argnums=(0, 1))
    compiled = step.lower(
        params, jax.eval_shape(optimizer.init, params), params
    ).compile()
    gradient_bytes = sum(p.size * p.dtype.itemsize for p in params)
    assert compiled.memory_analysis().temp_size_in_bytes <= 0.02 * gradient_bytes


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA's fusion differs")
@pytest.mark.parametrize("name", ["global", "leaf", "row", "auto"])
def test_the_gradient_of_tied_weights_is_not_stored_in_float32(name):
    def step(param, state, first_use, second_use):
        return make_step(optimizer)(param, state, first_use + second_use)

    is_auto = name == "auto"
    optimizer = auto_adagrad_norm() if is_auto else adagrad_norm(granularity=name)
    matrix = jax.ShapeDtypeStruct((2048, 512), jnp.bfloat16)
    arguments = matrix, jax.eval_shape(optimizer.init, matrix), matrix, matrix
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(*arguments).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1.2 * 2 * matrix.size
