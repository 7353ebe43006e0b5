"""Small training loops, in which AdamW and our optimizer take the same place."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from adanorm_optax import auto_adagrad_norm, step_size


class Problem(NamedTuple):
    start: dict
    loss: Callable  # Of the parameters and a step, or None for all the data.
    adamw_rates: tuple[float, ...]


@functools.cache
def digits():
    """A 64-32-10 ReLU network on 8 by 8 digits, in batches of 32. Chance is 2.303."""
    pixels, labels = pytest.importorskip("sklearn.datasets").load_digits(
        return_X_y=True
    )
    rng = np.random.default_rng(0)
    start = {
        "w1": rng.normal(0, 64**-0.5, (64, 32)),
        "b1": np.zeros(32),
        "w2": rng.normal(0, 32**-0.5, (32, 10)),
        "b2": np.zeros(10),
    }
    pixels, labels = jnp.float32(pixels / 16), jnp.asarray(labels)
    batches = jnp.asarray(rng.integers(len(labels), size=(10_007, 32)))

    def loss(p, step):
        rows = slice(None) if step is None else batches[step % len(batches)]
        p = optax.tree.cast(p, "float32")
        logits = jax.nn.relu(pixels[rows] @ p["w1"] + p["b1"]) @ p["w2"] + p["b2"]
        if "used" in p:
            logits += p["used"][-1, :10]
        return -jnp.sum(
            jax.nn.log_softmax(logits) * jax.nn.one_hot(labels[rows], 10), 1
        ).mean()

    return Problem(jax.tree.map(jnp.float32, start), loss, (3e-3, 1e-2, 3e-2))


def bowl(shape=(16, 8)):
    """½‖w - target‖² on two arrays that start positive, and the target."""
    rng = np.random.default_rng(0)
    target = {name: jnp.float32(rng.normal(size=shape)) for name in "ab"}
    start = {name: jnp.float32(abs(rng.normal(size=shape))) for name in "ab"}

    def loss(params, _):
        return optax.tree.norm(optax.tree.sub(params, target), squared=True) / 2

    return Problem(start, loss, (1e-2, 1e-1)), target


def cosine(steps):
    return optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 10, steps)


class Loop(NamedTuple):
    """What a program does around the optimizer."""

    steps: int
    schedule: Callable | None = cosine
    wrap: Callable = lambda optimizer: optimizer
    before: Callable = lambda gradients, step: gradients
    after: Callable = lambda params, step: params
    passes_params: bool = True

    def run(self, problem, optimizer, watch=lambda state: 0):
        optimizer = self.wrap(optimizer)

        def body(carry, step):
            params, state = carry
            gradients = self.before(jax.grad(problem.loss)(params, step), step)
            given = params if self.passes_params else None
            updates, state = optimizer.update(gradients, state, given)
            params = self.after(optax.apply_updates(params, updates), step)
            return (params, state), watch(state)

        start = problem.start, optimizer.init(problem.start)
        (params, _), watched = jax.lax.scan(body, start, jnp.arange(self.steps))
        return params, watched

    def ours(self, problem, **options):
        """The final parameters, and each step size before the schedule."""
        rate = self.schedule(self.steps) if self.schedule else 1.0
        optimizer = auto_adagrad_norm(rate, **options)
        return jax.jit(lambda: self.run(problem, optimizer, step_size))()

    def adamw_loss(self, problem, weight_decay=0.0):
        """At its best rate."""
        shape = self.schedule(self.steps) if self.schedule else lambda _: 1.0
        alias = functools.partial(optax.adamw, weight_decay=weight_decay)
        alias = alias if self.passes_params else optax.adam

        @jax.jit
        def loss(rate):
            params, _ = self.run(problem, alias(lambda count: rate * shape(count)))
            return problem.loss(params, None)

        return min(float(loss(rate)) for rate in problem.adamw_rates)
