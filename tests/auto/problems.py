"""Small problems, and the way to train on them with our optimizer or with AdamW."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import make_step

ADAMW_RATES = 3e-3, 1e-2, 3e-2
each_variant = pytest.mark.parametrize(
    "whiten",
    [False, pytest.param(True, marks=pytest.mark.slow)],
    ids=["defaults", "whiten"],
)


def normal(scale, *shape, seed=0):
    return jnp.float32(np.random.default_rng(seed).normal(0, scale, shape))


@functools.cache
def digits():
    """The pixels, the labels, and the rows of each batch."""
    datasets = pytest.importorskip("sklearn.datasets")
    pixels, labels = datasets.load_digits(return_X_y=True)
    batches = np.random.default_rng(0).integers(len(labels), size=(10_007, 32))
    return jnp.float32(pixels / 16), jnp.asarray(labels), jnp.asarray(batches)


def network(dtype="float32", seed=0):
    """64-32-10 with ReLU. Its loss at chance is 2.303."""
    rng = np.random.default_rng(seed)
    w1, w2 = (rng.normal(0, m**-0.5, (m, n)) for m, n in [(64, 32), (32, 10)])
    params = {"w1": w1, "b1": np.zeros(32), "w2": w2, "b2": np.zeros(10)}
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), params)


def loss(params, pixels, labels):
    p = optax.tree.cast(params, "float32")
    hidden = pixels @ p["w1"]
    if "gain" in p:
        hidden = p["gain"] * jax.nn.standardize(hidden)
    logits = jax.nn.relu(hidden + p["b1"]) @ p["w2"] + p["b2"]
    if "mask" in p:
        logits += p["mask"][-1, :10]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def cosine(count, steps):
    """A warm-up over a tenth of the steps, then a cosine decay."""
    done = count / steps
    return jnp.where(done < 0.1, 10 * done, jnp.cos((done - 0.1) / 1.8 * jnp.pi) ** 2)


def scheduled(steps):
    return functools.partial(cosine, steps=steps)


def fit(optimizer, loss_at, start, steps):
    """The parameters after descending `loss_at(params, step)`."""

    def body(step, carry):
        return make_step(optimizer)(*carry, jax.grad(loss_at)(carry[0], step))

    return jax.lax.fori_loop(0, steps, body, (start, optimizer.init(start)))[0]


def watch(optimizer, gradient_at, read, start, steps):
    """`read(params, state)` after each step along `gradient_at(params, step)`."""

    def body(carry, step):
        carry = make_step(optimizer)(*carry, gradient_at(carry[0], step))
        return carry, read(*carry)

    return jax.lax.scan(body, (start, optimizer.init(start)), jnp.arange(steps))[1]


def near(adamw_loss):
    return 1.5 * adamw_loss + 0.01
