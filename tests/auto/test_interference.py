"""Whatever a loop does to gradients, updates or weights, it trains as with AdamW."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from interference import Loop, adamw, ours
from problems import near, network

LOOPS = {
    "plain": Loop(),
    "no schedule": Loop(cycles=0),
    "restarts": Loop(3000, cycles=6),
    "weight decay": Loop(8000, weight_decay=0.1),
    "weight decay, no schedule": Loop(8000, cycles=0, weight_decay=0.1),
    "norm cap": Loop(3000, largest_norm=6.0),
    "norm cap, no schedule": Loop(3000, cycles=0, largest_norm=6.0),
    "clipped weights": Loop(3000, largest_value=0.1),
    "decay outside": Loop(3000, shrinkage=0.999),
    "pruned": Loop(3000, kept_share=0.2),
    "frozen layer": Loop(3000, first_layer_scale=0.0),
    "shortened updates": Loop(update_scale=0.1),
    "reset weights": Loop(3000, reset_step=1000),
    "late gradients": Loop(silent_steps=500),
    "repeated batches": Loop(3000, repeats=10),
    "momentum before": Loop(outer_momentum=0.9),
    "heavy momentum before": Loop(outer_momentum=0.95),
}
VARIANTS = {
    "defaults": {},
    "whiten": {"whiten": True},
    "momentum": {"momentum": 0.9},
    "bfloat16": {"dtype": "bfloat16"},
}
QUICK_VARIANTS = ["defaults", "whiten"]
# These train, but end further above AdamW. docs/troubleshooting.md lists it.
SLACK = {
    ("norm cap", "whiten"): 0.15,
    ("norm cap, no schedule", "whiten"): 0.15,
    ("decay outside", "defaults"): 0.15,
}
with_and_without_whitening = pytest.mark.parametrize(
    "options", [{}, {"whiten": True}], ids=["defaults", "whiten"]
)


@functools.cache
def adamw_loss(loop, dtype="float32"):
    return adamw(loop, network(dtype))


def nearby_starts(count, nudge):
    return [optax.tree.scale(1 + n / 1000, nudge(network())) for n in range(count)]


def assert_trains(loop, nudge, slack=0.05, dtype="float32", **options):
    loss, longest_step = ours(loop, nudge(network(dtype)), **options)
    # Near 0 the ratio of two losses says little. Chance is 2.303.
    assert loss < 1.25 * adamw_loss(loop, dtype) + slack
    assert longest_step < 0.3


@pytest.mark.parametrize(
    ("name", "variant"),
    [
        pytest.param(name, variant, marks=() if is_quick else pytest.mark.slow)
        for variant in VARIANTS
        for name, loop in LOOPS.items()
        for is_quick in [variant in QUICK_VARIANTS and loop.steps <= 3000]
    ],
)
def test_ends_near_adamw(name, variant, nudge):
    slack = SLACK.get((name, variant), 0.05)
    assert_trains(LOOPS[name], nudge, slack, **VARIANTS[variant])


@pytest.mark.slow
@pytest.mark.parametrize(("weight_decay", "cycles"), [(0.0, 0), (0.3, 1)])
def test_a_hundred_thousand_steps(weight_decay, cycles, nudge):
    assert_trains(Loop(100_000, cycles, weight_decay=weight_decay), nudge)


@with_and_without_whitening
@pytest.mark.parametrize(("step", "size"), [(0, 1e6), (5, 1e3), (200, 1e3), (200, 1e6)])
def test_one_spike_leaves_the_loss_as_it_was(options, step, size, nudge):
    start = nudge(network())
    calm, _ = ours(Loop(500), start, **options)
    found, _ = ours(Loop(500, spike_step=step, spike=size), start, **options)
    assert found < 1.3 * calm + 0.005


@pytest.mark.slow
def test_a_constant_among_the_parameters_changes_nothing(nudge):
    start = nudge(network())
    expected, _ = ours(Loop(500), start)
    causal, ones = jnp.triu(jnp.ones((64, 64)), 1), jnp.ones((64, 64))
    # The loss reads a row of "mask", and nothing of "unused".
    for mask, unused in [
        (-1e9 * causal, -1e9 * causal),
        (jnp.where(causal, -jnp.inf, 0), 1e6 * ones),
        (0 * ones, 1e-9 * ones),
    ]:
        constants = {"mask": jnp.float32(mask), "unused": unused}
        found, _ = ours(Loop(500), start | constants, weight_decay=None)
        assert found == pytest.approx(float(expected), abs=0.01)


def test_a_tiny_start_is_left_behind(nudge):
    found, _ = ours(Loop(), optax.tree.scale(1e-3, nudge(network())))
    assert found < 0.05


@with_and_without_whitening
def test_a_pause_does_no_harm(options, nudge):
    loop = Loop(1200, pause=(50, 400))
    assert ours(loop, nudge(network()), **options)[0] < near(adamw_loss(loop))


@with_and_without_whitening
@pytest.mark.parametrize("peak", [3.0, 10.0])
def test_a_rate_that_is_too_high_still_trains(peak, options, nudge):
    starts = nearby_starts(9, nudge)
    losses = [ours(Loop(1000, peak=peak), start, **options)[0] for start in starts]
    assert np.max(losses) < 0.05
