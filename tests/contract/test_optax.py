"""Every configuration inside Optax's wrappers."""

import chex
import jax
import jax.numpy as jnp
import optax
import pytest
from support import (
    assert_close,
    assert_moved_alike,
    random_gradients,
    random_tree,
    run,
    types,
)

from adanorm_optax import metrics, step_size

PARAMS = random_tree(0)
GRADIENTS = random_gradients(4)


def subtree(tree, names):
    return {name: tree[name] for name in names}


def test_chain_and_extra_arguments(optimizer):
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    chained = optax.chain(optax.scale(2.0), optimizer)
    updates, _ = chained.update(GRADIENTS[0], chained.init(PARAMS), PARAMS, value=1.0)
    doubled = optax.tree.scale(2.0, GRADIENTS[0])
    assert_close(updates, optimizer.update(doubled, optimizer.init(PARAMS), PARAMS)[0])


def test_schedule_equals_a_rate_that_is_set_by_hand(factory):
    if "learning_rate" not in factory.keywords:
        pytest.skip("It has no learning rate.")
    schedule = optax.linear_schedule(0.0, 1.0, 3)
    params, state = PARAMS, factory().init(PARAMS)
    for count, gradients in enumerate(GRADIENTS):
        constant = factory(learning_rate=schedule(count))
        updates, state = constant.update(gradients, state, params)
        params = optax.apply_updates(params, updates)
    scheduled, _ = run(factory(learning_rate=schedule), PARAMS, GRADIENTS)
    assert_moved_alike(PARAMS, scheduled, params)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.complex64])
def test_inject_hyperparams(factory, dtype):
    options = dict(factory.keywords)
    if "weight_decay" in options:
        options["mask"] = {name: p.ndim > 1 for name, p in PARAMS.items()}
    params, gradients = random_tree(0, dtype), random_gradients(dtype=dtype)
    injected = optax.inject_hyperparams(factory.func)(**options)
    actual, state = run(injected, params, gradients)
    assert_moved_alike(
        params, actual, run(factory.func(**options), params, gradients)[0]
    )
    assert types(state.inner_state) == types(injected.init(params).inner_state)


def test_multi_steps(optimizer):
    pairs = (GRADIENTS[:2], GRADIENTS[2:])
    means = [jax.tree.map(lambda a, b: (a + b) / 2, *pair) for pair in pairs]
    actual, state = run(optax.MultiSteps(optimizer, 2), PARAMS, GRADIENTS)
    expected, plain_state = run(optimizer, PARAMS, means)
    assert_moved_alike(PARAMS, actual, expected)
    assert_close(step_size(state, 1.0), step_size(plain_state, 1.0))


@pytest.mark.parametrize("value", [jnp.nan, jnp.inf])
def test_apply_if_finite_skips_a_bad_step(optimizer, value):
    bad = {**GRADIENTS[1], "scale": jnp.float32(value)}
    guarded = optax.apply_if_finite(optimizer, 3)
    params, state = run(guarded, PARAMS, [GRADIENTS[0], bad, GRADIENTS[1]])
    assert_close((params, state.inner_state), run(optimizer, PARAMS, GRADIENTS[:2]))


def test_masked_and_partition_hide_the_other_leaves(optimizer):
    trained = ["kernel", "scale"]
    gradients = [subtree(g, trained) for g in GRADIENTS]
    expected, _ = run(optimizer, subtree(PARAMS, trained), gradients)

    masked = optax.masked(optimizer, {name: name in trained for name in PARAMS})
    assert_close(subtree(run(masked, PARAMS, GRADIENTS)[0], trained), expected)

    groups = {"on": optimizer, "off": optax.set_to_zero(), "empty": optimizer}
    labels = {name: "on" if name in trained else "off" for name in PARAMS}
    actual, _ = run(optax.partition(groups, labels), PARAMS, GRADIENTS)
    assert_close(actual, {**PARAMS, **expected})


@pytest.mark.vital
def test_map_params_visits_only_arrays_shaped_like_parameters(factory, optimizer):
    visited = []

    def visit(leaf, param):
        visited.append(leaf.shape == param.shape)
        return leaf

    state = optimizer.init(PARAMS)
    mapped = optax.tree.map_params(optimizer, visit, state, PARAMS)
    chex.assert_trees_all_equal(mapped, state)
    options = factory.keywords
    copies = ("momentum" in options) + (options.get("granularity") == "coordinate")
    assert visited == [True] * copies * len(PARAMS)


@pytest.mark.vital
def test_map_params_gives_a_spec_for_every_array_of_the_state(optimizer):
    """The way that docs/sharding.md shows."""
    state = jax.eval_shape(optimizer.init, PARAMS)
    specs = optax.tree.map_params(
        optimizer,
        lambda _, spec: spec,
        state,
        jax.tree.map(lambda _: jax.P("x"), PARAMS),
        transform_non_params=lambda part: jax.tree.map(lambda _: jax.P(), part),
    )
    assert jax.tree.structure(specs) == jax.tree.structure(state)


@pytest.mark.vital
def test_metrics_are_finite_scalars_from_the_start(optimizer):
    wrapped = optax.MultiSteps(optimizer, 1)
    states = [optimizer.init(PARAMS), run(optimizer, PARAMS, GRADIENTS)[1]]
    for state in states:
        state = wrapped.init(PARAMS)._replace(inner_opt_state=state)
        found = jax.jit(metrics)(state, 1.0, params=PARAMS)
        assert all(x.shape == () and jnp.isfinite(x) for x in found.values())
    sizes = jax.tree.leaves(step_size(state, 1.0))
    assert_close(
        found.get("step_size_max", found["step_size"]), max(x.max() for x in sizes)
    )
