"""The whole gradient need never exist. This reads XLA's plan, and times nothing."""

import functools

import jax
import jax.numpy as jnp
import pytest
from support import make_step

from adanorm_optax import auto_adagrad_norm
from testbed import memory, optimizers


@functools.cache
def copies_of_the_weights(name):
    # If the layers' names sort in another order, as "10" does before "2", XLA packs
    # the same buffers less tightly. `benchmarks.memory` shows that case.
    loss, layers, batch = memory.deep()
    named = {f"{index:02}": layer for index, layer in enumerate(layers)}
    model = lambda params, x: loss(list(params.values()), x), named, batch
    return memory.multiple_of_weights(optimizers.build(name), model)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA's schedule differs")
@pytest.mark.parametrize(("name", "most"), [("auto", 1.25), ("whiten", 1.5)])
@pytest.mark.compiles_long
def test_a_training_step_needs_little_more_than_the_weights(name, most):
    assert copies_of_the_weights(name) <= most


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA's schedule differs")
@pytest.mark.compiles_long
def test_the_guard_adds_a_tenth_of_the_weights_at_most():
    assert copies_of_the_weights("auto, guarded") - copies_of_the_weights("auto") <= 0.1


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA's fusion differs")
@pytest.mark.compiles_long
def test_a_narrow_table_needs_under_five_numbers_a_row():
    def loss(table, rows):
        return jnp.mean(table[rows] ** 2)

    model = loss, jax.ShapeDtypeStruct((10**6, 16), jnp.float32), jnp.arange(256)
    # Beside the table and its gradient.
    assert memory.multiple_of_weights(auto_adagrad_norm(), model) < 2 + 5 / 16


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA's fusion differs")
@pytest.mark.compiles_long
def test_no_scaled_copy_of_a_gradient_is_stored():
    optimizer = auto_adagrad_norm()
    matrix = jax.ShapeDtypeStruct((2048, 512), jnp.float32)
    arguments = matrix, jax.eval_shape(optimizer.init, matrix), matrix
    step = jax.jit(make_step(optimizer), donate_argnums=(0, 1))
    compiled = step.lower(*arguments).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 0.1 * 4 * matrix.size


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA's fusion differs")
@pytest.mark.compiles_long
def test_bfloat16_arrays_of_ragged_shapes_are_not_copied():
    optimizer = auto_adagrad_norm()
    params = [jax.ShapeDtypeStruct(s, "bfloat16") for s in [(9001, 640), (640, 1720)]]
    step = jax.jit(make_step(optimizer), donate_argnums=(0, 1))
    state = jax.eval_shape(optimizer.init, params)
    plan = step.lower(params, state, params).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 0.1 * sum(2 * p.size for p in params)
