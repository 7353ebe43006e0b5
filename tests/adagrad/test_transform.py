"""The algorithm: known values, a float64 reference and the paper's invariants."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import (
    GRANULARITIES,
    assert_close,
    first_step,
    random_gradients,
    random_tree,
    run,
)

from adanorm_optax import adagrad_norm, scale_by_adagrad_norm, step_size
from testbed import reference

TOLERANCE = {
    "float16": 1e-3,
    "bfloat16": 5e-3,
    "float32": 1e-5,
    "complex64": 1e-5,
    "float64": 1e-12,
    "complex128": 1e-12,
}


class VariantsTest(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_two_steps_by_hand(self):
        optimizer = optax.chain(adagrad_norm(lambda count: 5.0 + 8 * count, b0=0))
        update = self.variant(optimizer.update)
        state = self.variant(optimizer.init)(jnp.zeros(2))
        first, state = update(jnp.array([3.0, 4.0]), state)
        second, state = update(jnp.array([0.0, 12.0]), state)
        assert_close(first, np.array([-3.0, -4.0]))
        assert_close(second, np.array([0.0, -12.0]))
        assert state[0][0].b_squared == 169


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("granularity", GRANULARITIES)
def test_agrees_with_reference(granularity, dtype):
    options = {"learning_rate": 0.7, "b0": 0.3, "granularity": granularity}
    # Large enough, and ragged enough, for the blockwise 16-bit path.
    shapes = {"a": (), "b": (700,), "c": (300, 530), "d": (17, 20, 19)}
    with jax.enable_x64(dtype in ("float64", "complex128")):
        params, sequence = (
            random_tree(0, dtype, shapes),
            random_gradients(3, dtype, shapes),
        )
        optimizer = adagrad_norm(**options)
        state, update = optimizer.init(params), jax.jit(optimizer.update)
        leaves = [g.values() for g in sequence]
        expected = reference.adagrad_norm(params.values(), leaves, **options)
        for gradients, wanted in zip(sequence, expected, strict=True):
            updates, state = update(gradients, state)
            chex.assert_trees_all_equal_dtypes(updates, gradients)
            got = [reference.double(u) for u in updates.values()]
            subnormal = 6e-8 if dtype == "float16" else 0
            chex.assert_trees_all_close(
                got, wanted, rtol=TOLERANCE[dtype], atol=subnormal
            )


@pytest.mark.parametrize("granularity", GRANULARITIES)
def test_momentum_and_weight_decay_agree_with_reference(granularity):
    options = {"granularity": granularity, "momentum": 0.8, "weight_decay": 0.1}
    params, sequence = random_tree(0), random_gradients(5)
    steps = reference.adagrad_norm(
        params.values(), [g.values() for g in sequence], 0.5, **options
    )
    expected = [sum(parts) for parts in zip(params.values(), *steps, strict=True)]
    final, _ = run(adagrad_norm(0.5, **options), params, sequence)
    assert_close(list(final.values()), expected)


def wild_gradients(seed):
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-4, 4, (100, 1))
    return jnp.asarray(sizes * rng.standard_normal((100, 6)), jnp.float32)


def all_updates(optimizer, gradients):
    def body(state, gradient):
        return optimizer.update(gradient, state)[::-1]

    return jax.lax.scan(body, optimizer.init(gradients[0]), gradients)[1]


@pytest.mark.parametrize("momentum", [None, 0.9])
@pytest.mark.parametrize("seed", range(4))
def test_steps_are_bounded_and_their_squares_sum_to_a_logarithm(seed, momentum):
    rate, b0 = 10 ** np.random.default_rng(seed).uniform(-3, 3, 2)
    gradients = wild_gradients(seed)
    updates = all_updates(adagrad_norm(rate, b0, momentum=momentum), gradients)
    lengths = np.linalg.norm(reference.double(updates), axis=1)
    assert 0 < lengths.max() <= rate * (1 + 1e-6)
    growth = 1 + np.sum(reference.double(gradients) ** 2) / b0**2
    assert np.sum(lengths**2) <= rate**2 * np.log(growth)


@pytest.mark.parametrize("scale", [1e-6, 37.0, 1e9])
def test_scaling_the_loss_and_b0_together_changes_nothing(scale):
    gradients = wild_gradients(0)
    scaled = all_updates(adagrad_norm(b0=0.5 * scale), scale * gradients)
    assert_close(scaled, all_updates(adagrad_norm(b0=0.5), gradients))


def test_converges_where_sgd_at_the_same_rate_diverges():
    curvature = jnp.array([10.0, 50.0, 100.0])

    def distance_after_training(optimizer):
        def body(_, carry):
            updates, state = optimizer.update(curvature * carry[0], carry[1])
            return carry[0] + updates, state

        start = jnp.ones(3)
        end, _ = jax.lax.fori_loop(0, 300, body, (start, optimizer.init(start)))
        return jnp.linalg.norm(end)

    assert distance_after_training(adagrad_norm(1.0)) < 1e-4
    assert not distance_after_training(optax.sgd(1.0)) < 1e10


def test_state_size_does_not_depend_on_the_model():
    for shapes in ({"a": ()}, {"a": (100, 100), "b": (7,)}):
        state = adagrad_norm().init(random_tree(0, shapes=shapes))
        assert sum(leaf.nbytes for leaf in jax.tree.leaves(state)) == 8


def test_frozen_and_empty_groups_stay_out_of_the_sum():
    groups = {"on": adagrad_norm(), "off": optax.set_to_zero(), "empty": adagrad_norm()}
    optimizer, gradients = optax.partition(groups, ["on", "off"]), [3.0, 4.0]
    updates, state = optimizer.update(gradients, optimizer.init(gradients))
    assert updates == [pytest.approx(-1), 0]
    assert step_size(state.inner_states["on"], 1.0) == pytest.approx(1 / 3)


def test_coordinate_is_optax_adagrad():
    ours = adagrad_norm(0.3, (0.1 + 1e-7) ** 0.5, granularity="coordinate")
    params, sequence = random_tree(0), random_gradients()
    expected, _ = run(optax.adagrad(0.3), params, sequence)
    assert_close(run(ours, params, sequence)[0], expected)


@pytest.mark.parametrize(
    ("gradient", "sums"),
    [
        ([[3.0, -3.0], [0.0, 1.0]], [[18], [1]]),
        ([[3.0, 0.0, 1.0], [-3.0, 2.0, 0.0]], [[18, 4, 1]]),
        ([3.0, -3.0], [9, 9]),
    ],
)
def test_rows_are_sums_along_the_first_longest_axis(gradient, sums):
    scale = scale_by_adagrad_norm(0, granularity="row")
    _, state = first_step(scale, jnp.array(gradient))
    assert state.b_squared["params"].tolist() == sums


def test_many_small_leaves_share_reductions(monkeypatch):
    # Only a host with one device packs them, and a bare `pytest` simulates four.
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    gradients = [np.full(3, i, np.float32) for i in range(200)]
    scale = scale_by_adagrad_norm()
    state = scale.init(gradients)
    assert scale.update(gradients, state)[1].b_squared == 199 * 200 * 399 / 2
    # Lowered for this CPU, since the traced program holds other platforms' code too.
    program = jax.jit(scale.update).lower(gradients, state).as_text()
    assert 0 < program.count("call @sum_of_squares") <= 4


@pytest.mark.parametrize("as_function", [False, True])
def test_mask_and_decay_schedule(as_function):
    params = {"w": jnp.ones((2, 2)), "b": jnp.ones(2), "n": jnp.arange(2)}

    def matrices(tree):
        return jax.tree.map(lambda x: x.ndim > 1, tree)

    mask = matrices if as_function else matrices(params)
    optimizer = adagrad_norm(2.0, weight_decay=lambda count: 0.25 * count, mask=mask)
    final, _ = run(optimizer, params, [optax.tree.zeros_like(params)] * 2)
    chex.assert_trees_all_equal(final, {**params, "w": jnp.full((2, 2), 0.5)})
