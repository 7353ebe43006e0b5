"""Runs in which something changes.

A tanh network of 8-32-4 learns one of 8-8-4, from batches of 16 with label noise of
0.1. A figure is the share of the variance that it leaves, as a median of three seeds.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from testbed import optimizers

STUDENT, TEACHER = (8, 32, 4), (8, 8, 4)
BATCH_SIZE, BATCHES, TEACHERS, NOISE = 16, 8191, 8, 0.1
PART = 500  # Every run is a whole number of these, so one compiled loop serves all.
SEEDS = 0, 1, 2
Layers = list[tuple[jax.Array, jax.Array]]


class Script(NamedTuple):
    """What happens in each step. A number stands for all steps."""

    rate: ArrayLike  # It peaks at 1, and its length is the run's.
    batch: ArrayLike | None = None  # Which one. By default, they take turns.
    is_sorted: ArrayLike = False  # Whether the data is in the order of its first input.
    batch_size: ArrayLike = BATCH_SIZE
    teacher: ArrayLike = 0
    label_offset: ArrayLike = 0.0
    label_noise: ArrayLike = NOISE
    only_output: ArrayLike = -1  # If not negative, the loss has only this output.
    loss_scale: ArrayLike = 1.0
    first_layer_learns: ArrayLike = True
    weight_decay: ArrayLike = 0.0


def cosine(steps: int, warm_up: int = 500) -> np.ndarray:
    step = np.arange(steps)
    falling = np.cos(np.pi / 2 * (step - warm_up) / (steps - warm_up)) ** 2
    return np.where(step < warm_up, step / warm_up, falling)


def during(steps: int, start: int, length: int, period: int = 10**9) -> np.ndarray:
    step = np.arange(steps)
    return (step >= start) & ((step - start) % period < length)


def _bad_labels(is_bad: np.ndarray) -> Script:
    return Script(cosine(len(is_bad)), label_offset=100.0 * is_bad)


def _noisy_labels(is_bad: np.ndarray) -> Script:
    return Script(cosine(len(is_bad)), label_noise=np.where(is_bad, 100, NOISE))


def _new_data(old: int, new: int) -> Script:
    return Script(np.ones(old + new), teacher=np.arange(old + new) >= old)


def _rescaled(steps: int, start: int, scale: float) -> Script:
    return Script(
        cosine(steps), loss_scale=np.where(np.arange(steps) < start, 1, scale)
    )


SCRIPTS: dict[str, Callable[[], Script]] = {
    "nothing changes": lambda: Script(cosine(40_000)),
    "100 bad batches": lambda: _bad_labels(during(40_000, 20_000, 100)),
    "bad batches every 3,000 steps": lambda: _bad_labels(
        during(40_000, 3000, 20, period=3000) & (np.arange(40_000) < 34_000)
    ),
    "1,000 noisy batches": lambda: _noisy_labels(during(40_000, 20_000, 1000)),
    "no gradient for 10,000 steps": lambda: Script(
        np.ones(13_000), loss_scale=np.arange(13_000) >= 10_000
    ),
    "a rate of 0 for 30,000 steps": lambda: Script(np.arange(33_000) >= 30_000),
    "a pause, with weight decay": lambda: Script(
        cosine(20_000), loss_scale=~during(20_000, 3000, 17_000), weight_decay=0.1
    ),
    "new data at step 20,000": lambda: _new_data(20_000, 3000),
    "new data at step 100,000": lambda: _new_data(100_000, 3000),
    "eight tasks in turn": lambda: Script(
        np.ones(16_000), teacher=np.arange(16_000) // 2000
    ),
    "a finished run goes on": lambda: Script(
        np.r_[np.minimum(1, np.linspace(5, 0, 8000)), cosine(6000)],
        teacher=np.arange(14_000) >= 8000,
    ),
    "gradients shrink 100 times": lambda: _rescaled(20_000, 1500, 0.01),
    "gradients grow 100 times": lambda: _rescaled(20_000, 10_000, 100),
    "a layer is unfrozen late": lambda: Script(
        cosine(30_000), first_layer_learns=np.arange(30_000) >= 20_000
    ),
    "unshuffled data": lambda: Script(cosine(40_000), is_sorted=True),
    "each batch eight times": lambda: Script(
        cosine(40_000), batch=np.arange(40_000) // 8
    ),
    "a gradient in every fourth step": lambda: Script(
        cosine(40_000), loss_scale=np.arange(40_000) % 4 == 3
    ),
    "the batch size grows": lambda: Script(
        cosine(30_000), batch_size=2 ** (np.arange(30_000) // 6000)
    ),
    "cyclic rates": lambda: Script(np.tile(cosine(2000, 1000), 15)),
    "alternating losses": lambda: Script(
        cosine(30_000), only_output=np.arange(30_000) // 50 % 4
    ),
    "a million steps": lambda: Script(cosine(10**6)),
    "the same, with bad batches every 3,000": lambda: _bad_labels(
        during(10**6, 3000, 20, period=3000) & (np.arange(10**6) < 900_000)
    ),
}


class Data(NamedTuple):
    inputs: jax.Array  # The shuffled batches, and then the sorted ones.
    targets: jax.Array  # For each teacher.
    noise: jax.Array


def network(seed: int, widths: tuple[int, ...] = STUDENT) -> Layers:
    rng = np.random.default_rng([seed, *widths])
    return [
        (jnp.float32(rng.normal(0, m**-0.5, (m, n))), jnp.zeros(n))
        for m, n in itertools.pairwise(widths)
    ]


def predict(layers: Layers, x: jax.Array) -> jax.Array:
    (w1, b1), (w2, b2) = optax.tree.cast(layers, "float32")
    return jnp.tanh(x @ w1 + b1) @ w2 + b2


@functools.cache
def data() -> Data:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(BATCHES * BATCH_SIZE, STUDENT[0]))
    inputs = jnp.float32([x, x[x[:, 0].argsort()]]).reshape(2 * BATCHES, BATCH_SIZE, -1)
    targets = jnp.stack([predict(network(n, TEACHER), inputs) for n in range(TEACHERS)])
    return Data(inputs, targets, noise=jnp.float32(rng.normal(size=targets.shape[1:])))


def _loss(layers: Layers, data: Data, now: Any) -> jax.Array:
    batch = now.batch % BATCHES + BATCHES * now.is_sorted
    labels = data.targets[now.teacher, batch] + now.label_noise * data.noise[batch]
    errors = predict(layers, data.inputs[batch]) - labels - now.label_offset
    outputs = (now.only_output < 0) | (jnp.arange(STUDENT[-1]) == now.only_output)
    counts = (jnp.arange(BATCH_SIZE) < now.batch_size)[:, None] & outputs
    return now.loss_scale * jnp.mean(errors**2, where=counts)


def optimizer_at(name: str, rate: Any, weight_decay: Any) -> optimizers.Optimizer:
    return optimizers.build(name, lambda _: rate, weight_decay=weight_decay)


@functools.partial(jax.jit, static_argnames="name")
def _advance(name: str, carry: Any, data: Data, script: Script) -> Any:
    def step(carry: Any, now: Any) -> Any:
        layers, state = carry
        first, last = jax.grad(_loss)(layers, data, now)
        gradients = [optax.tree.scale(now.first_layer_learns, first), last]
        optimizer = optimizer_at(name, now.rate, now.weight_decay)
        updates, new = optimizer.update(gradients, state, layers)
        layers = optax.apply_updates(layers, updates)
        return (layers, optax.tree.cast_like(new, state)), None

    return jax.lax.scan(step, carry, script)[0]


def train(name: str, script: Script, layers: Layers, state: Any = None) -> Any:
    """The last weights and state of the optimizer of this name."""
    steps = np.size(script.rate)
    if script.batch is None:
        script = script._replace(batch=np.arange(steps))
    whole = "batch", "is_sorted", "batch_size", "teacher", "only_output"
    columns = {
        field: np.broadcast_to(x, steps).astype(
            "int32" if field in whole else "float32"
        )
        for field, x in script._asdict().items()
    }
    carry = layers, state or optimizer_at(name, 1.0, 0.0).init(layers)
    for part in np.arange(steps).reshape(-1, PART):
        now = Script(**{field: x[part] for field, x in columns.items()})
        carry = _advance(name, carry, data(), now)
    return carry


def share_left(layers: Layers, teacher: int = 0) -> float:
    inputs, targets = data().inputs[:256], data().targets[teacher, :256]
    share = jnp.mean((predict(layers, inputs) - targets) ** 2) / targets.var()
    return float(jnp.nan_to_num(share, nan=jnp.inf))


def score(name: str, script: Script, start: Callable = network) -> float:
    """The median share that is left, from the weights `start(seed)`."""
    teacher = int(np.ravel(script.teacher)[-1])
    ends = (train(name, script, start(seed))[0] for seed in SEEDS)
    return float(np.median([share_left(layers, teacher) for layers in ends]))
