"""Every configuration, saved and restored."""

import functools
import inspect
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from configurations import CONFIGURATIONS, warmed_up
from flax import serialization
from released_runs import RUNS, descend, start
from support import assert_close, random_gradients, random_tree, run

from adanorm_optax import auto_adagrad_norm, round_stochastically, step_size

SAVED = Path(__file__).parent / "saved_states"


def through_orbax(tree, target, directory):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(directory / "checkpoint", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(directory / "checkpoint", target)


def through_flax(tree, target, _):
    return serialization.from_bytes(target, serialization.to_bytes(tree))


@pytest.mark.parametrize("round_trip", [through_orbax, through_flax])
def test_a_resumed_run_is_bit_identical(optimizer, round_trip, tmp_path):
    def mixed(tree):
        return {**tree, "stack": tree["stack"].astype(jnp.bfloat16)}

    first, gradients = mixed(random_tree(0)), list(map(mixed, random_gradients(6)))
    halfway = run(optimizer, first, gradients[:3])
    params, state = round_trip(halfway, (first, optimizer.init(first)), tmp_path)
    resumed = run(optimizer, params, gradients[3:], state)
    chex.assert_trees_all_equal(resumed, run(optimizer, first, gradients), strict=True)


def released_states(kind):
    """Each released configuration's state after three steps. Never rewrite a file."""
    names = [path.stem for path in SAVED.glob("*.msgpack")]
    targets = {name: CONFIGURATIONS[name]().init(random_tree(0)) for name in names}
    if kind == "pickle":
        return pickle.loads((SAVED / "all.pickle").read_bytes())
    if kind == "orbax":
        with ocp.StandardCheckpointer() as checkpointer:
            return checkpointer.restore(SAVED / "all.orbax", targets)
    states = {}
    for name, target in targets.items():
        data = (SAVED / f"{name}.msgpack").read_bytes()
        states[name] = serialization.from_bytes(target, data)
        # `from_bytes` would drop what the target lacks.
        saved = jax.tree.leaves(serialization.msgpack_restore(data))
        assert len(jax.tree.leaves(states[name])) == len(saved)
    return states


@pytest.fixture(scope="module")
def released():
    return released_states("msgpack")


@pytest.mark.parametrize("kind", ["pickle", "orbax"])
def test_a_released_state_opens_from_every_format(released, kind):
    states = released_states(kind)
    assert jax.tree.structure(states) == jax.tree.structure(released)
    chex.assert_trees_all_equal(*jax.device_get((states, released)), strict=True)


@pytest.mark.parametrize("name", sorted(p.stem for p in SAVED.glob("*.msgpack")))
def test_a_released_state_carries_on(released, name):
    factory, state = CONFIGURATIONS[name], released[name]
    optimizer = inspect.unwrap(factory.func)(**factory.keywords)
    first, gradients = random_tree(0), random_gradients(5)
    params, fresh = run(optimizer, first, gradients[:3])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
    resumed, after = run(optimizer, params, gradients[3:4], state)
    expected, _ = run(optimizer, first, gradients[:4])
    if factory.func is warmed_up:  # The rule has changed, but the step carries on.
        assert step_size(after) == pytest.approx(5 * state.estimate.distance)
    else:
        assert_close((state, resumed), (fresh, expected))


def test_a_state_of_format_2_opens():
    """The file has three steps of this chain, and the update that came next."""
    optimizer = optax.chain(auto_adagrad_norm(whiten=True), round_stochastically())
    first, gradients = random_tree(0), random_gradients(4)
    like = {"params": first, "state": optimizer.init(first), "updates": first}
    saved = serialization.from_bytes(like, (SAVED / "runs/whiten.msgpack").read_bytes())
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, like)
    updates, _ = jax.jit(optimizer.update)(
        gradients[3], saved["state"], saved["params"]
    )
    assert_close(updates, saved["updates"], 1e-3)


@functools.cache
def released_run(name):
    run, params = RUNS[name], start(RUNS[name].dtype)
    state = jax.eval_shape(run.optimizer.init, params)
    data = (SAVED / f"format-2/{name}.msgpack").read_bytes()
    like = {"params": params, "state": state, "sizes": None, "updates": params}
    saved = serialization.from_bytes(like, data)
    chex.assert_trees_all_equal_shapes_and_dtypes(saved["state"], state)
    stored = serialization.msgpack_restore(data)["state"]
    assert len(jax.tree.leaves(state)) == len(jax.tree.leaves(stored))
    return saved


@pytest.mark.parametrize("kind", ["pickle", "orbax"])
def test_a_released_run_opens_from_every_format(kind):
    expected = {name: released_run(name)["state"] for name in RUNS}
    if kind == "pickle":
        states = pickle.loads((SAVED / "format-2/all.pickle").read_bytes())
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            target = jax.tree.map(jnp.zeros_like, expected)
            states = checkpointer.restore(SAVED / "format-2/all.orbax", target)
    chex.assert_trees_all_equal(jax.device_get(states), expected, strict=True)


@pytest.mark.parametrize("name", RUNS)
def test_a_released_run_carries_on(name):
    run, saved = RUNS[name], released_run(name)
    _, (sizes, updates) = descend(run, saved["params"], saved["state"], run.steps, 20)
    assert_close(jax.tree.leaves(sizes), jax.tree.leaves(saved["sizes"]), 1e-2)
    assert_close(jax.tree.map(lambda u: u[0], updates), saved["updates"], 1e-2)


@pytest.mark.vital
def test_a_state_that_was_cast_to_16_bits_is_refused(optimizer):
    params = random_tree(0)
    state = jax.eval_shape(optimizer.init, params)

    def update(state):
        narrow = jax.tree.map(
            lambda x: x.astype("bfloat16") if x.dtype == "float32" else x, state
        )
        return optimizer.update(params, narrow, params)

    with pytest.raises(ValueError, match=r"`state.*is bfloat16.*cast_like"):
        jax.eval_shape(update, state)
