"""Noiseless problems: it finds the optimum that is allowed, and stays there."""

import jax
import jax.numpy as jnp
import optax
import pytest
from problems import cosine, watch
from support import random_tree

from adanorm_optax import auto_adagrad_norm, step_size

SHAPES = {"a": (16, 8), "b": (16, 8)}
START = jax.tree.map(jnp.abs, random_tree(0, shapes=SHAPES))
TARGET = random_tree(1, shapes=SHAPES)
LINKS = {
    "free": (optax.identity(), TARGET),
    "freeze": (optax.freeze({"a": True, "b": False}), {**TARGET, "a": START["a"]}),
    "nonnegative": (optax.keep_params_nonnegative(), jax.tree.map(jax.nn.relu, TARGET)),
}


def descend(optimizer, gradient, start, steps):
    def body(carry, _):
        params, state = carry
        updates, state = optimizer.update(gradient(params), state, params)
        return (optax.apply_updates(params, updates), state), step_size(state, 1.0)

    (end, _), sizes = jax.lax.scan(body, (start, optimizer.init(start)), length=steps)
    return end, sizes


def bowl(params):
    return optax.tree.sub(params, TARGET)


def error(found, optimum):
    return optax.tree.norm(optax.tree.sub(found, optimum), "inf")


@pytest.mark.parametrize(
    ("name", "whiten"), [*((name, False) for name in LINKS), ("nonnegative", True)]
)
@pytest.mark.compiles_long
def test_a_later_link_may_hold_weights_back(name, whiten, nudge):
    link, optimum = LINKS[name]

    @jax.jit
    def train(scheduled):
        def rate(count):
            return jnp.where(scheduled, cosine(count, 2000), 1.0)

        optimizer = optax.chain(auto_adagrad_norm(rate, whiten=whiten), link)
        return descend(optimizer, bowl, nudge(START), 2000)

    for scheduled in (True, False):
        found, sizes = train(scheduled)
        assert error(found, optimum) < 0.01
        assert sizes.max() < 1


@pytest.mark.slow
def test_a_later_scale_shortens_the_steps(nudge):
    def longest(scale):
        optimizer = optax.chain(auto_adagrad_norm(), optax.scale(scale))
        return scale * descend(optimizer, bowl, nudge(START), 2000)[1].max()

    shortened, plain = jax.vmap(longest)(jnp.array([0.1, 1.0]))
    assert shortened < 0.2 * plain


@pytest.mark.parametrize(
    ("start", "optimum", "whiten"),
    [
        ([-1.0, 10.0, 1.0], [1.0, -1.0, 1.0], False),
        ([-1.0, 10.0, 1.0], [1.0, -1.0, 1.0], True),
        ([[0.0, 0.0], [0.0, 0.0]], [[3.0, -2.0], [1.0, 4.0]], False),
    ],
)
def test_comes_to_rest_without_a_schedule(start, optimum, whiten, nudge):
    start, optimum = jnp.array(start), nudge(jnp.array(optimum))
    found, _ = descend(
        auto_adagrad_norm(whiten=whiten), lambda w: w - optimum, start, 30_000
    )
    # The damping has a floor, so the weights keep circling at the last step's length.
    assert error(found, optimum) < 2e-3


def test_whitened_weights_circle_the_optimum_within_half_a_step(nudge):
    optimum = nudge(jnp.array([[3.0, -2.0], [1.0, 4.0]]))
    offsets, sizes = watch(
        auto_adagrad_norm(whiten=True),
        lambda w, _: w - optimum,
        lambda w, state: (w - optimum, step_size(state)),
        jnp.zeros((2, 2)),
        30_000,
    )
    offsets, sizes = offsets[-2000:], sizes[-2000:]
    assert jnp.abs(offsets.mean(0)).max() < 1e-4
    assert jnp.abs(offsets).max() < sizes.max() / 2
    # The longest step at the damping's floor, for a magnitude of the largest weight.
    # Not `sizes`: exactly at the optimum there is no gradient, and time stands still.
    assert jnp.abs(offsets).max() < 0.15 * 0.22 / (1 + 28_000 / 1000) ** 0.5 * 4 / 2


def test_solves_rosenbrock_without_a_schedule(nudge):
    gradient = jax.grad(lambda w: (1 - w[0]) ** 2 + 100 * (w[1] - w[0] ** 2) ** 2)
    found, _ = descend(auto_adagrad_norm(), gradient, nudge(jnp.full(2, 1e-3)), 30_000)
    assert error(found, jnp.ones(2)) < 0.01


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_weights_that_ignore_the_first_steps_still_move(dtype, nudge):
    optimizer = auto_adagrad_norm(lambda count: cosine(count, 1000))
    found, _ = descend(optimizer, lambda w: w - 3, nudge(jnp.ones((8, 4), dtype)), 1000)
    assert jnp.abs(found - 3).max() < 0.05


def test_weight_decay_is_not_taken_for_a_way_to_go(nudge):
    """A steady push balances the decay at 1 / weight_decay, and the step settles."""
    optimizer, start = auto_adagrad_norm(weight_decay=1.0), nudge(jnp.full((8, 4), 0.1))
    found, sizes = descend(optimizer, lambda w: -jnp.ones_like(w), start, 3000)
    assert error(found, jnp.ones_like(start)) < 0.01
    assert sizes[-1] < 0.05
