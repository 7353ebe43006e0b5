"""Every configuration, saved and restored."""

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


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_a_released_state_still_opens(name):
    """Each file is `to_bytes` of the state after three steps. Never rewrite one."""
    optimizer = CONFIGURATIONS[name]()
    start, gradients = random_tree(0), random_gradients(5)
    data = (SAVED / f"{name}.msgpack").read_bytes()
    state = serialization.from_bytes(optimizer.init(start), data)
    # `from_bytes` would drop what the target lacks.
    saved = jax.tree.leaves(serialization.msgpack_restore(data))
    assert len(jax.tree.leaves(state)) == len(saved)

    params, fresh = run(optimizer, start, gradients[:3])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
    assert_close(state, fresh)
    resumed, _ = run(optimizer, params, gradients[3:], state)
    assert_close(resumed, run(optimizer, start, gradients)[0])
