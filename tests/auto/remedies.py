"""The limits that docs/troubleshooting.md lists: each fault, beside its remedy.

A small network learns a smooth function. A figure is the share of the targets' variance
that it leaves unexplained, over nine seeds: 1 is no better than a constant. For
the bursts, it is a classifier's worst loss after it has fitted its data.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adanorm_optax import auto_adagrad_norm

SEEDS = range(9)
CLASSIFIER = 8, 12, 3
BURSTS = "bursts in a full-batch fit"
Layers = list[tuple[jax.Array, jax.Array]]


class Program(NamedTuple):
    steps: int = 1500
    input_mean: float = 0.0
    loud_steps: int = 0  # The gradients are 100 times larger for this long.
    resets: tuple[int, ...] = ()  # The steps at which the optimizer starts afresh.
    momentum_before: float = 0.0
    momentum: float | None = None


class Limit(NamedTuple):
    fault: Program
    remedy: dict[str, Any]  # What it changes in that program.

    @property
    def remedied(self) -> Program:
        return self.fault._replace(**self.remedy)


LIMITS = {
    "inputs far from 0": Limit(Program(input_mean=30.0), {"input_mean": 0.0}),
    "frequent resets": Limit(Program(resets=(*range(0, 1500, 6),)), {"resets": ()}),
    "momentum before": Limit(
        Program(momentum_before=0.99), {"momentum_before": 0.0, "momentum": 0.9}
    ),
    "gradients that shrink": Limit(
        Program(steps=5000, loud_steps=1500), {"resets": (1500,)}
    ),
}


def network(seed: int, widths: tuple[int, ...] = (16, 48, 48, 1)) -> Layers:
    rng = np.random.default_rng(seed)
    return [
        (jnp.float32(rng.normal(0, m**-0.5, (m, n))), jnp.zeros(n))
        for m, n in itertools.pairwise(widths)
    ]


def predict(layers: Layers, x: jax.Array) -> jax.Array:
    for kernel, bias in layers[:-1]:
        x = jax.nn.relu(x @ kernel + bias)
    kernel, bias = layers[-1]
    return jnp.squeeze(x @ kernel + bias)


@functools.partial(jax.jit, static_argnames="program")
def unexplained_share(program: Program, start: Layers) -> jax.Array:
    rng = np.random.default_rng(0)
    inputs, batches = rng.normal(size=(4096, 16)), rng.integers(4096, size=(9973, 32))
    targets = jnp.float32(np.sin(inputs @ rng.normal(0, 0.25, 16)) + inputs[:, 0] / 2)
    inputs, batches = jnp.float32(inputs + program.input_mean), jnp.asarray(batches)

    def error(layers: Layers, rows: Any) -> jax.Array:
        return jnp.mean((predict(layers, inputs[rows]) - targets[rows]) ** 2)

    def optimizer_at(step: Any) -> optax.GradientTransformation:
        cosine = optax.warmup_cosine_decay_schedule(0, 1, 150, program.steps)
        # Not by the state's count, so that the schedule outlasts a reset.
        ours = auto_adagrad_norm(lambda _: cosine(step), momentum=program.momentum)
        return optax.chain(optax.trace(program.momentum_before), ours)

    fresh = optimizer_at(0).init(start)

    def train(step: jax.Array, carry: Any) -> Any:
        layers, state = carry
        gradients = jax.grad(error)(layers, batches[step % len(batches)])
        loudness = jnp.where(step < program.loud_steps, 100.0, 1.0)
        is_reset = jnp.isin(step, jnp.array(program.resets, int))
        updates, state = optimizer_at(step).update(
            optax.tree.scale(loudness, gradients),
            optax.tree.where(is_reset, fresh, state),
            layers,
        )
        return optax.apply_updates(layers, updates), state

    layers, _ = jax.lax.fori_loop(0, program.steps, train, (start, fresh))
    return error(layers, slice(None)) / targets.var()


@functools.partial(jax.jit, static_argnames="whiten")
def worst_loss(start: Layers, smoothing: float, whiten: bool = False) -> jax.Array:
    rng, optimizer = np.random.default_rng(0), auto_adagrad_norm(whiten=whiten)
    points = jnp.float32(rng.normal(size=(64, 8)))
    labels = jax.nn.one_hot((points @ rng.normal(size=(8, 3))).argmax(1), 3)

    def loss(layers: Layers, smoothing: float) -> jax.Array:
        targets = optax.smooth_labels(labels, smoothing)
        return optax.softmax_cross_entropy(predict(layers, points), targets).mean()

    def train(carry: Any, _: None) -> Any:
        layers, state = carry
        gradients = jax.grad(loss)(layers, smoothing)
        updates, state = optimizer.update(gradients, state, layers)
        return (optax.apply_updates(layers, updates), state), loss(layers, 0.0)

    _, losses = jax.lax.scan(train, (start, optimizer.init(start)), length=30_000)
    return losses[3000:].max()
