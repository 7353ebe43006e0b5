"""The decay of the step size while the learning rate is held."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import each_variant, normal, watch
from support import make_step

from adanorm_optax import auto_adagrad_norm, step_size

STEPS = 5000
LOWERED = {
    "halved early": optax.piecewise_constant_schedule(1.0, {100: 0.5}),
    "halved late": optax.piecewise_constant_schedule(1.0, {2500: 0.5}),
    "stairs": optax.exponential_decay(1.0, 1000, 0.8, staircase=True),
}


@functools.partial(jax.jit, static_argnames=("whiten", "injected"))
def on_a_noisy_bowl(start, rates, whiten, injected=False):
    """The last step size, and the mean squared error of the last 1,000 steps."""
    optimizer = auto_adagrad_norm(lambda count: rates[count], whiten=whiten)
    if injected:
        optimizer = optax.inject_hyperparams(auto_adagrad_norm)(1.0, whiten=whiten)

    def body(carry, inputs):
        (params, state), (rate, noise) = carry, inputs
        if injected:
            state.hyperparams["learning_rate"] = rate
        params, state = make_step(optimizer)(params, state, params - 0.5 + noise)
        return (params, state), (step_size(state, rate), jnp.mean((params - 0.5) ** 2))

    inputs = rates, jax.random.normal(jax.random.key(0), (STEPS, *start.shape))
    _, (sizes, errors) = jax.lax.scan(body, (start, optimizer.init(start)), inputs)
    return sizes[-1], errors[-1000:].mean()


@each_variant
@pytest.mark.parametrize("injected", [False, True], ids=["schedule", "injected"])
def test_a_lower_rate_gives_shorter_steps_and_less_error(whiten, injected, nudge):
    train = functools.partial(
        on_a_noisy_bowl, nudge(normal(0.125, 64, 8)), whiten=whiten, injected=injected
    )
    held_step, held_error = train(jnp.ones(STEPS))
    for name, schedule in LOWERED.items():
        rates = jnp.float32(schedule(jnp.arange(STEPS)))
        step, error = train(rates)
        # Every last rate is a half or less, but the estimate may make up for a part.
        assert step < 0.75 * held_step, name
        assert error < 0.75 * held_error, name


@each_variant
def test_batches_that_alternate_do_not_stop_the_run(whiten, nudge):
    inputs, offsets = normal(1, 64, 16), jnp.sign(normal(1, 64, 4, seed=3))
    early, late = normal(1, 16, 4, seed=1), normal(1, 16, 4, seed=2)

    def loss(weights, step):
        labels = inputs @ jnp.where(step < 2000, early, late) + (-1) ** step * offsets
        return jnp.mean((inputs @ weights - labels) ** 2)

    def excess_loss(weights, _):
        return jnp.mean((inputs @ (weights - late)) ** 2)

    optimizer, start = auto_adagrad_norm(whiten=whiten), normal(0.25, 16, 4, seed=4)
    assert watch(optimizer, jax.grad(loss), excess_loss, nudge(start), 4000)[-1] < 1e-3


@jax.jit
def step_sizes_at(rates):
    """On gradients of pure noise, so that only the rates can set two runs apart."""
    optimizer = auto_adagrad_norm(lambda count: rates[count])
    # At 0 no move is credited as lost to rounding, so the distance stays exactly.
    gradients, start = normal(1, len(rates), 64), jnp.zeros(64)

    def body(state, gradient):
        _, state = optimizer.update(gradient, state, start)
        return state, step_size(state, 1.0)

    return jax.lax.scan(body, optimizer.init(start), gradients)[1]


@pytest.mark.parametrize("steps", [10**5, 10**6])
@pytest.mark.compiles_long
def test_a_long_schedule_is_not_taken_for_a_constant(steps):
    counts = jnp.arange(5000)
    rates = optax.cosine_decay_schedule(1.0, steps)(counts)
    assert rates[1] == rates[0]
    linear = optax.linear_schedule(1.0, 0.0, steps)(counts)
    ratios = step_sizes_at(rates) / step_sizes_at(linear)
    np.testing.assert_allclose(ratios[1000:], 1, atol=0.1)


def test_the_step_does_not_jump_when_a_plateau_ends():
    rates = jnp.interp(jnp.arange(5000.0), jnp.array([4000, 5000]), jnp.array([1, 0]))
    assert (np.diff((rates * step_sizes_at(rates))[3000:]) <= 0).all()


@pytest.mark.parametrize("rate", [0.5, 0.995, 0.99999])
@pytest.mark.parametrize("step", [100, 2000])
def test_a_rate_that_drops_and_stays_is_constant_too(rate, step):
    held, lowered = jnp.ones(STEPS), jnp.ones(STEPS).at[step:].set(rate)
    ratios = step_sizes_at(lowered) / step_sizes_at(held)
    # The update in which the rate changes is not damped.
    np.testing.assert_allclose(ratios, 1, rtol=1.1 / (300 + step))


def test_a_new_warm_up_lifts_the_damping():
    times, rates = jnp.array([2000, 2001, 3000]), jnp.array([1, 0.01, 1])
    warmed = step_sizes_at(jnp.interp(jnp.arange(STEPS), times, rates))
    assert warmed[3000] / step_sizes_at(jnp.ones(STEPS))[3000] > 0.95 / 0.15
