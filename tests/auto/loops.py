"""What real loops do to a small network, with AdamW or our optimizer in them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from adanorm_optax import auto_adagrad_norm, step_size

ADAMW_RATES = 3e-3, 1e-2, 3e-2


class Loop(NamedTuple):
    """All numbers, so that one compiled program serves every loop."""

    steps: int = 2000
    cycles: int = 1  # Of the schedule. With 0 there is none.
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


@functools.cache
def digits():
    datasets = pytest.importorskip("sklearn.datasets")
    pixels, labels = datasets.load_digits(return_X_y=True)
    batches = np.random.default_rng(0).integers(len(labels), size=(10_007, 32))
    return jnp.float32(pixels / 16), jnp.asarray(labels), jnp.asarray(batches)


def network(dtype="float32"):
    """64-32-10 with ReLU. Its loss at chance is 2.303."""
    rng = np.random.default_rng(0)
    w1, w2 = (rng.normal(0, m**-0.5, (m, n)) for m, n in [(64, 32), (32, 10)])
    params = {"w1": w1, "b1": np.zeros(32), "w2": w2, "b2": np.zeros(10)}
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), params)


def loss(params, pixels, labels):
    p = optax.tree.cast(params, "float32")
    logits = jax.nn.relu(pixels @ p["w1"] + p["b1"]) @ p["w2"] + p["b2"]
    if "mask" in p:
        logits += p["mask"][-1, :10]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def cosine(count, steps):
    """A warm-up over a tenth of the steps, then a cosine decay."""
    done = count / steps
    return jnp.where(done < 0.1, 10 * done, jnp.cos((done - 0.1) / 1.8 * jnp.pi) ** 2)


def interfere(loop, step, weight, start):
    draws = np.random.default_rng(1).random(weight.shape)
    x = loop.shrinkage * weight.astype("float32") * (draws < loop.kept_share)
    x = x.clip(-loop.largest_value, loop.largest_value)
    x *= jnp.minimum(1, loop.largest_norm / jnp.linalg.norm(x))
    return jnp.where(step == loop.reset_step, start, x.astype(weight.dtype))


@functools.partial(jax.jit, static_argnames=("options", "passes_params"))
def _train(start, data, loop, rate, options, passes_params):
    pixels, labels, batches = data
    period = loop.steps // jnp.maximum(loop.cycles, 1)

    def schedule(count):
        return rate * jnp.where(loop.cycles, cosine(count % period, period), 1)

    alias, read = optax.adamw, lambda _: 0.0
    if options is not None:
        alias, read = functools.partial(auto_adagrad_norm, **dict(options)), step_size
    decay = {"weight_decay": loop.weight_decay} if passes_params else {}
    optimizer = optax.chain(optax.trace(loop.outer_momentum), alias(schedule, **decay))

    def body(step, carry):
        params, state, longest = carry
        rows = batches[step // loop.repeats % len(batches)]
        size = jnp.where(step == loop.spike_step, loop.spike, step >= loop.silent_steps)
        gradients = optax.tree.scale(
            size, jax.grad(loss)(params, pixels[rows], labels[rows])
        )
        gradients = optax.tree.cast_like(gradients, params)
        updates, new = optimizer.update(
            gradients, state, params if passes_params else None
        )
        updates = optax.tree.scale(loop.update_scale, updates)
        updates |= {n: loop.first_layer_scale * updates[n] for n in ("w1", "b1")}
        params = optax.apply_updates(params, updates)
        params |= {n: interfere(loop, step, params[n], start[n]) for n in network()}
        return params, optax.tree.cast_like(new, state), jnp.maximum(longest, read(new))

    first = start, optimizer.init(start), jnp.float32(0)
    params, _, longest = jax.lax.fori_loop(0, loop.steps, body, first)
    return loss(params, pixels, labels), longest


def ours(loop, start, passes_params=True, **options):
    """The final loss, and the longest step size before the schedule."""
    return _train(start, digits(), loop, 1.0, tuple(options.items()), passes_params)


def adamw(loop, start):
    """The final loss at the best rate."""
    return min(_train(start, digits(), loop, r, None, True)[0] for r in ADAMW_RATES)
