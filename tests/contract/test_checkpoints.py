"""Every configuration, saved and restored."""

import inspect
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
import pytest
from configurations import CONFIGURATIONS
from flax import serialization
from support import assert_close, random_gradients, random_tree, run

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

    start, gradients = mixed(random_tree(0)), list(map(mixed, random_gradients(6)))
    halfway = run(optimizer, start, gradients[:3])
    params, state = round_trip(halfway, (start, optimizer.init(start)), tmp_path)
    resumed = run(optimizer, params, gradients[3:], state)
    chex.assert_trees_all_equal(resumed, run(optimizer, start, gradients), strict=True)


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
    start, gradients = random_tree(0), random_gradients(5)
    params, fresh = run(optimizer, start, gradients[:3])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
    assert_close(state, fresh, 1e-4)
    resumed, _ = run(optimizer, params, gradients[3:], state)
    assert_close(resumed, run(optimizer, start, gradients)[0])
