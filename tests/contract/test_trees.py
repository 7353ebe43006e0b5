"""Every configuration on the trees that people have."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from configurations import guarded
from flax import linen, nnx
from flax.training.train_state import TrainState
from support import (
    assert_close,
    assert_moved_alike,
    first_step,
    random_gradients,
    random_tree,
    run,
)

from adanorm_optax import metrics

INPUTS = jnp.linspace(-1.0, 2.0, 6).reshape(2, 3)


def assert_trained_like_a_list(optimizer, before, gradients, after):
    before, gradients, after = map(jax.tree.leaves, (before, gradients, after))
    assert_moved_alike(before, after, run(optimizer, before, [gradients] * 2)[0])


def test_nnx(optimizer):
    model = nnx.Sequential(
        nnx.Linear(3, 4, rngs=nnx.Rngs(0)), nnx.BatchNorm(4, rngs=nnx.Rngs(0))
    )
    before = jax.tree.leaves(nnx.state(model, nnx.Param))
    gradients = nnx.grad(lambda model: jnp.exp(model(INPUTS)).sum())(model)
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
    trainer.update(model, gradients)
    nnx.jit(nnx.Optimizer.update)(trainer, model, gradients)
    after = nnx.state(model, nnx.Param)
    assert_trained_like_a_list(optimizer, before, gradients, after)


def test_linen_train_state(optimizer):
    model = linen.Dense(4)
    params = model.init(jax.random.key(0), INPUTS)
    gradients = jax.grad(lambda p: jnp.exp(model.apply(p, INPUTS)).sum())(params)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=optimizer)
    state = state.apply_gradients(grads=gradients)
    state = jax.jit(TrainState.apply_gradients)(state, grads=gradients)
    assert_trained_like_a_list(optimizer, params, gradients, state.params)


class Counting(eqx.Module):
    count: jax.Array
    mlp: eqx.nn.MLP


def test_equinox(optimizer):
    model = Counting(jnp.array(7), eqx.nn.MLP(3, 2, 4, 1, key=jax.random.key(0)))
    before = eqx.filter(model, eqx.is_inexact_array)
    gradients = eqx.filter_grad(lambda model: model.mlp(INPUTS[1]).sum())(model)
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for _ in range(2):
        updates, state = eqx.filter_jit(optimizer.update)(gradients, state, model)
        model = eqx.apply_updates(model, updates)
    assert model.count == 7
    after = eqx.filter(model, eqx.is_inexact_array)
    assert_trained_like_a_list(optimizer, before, gradients, after)


@pytest.mark.parametrize("tree", [[None], {}, [()], {"a": np.zeros((0, 3), "float32")}])
def test_nothing_to_train(optimizer, tree):
    updates, state = first_step(optimizer, tree)
    chex.assert_trees_all_equal(updates, tree)
    chex.assert_tree_all_finite(state)


def test_empty_arrays_change_nothing(optimizer):
    full = jnp.array([3.0, 4.0])
    tree = [full, jnp.zeros((0,)), jnp.zeros((3, 0))]
    actual, _ = run(optimizer, tree, [tree] * 3)
    assert_close(actual[0], run(optimizer, full, [full] * 3)[0])


def test_numpy_arrays_and_python_scalars(optimizer):
    tree = {"array": np.array([[1.0, 2.0]]), "numpy": np.float32(3), "python": 4.0}
    expected = first_step(optimizer, jax.tree.map(jnp.asarray, tree))
    assert_close(first_step(optimizer, tree), expected)


def test_integer_leaves_are_left_alone(optimizer):
    params = {"count": jnp.array(2**24 + 1), "w": jnp.array([3.0, 4.0])}
    gradients = jax.grad(lambda p: (p["w"] ** 2).sum(), allow_int=True)(params)
    updates, _ = optimizer.update(gradients, optimizer.init(params), params)
    eager = optax.apply_updates(params, updates)
    expected = {**params, "w": run(optimizer, params["w"], [gradients["w"]])[0]}
    for actual in (eager, run(optimizer, params, [gradients])[0]):
        assert int(actual["count"]) == 2**24 + 1
        assert_close(actual, expected)


def test_a_mask_function_sees_integer_leaves(factory):
    if "weight_decay" not in factory.keywords:
        pytest.skip("It has no weight decay.")
    params = {"count": jnp.array(3), "b": jnp.ones(2), "w": jnp.ones((2, 2))}
    optimizer = factory(mask=lambda p: {k: x.ndim > 1 for k, x in p.items()})
    decayed, plain = (
        x.update(params, x.init(params), params)[0]
        for x in (optimizer, factory(mask=dict.fromkeys(params, False)))
    )
    assert [name for name in params if (decayed[name] != plain[name]).any()] == ["w"]


def test_a_leaf_without_a_gradient_is_skipped(optimizer):
    params, gradients = random_tree(0), random_gradients(1)[0]
    skipped = {**gradients, "kernel": None}
    updates, _ = optimizer.update(skipped, optimizer.init(params), params)
    assert updates.pop("kernel") is None
    zeroed = {**gradients, "kernel": jnp.zeros_like(params["kernel"])}
    expected, _ = optimizer.update(zeroed, optimizer.init(params), params)
    del expected["kernel"]
    assert_close(updates, expected)


@pytest.mark.vital
def test_a_row_without_gradients_stays_put(factory):
    options = {k: v for k, v in factory.keywords.items() if k != "weight_decay"}
    options.update({"b0": 0.0} if "b0" in options else {})
    table = jnp.ones((3, 2))
    gradients = [jnp.zeros((3, 2)), *[table.at[1].set(0)] * 3]
    actual, state = run(factory.func(**options), table, gradients)
    np.testing.assert_array_equal(actual[1], table[1])
    assert (actual[0] != table[0]).all()
    chex.assert_tree_all_finite((actual, state))


@pytest.mark.vital
def test_overflow_is_never_a_silent_zero(factory, optimizer):
    params = jnp.ones((2, 2))
    updates, state = optimizer.update(params * 1e25, optimizer.init(params), params)
    later, _ = optimizer.update(params, state, params)
    if factory.func is guarded:
        assert metrics(state)["bad_updates"] == 1
        assert (later < 0).all()
    else:
        assert jnp.isnan(updates).all()
        assert jnp.isnan(later).all()
