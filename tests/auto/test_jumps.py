"""Replaced weights start a run of their own. What a later link does is no such jump."""

import jax
import jax.numpy as jnp
import optax
import pytest
from problems import normal, watch
from support import make_step

from adanorm_optax import auto_adagrad_norm, metrics, round_stochastically

START = {"body": normal(0.25, 16, 16), "head": normal(0.25, 16, 4, seed=1)}
TARGET = optax.tree.scale(-1.0, START)
LINKS = {
    "a scaled head": optax.masked(optax.scale(10.0), {"body": False, "head": True}),
    "saved-up steps": optax.apply_every(16),
    "averaged steps": optax.ema(0.9),
}


def gradient_at(params, step):
    noise = optax.tree.random_like(jax.random.key(step), START)
    gradient = optax.tree.add(optax.tree.sub(params, TARGET), noise)
    return optax.tree.cast_like(gradient, params)


def rate(count):
    """It drops at once, and then to 0."""
    return jnp.select([count < 400, count < 500], [1.0, 1e-3], 0.0)


def jump_counts(link, start):
    def read(_, state):
        return state[0].table.jump_count

    return watch(
        optax.chain(auto_adagrad_norm(rate), link), gradient_at, read, start, 600
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_a_later_link_is_soon_taken_for_granted(name, nudge):
    counts = jump_counts(LINKS[name], nudge(START))
    assert (counts[-1] == counts[50]).all()


@pytest.mark.slow
def test_rounding_is_no_jump(nudge):
    start = nudge(optax.tree.cast(START, "bfloat16"))
    assert not jump_counts(round_stochastically(), start).any()


@pytest.mark.compiles_long
def test_only_a_replaced_array_goes_back_to_the_first_step(nudge):
    optimizer, params = auto_adagrad_norm(), nudge(START)

    @jax.jit
    def advance(carry, steps):
        def body(step, carry):
            return make_step(optimizer)(*carry, gradient_at(carry[0], step))

        return jax.lax.fori_loop(0, steps, body, carry)

    params, state = advance((params, optimizer.init(params)), 300)
    before = metrics(state, params=params)
    loaded = params | {"head": 4 * START["head"]}
    params, state = advance((loaded, state), 1)
    after = metrics(state, params=params)
    # Already the update that finds the jump is short. The new weights' RMS is about 1.
    assert jnp.abs(params["head"] - loaded["head"]).mean() < 2 * 4.8e-4
    assert after["step_size/head"] < 2 * 4.8e-4 < before["step_size/head"] / 10
    assert after["step_size/body"] > 0.5 * before["step_size/body"]
