"""Advice that the manual gives in words. Its code blocks run in `test_docs.py`."""

import io

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, assert_moved_alike, random_gradients, run

from adanorm_optax import auto_adagrad_norm, step_size, zero_nonfinite

pytestmark = pytest.mark.usefixtures("unoptimized")

PARAMS, *GRADIENTS = random_gradients(4, shapes={"kernel": (4, 2)})
WHITENED = auto_adagrad_norm(whiten=True)


def test_numpy_saves_a_whitened_state_once_it_is_cast():
    state, file = run(WHITENED, PARAMS, GRADIENTS)[1], io.BytesIO()
    leaves, structure = jax.tree.flatten(state)
    np.savez(file, *(np.float32(x) if x.dtype == jnp.bfloat16 else x for x in leaves))
    file.seek(0)
    loaded = optax.tree.cast_like(structure.unflatten(np.load(file).values()), state)
    chex.assert_trees_all_equal(*jax.device_get((loaded, state)), strict=True)


def test_a_state_may_rest_in_host_memory():
    def update(gradients, state, params):
        state = jax.device_put(state, jax.memory.Space.Device)
        updates, state = WHITENED.update(gradients, state, params)
        return updates, jax.device_put(state, jax.memory.Space.Host)

    moved, _ = run(WHITENED._replace(update=update), PARAMS, GRADIENTS)
    assert_moved_alike(PARAMS, moved, run(WHITENED, PARAMS, GRADIENTS)[0])


def test_a_filter_finds_another_links_field():
    optimizer = optax.chain(auto_adagrad_norm(), optax.contrib.reduce_on_plateau())
    scale = optax.tree.get(
        optimizer.init(PARAMS),
        "scale",
        filtering=lambda path, _: path[-1].tuple_name == "ReduceLROnPlateauState",
    )
    assert scale == 1


def test_a_guard_joins_a_run_that_has_a_checkpoint():
    guard, (params, saved) = zero_nonfinite(), run(WHITENED, PARAMS, GRADIENTS[:1])
    guarded, state = optax.chain(guard, WHITENED), (guard.init(params), saved)
    resumed, _ = run(guarded, params, GRADIENTS[1:], state)
    assert_moved_alike(PARAMS, resumed, run(WHITENED, PARAMS, GRADIENTS)[0])


def test_weights_may_be_loaded_after_init():
    state = WHITENED.init(optax.tree.scale(100.0, PARAMS))
    loaded_later = run(WHITENED, PARAMS, GRADIENTS, state)
    chex.assert_trees_all_equal(loaded_later, run(WHITENED, PARAMS, GRADIENTS))


def test_weight_decay_is_multiplied_by_the_step_size():
    _, state = run(auto_adagrad_norm(initial_step=0.2), PARAMS, GRADIENTS)
    (plain, _), (decayed, after) = (
        auto_adagrad_norm(initial_step=0.2, weight_decay=x).update(
            PARAMS, state, PARAMS
        )
        for x in (None, 0.5)
    )
    expected = optax.tree.scale(-0.5 * step_size(after), PARAMS)
    assert_close(optax.tree.sub(decayed, plain), expected, 1e-4)
