"""The remedies that docs/troubleshooting.md gives."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import each_variant
from support import make_step, random_gradients, random_tree, stack

from adanorm_optax import auto_adagrad_norm, step_size, zero_nonfinite

Layers = list[tuple[jax.Array, jax.Array]]


class Program(NamedTuple):
    """A small network learns a smooth function."""

    steps: int = 1500
    # The gradients are 100 times larger for this long, and then `init` is called again.
    loud_steps: int = 0
    momentum: float | None = None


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
    inputs, batches = jnp.float32(inputs), jnp.asarray(batches)

    def error(layers: Layers, rows: Any) -> jax.Array:
        return jnp.mean((predict(layers, inputs[rows]) - targets[rows]) ** 2)

    def optimizer_at(step: Any) -> optax.GradientTransformation:
        cosine = optax.warmup_cosine_decay_schedule(0, 1, 150, program.steps)
        # Not by the state's count, so that the schedule outlasts a reset.
        return auto_adagrad_norm(lambda _: cosine(step), momentum=program.momentum)

    fresh = optimizer_at(0).init(start)

    def train(step: jax.Array, carry: Any) -> Any:
        layers, state = carry
        gradients = jax.grad(error)(layers, batches[step % len(batches)])
        loudness = jnp.where(step < program.loud_steps, 100.0, 1.0)
        is_reset = step == program.loud_steps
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "most"),
    [
        (Program(), 0.007),
        (Program(momentum=0.9), 0.007),
        (Program(steps=5000, loud_steps=1500), 0.001),
    ],
    ids=["centred inputs", "our own momentum", "a new state once gradients shrink"],
)
def test_a_remedy_works(program, most, nudge):
    shares = [unexplained_share(program, nudge(network(seed))) for seed in range(3)]
    assert np.median(shares) < most


@pytest.mark.slow
@each_variant
def test_a_full_batch_classifier_has_no_bursts_with_smoothed_labels(whiten, nudge):
    for seed in range(2):
        start = nudge(network(seed, (8, 12, 3)))
        assert worst_loss(start, smoothing=0.01, whiten=whiten) < 0.05


@pytest.mark.usefixtures("unoptimized")
@each_variant
def test_a_gradient_whose_square_overflows_is_harmless_after_the_guard(whiten):
    params, gradients = random_tree(0), random_gradients(6)
    gradients[2]["kernel"] = gradients[2]["kernel"].at[0, 0].set(1e20)

    @jax.jit
    def train(limit):
        optimizer = optax.chain(zero_nonfinite(limit), auto_adagrad_norm(whiten=whiten))
        start = params, optimizer.init(params)
        step = make_step(optimizer)
        return jax.lax.scan(lambda c, g: (step(*c, g), None), start, stack(gradients))

    (guarded, state), _ = train(1e12)
    assert optax.tree.norm(optax.tree.sub(guarded, params), "inf") < 0.05
    assert 0 < step_size(state) < 0.01
