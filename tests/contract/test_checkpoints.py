"""Every configuration, saved and restored."""

import pickle

import chex
import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
import pytest
from configurations import CONFIGURATIONS
from flax import serialization
from support import assert_moved_alike, random_gradients, random_tree, run, types

from adanorm_optax import auto_adagrad_norm, carry_over


def through_orbax(tree, target, directory):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(directory / "checkpoint", tree, force=True)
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


@pytest.mark.vital
def test_carrying_over_changes_no_bit(optimizer, tmp_path):
    params, state = run(optimizer, random_tree(0), random_gradients())
    for saved in (
        state,
        pickle.loads(pickle.dumps(state)),
        serialization.msgpack_restore(serialization.to_bytes(state)),
        through_orbax(state, None, tmp_path),
    ):
        carried = carry_over(saved, optimizer, params)
        assert types(carried) == types(state)
        chex.assert_trees_all_equal(carried, state, strict=True)


@pytest.mark.vital
def test_a_layer_that_was_renamed_gets_its_own_state_or_none(
    factory, optimizer, tmp_path
):
    def renamed(tree):  # This changes the order of the leaves.
        return {"trunk": tree["encoder"], "head": tree["head"]}

    shapes = {"encoder": (4, 4), "head": (4, 4)}
    first, *gradients = random_gradients(4, shapes=shapes)
    params, state = run(optimizer, first, gradients[:2])
    if jax.tree.structure(state) != jax.tree.structure(optimizer.init(renamed(first))):
        for round_trip in (through_orbax, through_flax):
            with pytest.raises(ValueError, match="trunk"):
                round_trip(state, optimizer.init(renamed(first)), tmp_path)
        with pytest.raises(ValueError, match=r"'encoder'.*rename="):
            carry_over(state, optimizer, renamed(params))
    else:
        assert factory.keywords.get("granularity", "global") == "global"
    state = carry_over(state, optimizer, renamed(params), rename={"encoder": "trunk"})
    resumed, _ = run(optimizer, renamed(params), [renamed(gradients[2])], state)
    expected, _ = run(optimizer, first, gradients)
    assert_moved_alike(renamed(params), resumed, renamed(expected))


@pytest.mark.compiles_long
def test_integer_keys_that_orbax_made_strings(optimizer, tmp_path):
    def as_strings(tree):
        return {str(key): x for key, x in tree.items()}

    first, *gradients = random_gradients(4, shapes=dict.fromkeys(range(11), (3, 2)))
    gradients = [{key: (key + 1) * x for key, x in tree.items()} for tree in gradients]
    params, state = run(optimizer, first, gradients[:2])
    restored = through_orbax(params, None, tmp_path / "params")
    assert restored.keys() == as_strings(params).keys()
    state = through_orbax(state, optimizer.init(restored), tmp_path / "state")
    resumed, _ = run(optimizer, restored, [as_strings(gradients[2])], state)
    expected, _ = run(optimizer, first, gradients)
    assert_moved_alike(restored, resumed, as_strings(expected))


@pytest.mark.parametrize("name", ["auto", "whiten", "auto-extras"])
def test_what_flax_restores_from_a_larger_state_is_refused(name):
    """It drops the arrays that its target lacks, and fills a field that is None."""
    optimizer, params = CONFIGURATIONS["auto"](), random_tree(0)
    larger = params | {"added": jnp.ones(3)} if name == "auto" else params
    saved = CONFIGURATIONS[name]().init(larger)
    state = through_flax(saved, optimizer.init(params), None)
    with pytest.raises(ValueError, match=r"`state`.*carry_over"):
        jax.eval_shape(optimizer.update, params, state, params)


@pytest.mark.vital
def test_a_state_that_was_cast_to_16_bits_is_refused(optimizer):
    params = random_tree(0)
    state = jax.eval_shape(optimizer.init, params)

    def update(state):
        narrow = jax.tree.map(
            lambda x: x.astype("bfloat16") if x.dtype == "float32" else x, state
        )
        return optimizer.update(params, narrow, params)

    with pytest.raises(ValueError, match=r"`state.*is bfloat16.*start afresh"):
        jax.eval_shape(update, state)


@pytest.mark.usefixtures("unoptimized")
def test_no_weight_is_read_beyond_the_end_of_its_array():
    """A cast to bfloat16 and back rounds a shift of 599 up to 600."""
    optimizer, shapes = auto_adagrad_norm(), {"kernel": (700, 600)}
    gradients = random_gradients(2, shapes=shapes)
    params, state = run(optimizer, random_tree(0, shapes=shapes), gradients[:1])

    def followed_with(rows, columns):
        zeros = state.table.row_shift
        table = state.table._replace(
            row_shift=zeros + rows, column_shift=zeros + columns
        )
        _, new = run(optimizer, params, gradients[1:], state._replace(table=table))
        return new.table.last_scaled

    chex.assert_trees_all_equal(followed_with(700, 600), followed_with(0, 0))
