"""Small problems that can mislead an estimated step size.

A schedule warms up for a tenth of the steps and then decays.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from testbed import optimizers
from testbed.tasks.task import cross_entropy, warm_up_and_decay

SEEDS = 0, 1, 2
Layers = list[tuple[jax.Array, jax.Array]]
Loss = Callable[[Any, jax.Array], jax.Array]  # Of the parameters, at a step.


class Problem(NamedTuple):
    start: Any
    loss: Loss
    error: Callable[[Any], jax.Array]  # The figure.
    steps: int
    # What is done to the parameters before each step.
    edit: Callable[[Any, jax.Array], Any] = lambda params, _: params
    schedule: Callable[[jax.Array, int], jax.Array] = warm_up_and_decay
    before: optax.GradientTransformation = optax.identity()


def normal(key: jax.Array, number: int, *shape: int) -> jax.Array:
    return jax.random.normal(jax.random.fold_in(key, number), shape)


def network(key: jax.Array, *widths: int) -> Layers:
    return [
        (normal(key, i, m, n) / m**0.5, jnp.zeros(n))
        for i, (m, n) in enumerate(itertools.pairwise(widths))
    ]


def predict(layers: Layers, x: jax.Array, activation: Callable = jnp.tanh) -> jax.Array:
    *hidden, (kernel, bias) = layers
    for hidden_kernel, hidden_bias in hidden:
        x = activation(x @ hidden_kernel + hidden_bias)
    return x @ kernel + bias


def nearly_right(key: jax.Array, steps: int = 500) -> Problem:
    """A network starts 2% from its teacher. An error of 1 is that of the start."""
    *network_keys, input_key, noise_key = jax.random.split(key, 5)
    teacher, offset, _ = (network(k, 32, 32, 32, 4) for k in network_keys)
    start = optax.tree.add_scale(teacher, 0.02, offset)
    inputs = normal(input_key, 0, steps + 64, 16, 32)
    truth = predict(teacher, inputs)
    labels = truth + 0.1 * normal(noise_key, 0, *truth.shape)

    def loss(layers: Layers, step: jax.Array) -> jax.Array:
        return jnp.mean((predict(layers, inputs[step]) - labels[step]) ** 2)

    def error(layers: Layers) -> jax.Array:
        return jnp.mean((predict(layers, inputs[steps:]) - truth[steps:]) ** 2)

    return Problem(start, loss, lambda layers: error(layers) / error(start), steps)


def with_scalar(key: jax.Array, combine: Callable) -> Problem:
    plain = nearly_right(key)
    return plain._replace(
        start=(plain.start, jnp.zeros(())),
        loss=lambda params, step: combine(plain.loss(params[0], step), params[1]),
        error=lambda params: plain.error(params[0]),
    )


def unfrozen(key: jax.Array) -> Problem:
    """A new head trains alone for 2,000 steps, and with the body for 300."""
    plain, (*_, head) = nearly_right(key, 2300), network(key, 32, 32, 32, 4)

    def loss(layers: Layers, step: jax.Array) -> jax.Array:
        *body, head = layers
        body = optax.tree.where(step < 2000, jax.lax.stop_gradient(body), body)
        return plain.loss([*body, head], step)

    def schedule(step: jax.Array, _: int) -> jax.Array:
        first, second = (
            warm_up_and_decay(step, 2000),
            warm_up_and_decay(step - 2000, 300),
        )
        return jnp.where(step < 2000, first, second)

    return plain._replace(start=[*plain.start[:2], head], loss=loss, schedule=schedule)


def with_small_weights(key: jax.Array) -> Problem:
    """They are a quarter of what an initialiser gives, and the model scales them up."""
    plain, enlarged = nearly_right(key), functools.partial(optax.tree.scale, 4.0)
    return plain._replace(
        start=optax.tree.scale(0.25, plain.start),
        loss=lambda layers, step: plain.loss(enlarged(layers), step),
        error=lambda layers: plain.error(enlarged(layers)),
    )


def loaded(key: jax.Array, when: int = 10) -> Problem:
    """Fresh weights train at the peak rate, until nearly right ones replace them."""
    plain = nearly_right(key)

    def schedule(step: jax.Array, steps: int) -> jax.Array:
        return jnp.where(step < when, 1, warm_up_and_decay(step - when, steps - when))

    return plain._replace(
        schedule=schedule,
        start=network(key, 32, 32, 32, 4),
        edit=lambda layers, step: optax.tree.where(step == when, plain.start, layers),
    )


def reordered(key: jax.Array) -> Problem:
    """The hidden units are reversed, which leaves the function as it was."""

    def edit(layers: Layers, step: jax.Array) -> Layers:
        (w1, b1), (w2, b2), (w3, b3) = layers
        flipped = [(w1[:, ::-1], b1[::-1]), (jnp.flip(w2), b2[::-1]), (w3[::-1], b3)]
        return optax.tree.where(step == 1000, flipped, layers)

    return nearly_right(key, 1500)._replace(edit=edit)


def quantised(key: jax.Array) -> Problem:
    """A matrix and its inputs are rounded to 8-bit grids, whose spacings are learnt."""
    teacher, inputs = 0.02 * normal(key, 0, 1024, 16), normal(key, 1, 516, 16, 1024)
    truth = 0.15 * inputs @ teacher
    labels = truth + 0.03 * normal(key, 4, *truth.shape)

    def rounded(x: jax.Array, spacing: jax.Array) -> jax.Array:
        levels = jnp.clip(x / spacing, -128, 127)
        return spacing * (levels + jax.lax.stop_gradient(jnp.round(levels) - levels))

    def output(params: Any, batch: Any) -> jax.Array:
        kernel, kernel_spacing, input_spacing = params
        x = rounded(0.15 * inputs[batch], input_spacing)
        return x @ rounded(kernel, kernel_spacing)

    def error(params: Any) -> jax.Array:
        return jnp.mean((output(params, np.s_[500:]) - truth[500:]) ** 2) / truth.var()

    return Problem(
        start=(teacher + 0.004 * normal(key, 2, 1024, 16), *jnp.array([5e-4, 4e-3])),
        loss=lambda params, step: jnp.mean((output(params, step) - labels[step]) ** 2),
        error=error,
        steps=500,
    )


def factorisation_machine(key: jax.Array) -> Problem:
    """Tables of widths 1 and 4, read by Zipf's law. The error is the excess loss."""
    shares = 1 / jnp.arange(1, 8193)
    ids = jax.random.choice(key, 8192, (1064, 64, 4), p=shares / shares.sum())

    def logits(params: Any, batch: Any) -> jax.Array:
        weights, factors, bias = params
        chosen = factors[ids[batch]]
        pairs = chosen.sum(-2) ** 2 - (chosen**2).sum(-2)
        return weights[ids[batch]].sum((-1, -2)) + pairs.sum(-1) / 2 + bias

    teacher = 0.5 * normal(key, 1, 8192, 1), 0.3 * normal(key, 2, 8192, 4), 0.0
    chances = jax.nn.sigmoid(logits(teacher, np.s_[:]))
    labels = jax.random.bernoulli(jax.random.fold_in(key, 9), chances)

    def surprise(params: Any, batch: Any, targets: jax.Array) -> jax.Array:
        found = logits(params, batch)
        return optax.sigmoid_binary_cross_entropy(found, targets[batch]).mean()

    def error(params: Any) -> jax.Array:
        found, least = (surprise(x, np.s_[1000:], chances) for x in (params, teacher))
        return found - least

    start = jnp.zeros((8192, 1)), 0.01 * normal(key, 3, 8192, 4), jnp.zeros(())
    return Problem(start, lambda params, t: surprise(params, t, labels), error, 1000)


def tiny_batches(key: jax.Array) -> Problem:
    """A ReLU network learns sampled labels. The error is the excess loss."""
    inputs = normal(key, 10, 4512, 4, 16)

    def logits(layers: Layers, batch: Any) -> jax.Array:
        return predict(layers, inputs[batch], jax.nn.relu)

    truth = 2 * logits(network(jax.random.fold_in(key, 11), 16, 32, 10), np.s_[:])
    labels = jax.random.categorical(jax.random.fold_in(key, 12), truth)

    def error(layers: Layers) -> jax.Array:
        found = jax.nn.log_softmax(logits(layers, np.s_[4000:]))
        return optax.kl_divergence(found, jax.nn.softmax(truth[4000:])).mean()

    def loss(layers: Layers, step: jax.Array) -> jax.Array:
        return cross_entropy(logits(layers, step), labels[step]).mean()

    return Problem(network(key, 16, 32, 10), loss, error, 4000)


def regression(key: jax.Array, momentum: float, *hidden: int) -> Problem:
    """After `optax.trace`. The error is the share of the variance that is left."""
    inputs = normal(key, 10, 2064, 32, 16)
    teacher = network(jax.random.fold_in(key, 11), 16, *(n // 4 for n in hidden), 4)
    truth = predict(teacher, inputs)
    labels = truth + 0.1 * normal(key, 12, *truth.shape)

    def mismatch(layers: Layers, batch: Any, targets: jax.Array) -> jax.Array:
        return jnp.mean((predict(layers, inputs[batch]) - targets[batch]) ** 2)

    return Problem(
        start=network(key, 16, *hidden, 4),
        loss=lambda layers, step: mismatch(layers, step, labels),
        error=lambda layers: mismatch(layers, np.s_[2000:], truth) / truth.var(),
        steps=2000,
        before=optax.trace(momentum),
    )


def four_rows(key: jax.Array) -> Problem:
    rows, target = jnp.array([7, 12_345, 30_001, 49_990]), 0.3 * normal(key, 1, 4, 16)
    labels = target + 0.3 * normal(key, 2, 400, 4, 16)
    return Problem(
        start=0.02 * normal(key, 3, 50_000, 16),
        loss=lambda table, step: jnp.mean((table[rows] - labels[step]) ** 2),
        error=lambda table: jnp.mean((table[rows] - target) ** 2) / 0.3**2,
        steps=400,
    )


def pruned(key: jax.Array) -> Problem:
    """98% of a matrix is set back to 0 after each step."""
    is_kept = jax.random.uniform(key, (256, 64)) < 0.02
    teacher, inputs = (
        is_kept * normal(key, 1, 256, 64) / 2,
        normal(key, 2, 500, 32, 256),
    )
    labels = inputs @ teacher + normal(key, 3, 500, 32, 64) / 2
    return Problem(
        start=normal(key, 4, 256, 64) / 16,
        loss=lambda w, step: jnp.mean((inputs[step] @ w - labels[step]) ** 2),
        error=lambda w: jnp.sum((w - teacher) ** 2) / jnp.sum(teacher**2),
        steps=500,
        edit=lambda w, _: is_kept * w,
    )


def gaussian_process(key: jax.Array) -> Problem:
    """A full-batch fit of seven numbers. The error is exp(the loss a point)."""
    inputs = normal(key, 0, 60, 4)
    targets = jnp.sin(2 * inputs[:, 0]) + inputs[:, 1] / 2 + 0.2 * normal(key, 1, 60)
    targets = 3 + 8 * targets / targets.std()

    def loss(params: Any, _: Any = None) -> jax.Array:
        log_lengths, log_signal, log_noise, mean = params
        x = inputs / jnp.exp(log_lengths)
        covariance = jnp.exp(2 * log_signal - jnp.sum((x[:, None] - x) ** 2, -1) / 2)
        covariance += (jnp.exp(2 * log_noise) + 1e-3) * jnp.eye(60)
        density = jax.scipy.stats.multivariate_normal.logpdf
        return -density(targets, jnp.full(60, mean), covariance) / 60

    start = 0.01 * normal(key, 2, 4), *jnp.zeros(3)
    return Problem(start, loss, lambda params: jnp.exp(loss(params)), 150)


CASES: dict[str, Callable[[jax.Array], Problem]] = {
    "nearly right": nearly_right,
    "small weights": with_small_weights,
    "a learnt variance": lambda key: with_scalar(key, lambda x, s: jnp.exp(-s) * x + s),
    "an unrelated scalar": lambda key: with_scalar(
        key, lambda x, s: x + (s - 0.3) ** 2
    ),
    "a body is unfrozen": unfrozen,
    "weights loaded at step 10": loaded,
    "units are reordered": reordered,
    "learnt quantisation": quantised,
    "a factorisation machine": factorisation_machine,
    "batches of four": tiny_batches,
    "a linear fit": lambda key: regression(key, 0.0),
    "momentum of 0.9 before": lambda key: regression(key, 0.9),
    "momentum of 0.99 before": lambda key: regression(key, 0.99),
    "a network": lambda key: regression(key, 0.0, 32),
    "a network, with 0.9 before": lambda key: regression(key, 0.9, 32),
    "a network, with 0.99 before": lambda key: regression(key, 0.99, 32),
    "four rows of 50,000 train": four_rows,
    "98% pruned": pruned,
    "a Gaussian process": gaussian_process,
}


@functools.partial(jax.jit, static_argnames=("title", "name"))
def _error(title: str, name: str, key: jax.Array, peak: float, start: Any) -> jax.Array:
    problem = CASES[title](key)
    inner = optimizers.build(name, lambda t: peak * problem.schedule(t, problem.steps))
    optimizer = optax.chain(problem.before, inner)

    def step(number: jax.Array, carry: Any) -> Any:
        params, state = carry
        params = problem.edit(params, number)
        gradients = jax.grad(problem.loss)(params, number)
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    params, _ = jax.lax.fori_loop(
        0, problem.steps, step, (start, optimizer.init(start))
    )
    return problem.error(problem.edit(params, problem.steps))


@functools.partial(jax.jit, static_argnames="title")
def _start(title: str, key: jax.Array) -> Any:
    return CASES[title](key).start


def score(
    title: str,
    name: str,
    peak: float = 1.0,
    nudge: Callable = lambda x: x,
    seeds: Iterable[int] = SEEDS,
) -> float:
    keys = map(jax.random.key, seeds)
    errors = [_error(title, name, k, peak, nudge(_start(title, k))) for k in keys]
    return float(np.median(np.nan_to_num(errors, nan=math.inf)))
