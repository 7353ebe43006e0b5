"""Every configuration, saved and restored."""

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
    resumed, after = run(optimizer, params, gradients[3:4], state)
    expected, _ = run(optimizer, start, gradients[:4])
    if factory.func is warmed_up:  # The rule has changed, but the step carries on.
        assert step_size(after) == pytest.approx(5 * state.estimate.distance)
    else:
        assert_close((state, resumed), (fresh, expected))


def test_a_state_of_format_2_opens():
    """The file has three steps of this chain, and the update that came next."""
    optimizer = optax.chain(auto_adagrad_norm(whiten=True), round_stochastically())
    start, gradients = random_tree(0), random_gradients(4)
    like = {"params": start, "state": optimizer.init(start), "updates": start}
    saved = serialization.from_bytes(like, (SAVED / "runs/whiten.msgpack").read_bytes())
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, like)
    updates, _ = jax.jit(optimizer.update)(
        gradients[3], saved["state"], saved["params"]
    )
    assert_close(updates, saved["updates"], 1e-3)
