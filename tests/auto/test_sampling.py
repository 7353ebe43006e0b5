"""The table of sampled weights finds the weights that learn, and stays small."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import each_variant, fit, normal, scheduled
from support import random_gradients, run

from adanorm_optax import auto_adagrad_norm
from testbed.memory import tree_bytes


@pytest.mark.usefixtures("unoptimized")
def test_the_samples_spread_over_all_rows_and_columns():
    rng = np.random.default_rng(0)
    shapes = [tuple(rng.integers(1, 16, rank)) for rank in [0, 1, 2, 2, 3, 4]]
    shapes += [(1000,), (3, 700), (300, 5, 7)]
    # Each weight tells its own place.
    params = [jnp.arange(np.prod(x), dtype="float32").reshape(x) for x in shapes]
    _, state = run(auto_adagrad_norm(), params, [[1 + x for x in params]])
    for shape, origins in zip(shapes, state.table.origin, strict=True):
        indices = np.unravel_index(np.round(origins).astype(int), shape or (1,))
        distinct = [len(set(x)) for x in indices]
        assert distinct == [min(n, len(origins)) for n in shape or (1,)]
        # No stretch of the longest axis is left out, or sampled more than its due.
        rows, length = np.sort(indices[np.argmax(shape or (1,))]), max(shape or (1,))
        evenly = np.linspace(0, length, len(rows), endpoint=False)
        assert np.abs(rows - evenly).max() <= max(length / len(rows), 1)


@each_variant
@pytest.mark.slow
def test_a_large_table_of_which_four_rows_learn(whiten, nudge):
    rows, target = np.array([7, 1234, 30_001, 49_998]), normal(1, 4, 16, seed=1)
    start, noise = nudge(normal(0.02, 50_000, 16)), normal(0.3, 1000, 4, 16, seed=2)

    def loss(table, step):
        return jnp.sum((table[rows] - target - noise[step]) ** 2)

    found = fit(auto_adagrad_norm(scheduled(1000), whiten=whiten), loss, start, 1000)
    assert jnp.sum((found[rows] - target) ** 2) < 0.03 * jnp.sum(target**2)


@pytest.mark.parametrize("shape", [(3000,), (40, 50), (900, 6)])
@pytest.mark.compiles_long
def test_finds_the_one_weight_of_a_large_array_that_matters(shape, nudge):
    def train(entry):
        def loss(w, _):
            return (w.ravel()[entry] - far) ** 2

        optimizer = auto_adagrad_norm(scheduled(400))
        return fit(optimizer, loss, jnp.zeros(shape), 400).ravel()[entry]

    far, entries = nudge(5.0), np.random.default_rng(0).integers(np.prod(shape), size=8)
    np.testing.assert_allclose(jax.lax.map(train, entries), 5, rtol=1e-2)


@pytest.mark.usefixtures("unoptimized")
def test_an_array_without_a_gradient_keeps_its_part_of_the_table():
    optimizer, (first, *gradients) = auto_adagrad_norm(), random_gradients(4)
    params, before = run(optimizer, first, gradients[:2])
    _, after = optimizer.update({**gradients[2], "kernel": None}, before, params)
    is_same = (after.table.gradient_sum == before.table.gradient_sum).all(1)
    assert is_same.tolist() == [name == "kernel" for name in sorted(params)]


def test_a_narrow_table_has_little_state():
    table = jax.ShapeDtypeStruct((200_000, 16), jnp.float32)
    state = jax.eval_shape(auto_adagrad_norm().init, table)
    assert tree_bytes(state) < 0.1 * tree_bytes(table)


def test_the_table_is_in_the_order_of_the_names_even_without_jit():
    params = collections.OrderedDict(b=jnp.full(2, 2.0), a=jnp.ones(2))
    optimizer = auto_adagrad_norm()
    with jax.disable_jit():
        _, state = optimizer.update(params, optimizer.init(params), params)
    assert state.table.origin[:, 0].round().tolist() == [1, 2]
