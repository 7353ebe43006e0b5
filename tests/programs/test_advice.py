"""Advice that the manual gives in words. Its code blocks run in `test_docs.py`."""

import io

import chex
import jax
import numpy as np
import optax
import pytest
from support import assert_close, assert_moved_alike, make_step, random_gradients, run

from adanorm_optax import auto_adagrad_norm, carry_over, step_size
from testbed.tasks import long_runs

pytestmark = pytest.mark.usefixtures("unoptimized")

PARAMS, *GRADIENTS = random_gradients(4, shapes={"kernel": (4, 2)})
WHITENED = auto_adagrad_norm(whiten=True)


def test_numpy_saves_a_whitened_state():
    state, file = run(WHITENED, PARAMS, GRADIENTS)[1], io.BytesIO()
    leaves, structure = jax.tree.flatten(state)
    np.savez(file, *leaves)
    file.seek(0)
    loaded = structure.unflatten(np.load(file).values())
    chex.assert_trees_all_equal(*jax.device_get((loaded, state)), strict=True)


@pytest.mark.compiles_long
def test_a_state_may_rest_in_host_memory():
    def update(gradients, state, params):
        state = jax.device_put(state, jax.memory.Space.Device)
        updates, state = WHITENED.update(gradients, state, params)
        return updates, jax.device_put(state, jax.memory.Space.Host)

    moved, _ = run(WHITENED._replace(update=update), PARAMS, GRADIENTS)
    assert_moved_alike(PARAMS, moved, run(WHITENED, PARAMS, GRADIENTS)[0])


def test_a_filter_finds_another_links_count():
    optimizer = optax.chain(auto_adagrad_norm(), optax.scale_by_schedule(lambda _: 1))
    count = optax.tree.get(
        run(optimizer, PARAMS, GRADIENTS)[1],
        "count",
        filtering=lambda path, _: path[-1].tuple_name == "ScaleByScheduleState",
    )
    assert count == len(GRADIENTS)


@pytest.mark.slow
@pytest.mark.parametrize("added", [{"whiten": True}, {"momentum": 0.9}], ids=str)
def test_an_option_joins_an_old_run_at_the_same_step_size(added, nudge):
    """Once the weights have grown and the step has decayed."""
    task, schedule = long_runs.characters(), optax.cosine_decay_schedule(1.0, 20_000)
    rows = np.random.default_rng(0).integers(len(task.training[0]), size=(20_000, 16))

    def train(optimizer, params, state, rows):
        def step(carry, batch):
            gradients = jax.grad(task.loss)(carry[0], batch)
            carry = make_step(optimizer)(*carry, gradients)
            return carry, step_size(carry[1])

        batches = [x[rows] for x in task.training]
        (params, state), sizes = jax.lax.scan(step, (params, state), batches)
        return params, state, sizes

    old, new = (
        auto_adagrad_norm(schedule, initial_step=0.03, **x) for x in ({}, added)
    )
    params = nudge(task.init(jax.random.key(0)))
    params, state, _ = train(old, params, old.init(params), rows[:10_000])
    moved = carry_over(state, new, params)
    kept, _, kept_sizes = train(old, params, state, rows[10_000:])
    changed, _, sizes = train(new, params, moved, rows[10_000:])
    np.testing.assert_allclose(sizes[:100], kept_sizes[:100], rtol=0.02)
    assert task.loss(changed, task.validation) < 1.02 * task.loss(kept, task.validation)


def test_weights_may_be_loaded_after_init():
    state = WHITENED.init(optax.tree.scale(100.0, PARAMS))
    loaded_later = run(WHITENED, PARAMS, GRADIENTS, state)
    chex.assert_trees_all_equal(loaded_later, run(WHITENED, PARAMS, GRADIENTS))


@pytest.mark.compiles_long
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
