"""Tasks of 10,000 steps and more, each of which invites the weights to run away.

The small digits are by Alpaydin and Kaynak.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from sklearn.datasets import load_digits

from testbed.tasks import data, models
from testbed.tasks.task import Data, Task, cross_entropy, supervised

WARM_UP = 500
LETTERS = "abcdefghijklmnopqrstuvwxyz .,"


def warm_up_and_cosine(count: jax.Array, steps: int) -> jax.Array:
    done = (count - WARM_UP) / (steps - WARM_UP)
    return jnp.where(count < WARM_UP, count / WARM_UP, jnp.cos(jnp.pi / 2 * done) ** 2)


def classifier(
    model: nn.Module,
    examples: tuple[Data, Data],
    steps: int,
    batch_size: int = 16,
    probe: Callable[[Any, Data], jax.Array] | None = None,
) -> Task:
    task = supervised(model, cross_entropy, examples, steps, batch_size)
    return task._replace(schedule=warm_up_and_cosine, weight_decay=0.0, probe=probe)


def letters() -> np.ndarray:
    plain = re.sub(f"[^{LETTERS.replace(' ', '')}]+", " ", data.text().lower())
    return np.array([LETTERS.index(letter) for letter in plain])


def characters() -> Task:
    """The next of 29 characters, from the last four."""
    windows = np.lib.stride_tricks.sliding_window_view(letters(), 5)
    examples = data.split(windows[:, :-1], windows[:, -1])
    return classifier(models.NextCharacter(len(LETTERS)), examples, 30_000)


def characters_100k() -> Task:
    return characters()._replace(steps=100_000)


def repeated_characters() -> Task:
    """Successive gradients always agree, as they otherwise do only after a change."""
    return characters()._replace(steps=60_000, repeats=4)


def small_digits() -> Task:
    """The 900 training images are soon fitted, and then the gradients vanish."""
    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    training, validation = ((pixels[x] / 16, labels[x]) for x in np.split(order, [900]))
    return classifier(models.MLP((32, 10)), (training, validation), 100_000)


def residual() -> Task:
    """A fifth of the labels are random. The probe is the largest activation."""
    rng, model = np.random.default_rng(0), models.NormalisedBlock(10)
    inputs = rng.normal(size=(100_000, 16))
    logits = np.tanh(inputs @ rng.normal(0, 0.25, (16, 32))) @ rng.normal(size=(32, 10))
    is_random = rng.random(len(inputs)) < 0.2
    labels = np.where(is_random, rng.integers(10, size=len(inputs)), logits.argmax(1))

    def largest_activation(params: Any, batch: Data) -> jax.Array:
        _, found = model.apply(params, batch[0], mutable="intermediates")
        return jnp.abs(found["intermediates"]["stream"][0]).max()

    examples = data.split(inputs, labels)
    return classifier(model, examples, 20_000, probe=largest_activation)


def residual_40k() -> Task:
    return residual()._replace(steps=40_000)


def bag_of_words() -> Task:
    """600 documents of 12 words, in two classes. The probe is the head's RMS."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, 301)
    documents = rng.choice(300, (1000, 12), p=shares / shares.sum())
    logits = rng.normal(size=300)[documents].sum(1)
    labels = np.int32(logits - np.median(logits) > rng.logistic(size=len(logits)))

    def head_rms(params: Any, _: Data) -> jax.Array:
        return jnp.sqrt(jnp.mean(params["params"]["Dense_0"]["kernel"] ** 2))

    examples = (documents[:600], labels[:600]), (documents[600:], labels[600:])
    return classifier(models.BagOfWords(300, 2, 8), examples, 20_000, probe=head_rms)


def rare_label() -> Task:
    """One class has 2%. The probe is the relative error of its predicted share."""
    rng, model = np.random.default_rng(0), models.MLP((2,))
    inputs = rng.normal(size=(200_000, 16))
    scores = inputs.sum(1) / 4 + rng.logistic(size=len(inputs))
    examples = data.split(inputs, np.int32(scores > np.quantile(scores, 0.98)))

    def share_error(params: Any, _: Data) -> jax.Array:
        inputs, labels = examples[0]
        predicted = nn.softmax(model.apply(params, inputs))[:, 1]
        return jnp.abs(predicted.mean() / labels.mean() - 1)

    return classifier(model, examples, 10_000, probe=share_error)


def fitted_mnist() -> Task:
    """Once it is fitted, one or two images make up a batch's whole gradient."""
    return classifier(models.MLP((128, 128, 10)), data.halved_digits(), 37_000)


def tiny_batches() -> Task:
    """One transformer block of width 32, at 32 tokens a batch."""
    examples = data.next_token(letters(), 8, most=1000)
    return classifier(models.Transformer(len(LETTERS), 32, 1), examples, 20_000, 4)


def two_blocks() -> Task:
    """Two transformer blocks of width 32, at 256 tokens a batch."""
    symbols, examples = data.characters(32)
    return classifier(models.Transformer(symbols, 32), examples, 10_000, 8)


def next_word() -> Task:
    """Which of 200 words follows another. Most rows and classes are rare."""
    ranks = data.word_ranks(199)
    examples = data.split(ranks[:-1, None], ranks[1:])
    return classifier(models.BagOfWords(200, 200, 8), examples, 50_000)


TASKS = {
    task.__name__: task
    for task in (
        characters,
        characters_100k,
        repeated_characters,
        small_digits,
        residual,
        residual_40k,
        bag_of_words,
        rare_label,
        fitted_mnist,
        tiny_batches,
        two_blocks,
        next_word,
    )
}
