"""What real loops do to a small network, with AdamW or our optimizer in them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from problems import ADAMW_RATES, cosine, digits, loss, network

from adanorm_optax import auto_adagrad_norm, step_size


class Loop(NamedTuple):
    """All numbers, so that one compiled program serves every loop."""

    steps: int = 2000
    cycles: int = 1  # Of the schedule. With 0 there is none.
    peak: float = 1.0
    pause: tuple = (0, 0)  # The rate is 0 between these steps, and then starts again.
    weight_decay: float = 0.0
    # Before the optimizer.
    repeats: int = 1  # How many steps each batch serves.
    silent_steps: int = 0
    spike_step: int = -1
    spike: float = 1.0
    outer_momentum: float = 0.0
    # After it.
    first_layer_scale: float = 1.0
    update_scale: float = 1.0
    shrinkage: float = 1.0
    largest_norm: float = np.inf
    largest_value: float = np.inf
    kept_share: float = 1.0
    reset_step: int = -1


def unscheduled_step(state):
    return step_size(state, 1.0)


def interfere(loop, step, weight, start):
    draws = np.random.default_rng(1).random(weight.shape)
    x = loop.shrinkage * weight.astype("float32") * (draws < loop.kept_share)
    x = x.clip(-loop.largest_value, loop.largest_value)
    x *= jnp.minimum(1, loop.largest_norm / jnp.linalg.norm(x))
    return jnp.where(step == loop.reset_step, start, x.astype(weight.dtype))


@functools.partial(jax.jit, static_argnames="options")
def _train(start, data, loop, rate, options):
    pixels, labels, batches = data
    period = loop.steps // jnp.maximum(loop.cycles, 1)

    def schedule(count):
        stop, resume = loop.pause
        before = jnp.where(count < stop, cosine(count, resume), 0)
        after = cosine((count - resume) % period, period - resume)
        shape = jnp.where(count < resume, before, after)
        return rate * jnp.where(loop.cycles, shape, 1)

    alias, read = optax.adamw, lambda _: 0.0
    given = {"weight_decay": loop.weight_decay}
    if options is not None:
        alias, read, given = auto_adagrad_norm, unscheduled_step, given | dict(options)
    optimizer = optax.chain(optax.trace(loop.outer_momentum), alias(schedule, **given))

    def body(step, carry):
        params, state, longest = carry
        rows = batches[step // loop.repeats % len(batches)]
        size = jnp.where(step == loop.spike_step, loop.spike, step >= loop.silent_steps)
        gradients = optax.tree.scale(
            size, jax.grad(loss)(params, pixels[rows], labels[rows])
        )
        gradients = optax.tree.cast_like(gradients, params)
        updates, new = optimizer.update(gradients, state, params)
        updates = optax.tree.scale(loop.update_scale, updates)
        updates |= {n: loop.first_layer_scale * updates[n] for n in ("w1", "b1")}
        params = optax.apply_updates(params, updates)
        params |= {n: interfere(loop, step, params[n], start[n]) for n in network()}
        return params, optax.tree.cast_like(new, state), jnp.maximum(longest, read(new))

    first = start, optimizer.init(start), jnp.float32(0)
    params, _, longest = jax.lax.fori_loop(0, loop.steps, body, first)
    return loss(params, pixels, labels), longest


def ours(loop, start, **options):
    """The final loss, and the longest step size before the schedule."""
    return _train(start, digits(), loop, loop.peak, tuple(options.items()))


def adamw(loop, start):
    """The final loss at the best rate."""
    return min(_train(start, digits(), loop, r, None)[0] for r in ADAMW_RATES)
