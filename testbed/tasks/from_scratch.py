"""Small tasks that train from scratch.

The diabetes data is by Efron, Hastie, Johnstone and Tibshirani; `randhie` by the
RAND Health Insurance Experiment; the Mauna Loa CO2 record by Keeling and Whorf;
and the breast cancer data by Wolberg, Street and Mangasarian.
"""

import re
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from sklearn.datasets import load_breast_cancer, load_diabetes
from statsmodels import datasets

from testbed.tasks import models
from testbed.tasks.data import (
    characters,
    digits,
    halved_digits,
    next_token,
    split,
    text,
    word_ranks,
)
from testbed.tasks.task import Data, Task, cross_entropy, supervised


def mlp() -> Task:
    return supervised(models.MLP((128, 10)), cross_entropy, digits(), 600, 64)


def convnet() -> Task:
    return supervised(models.ConvNet(), cross_entropy, digits(), 500, 32)


def deep() -> Task:
    """Twelve layers with neither normalisation nor skip connections."""
    model = models.MLP((48,) * 11 + (10,), kernel_init=nn.initializers.he_normal())
    return supervised(model, cross_entropy, digits(), 500, 32)


def transformer(width: int = 64) -> Task:
    symbols, data = characters(32)
    return supervised(models.Transformer(symbols, width), cross_entropy, data, 1000, 12)


def transformer128() -> Task:
    return transformer(128)


def transformer256() -> Task:
    return transformer(256)


def recurrent() -> Task:
    symbols, data = characters(24)
    return supervised(models.Recurrent(symbols), cross_entropy, data, 600, 16)


def diabetes() -> Task:
    """Regression on features and targets in their raw units."""
    features, progress = load_diabetes(return_X_y=True, scaled=False)
    data = split(features, progress[:, None])
    return supervised(models.MLP((32, 1)), optax.squared_error, data, 1000, 32)


def visits() -> Task:
    """Poisson regression of visits to a doctor, as half the deviance."""

    def error(log_rate: jax.Array, count: jax.Array) -> jax.Array:
        best = jax.scipy.special.xlogy(count, count) - count
        return jnp.exp(log_rate) - count * log_rate + best

    table = datasets.randhie.load_pandas()
    features = ((table.exog - table.exog.mean()) / table.exog.std()).to_numpy()
    data = split(features, table.endog.to_numpy(float)[:, None])
    return supervised(models.MLP((32, 32, 1)), error, data, 1500, 128)


def co2() -> Task:
    """The trend and seasons of the Keeling curve, fitted without sampling noise."""
    ppm = datasets.co2.load_pandas().data["co2"].dropna()
    years = (ppm.index - ppm.index[0]).days.to_numpy() / 365.25
    phase = 2 * np.pi * years
    inputs = np.stack([(years - 22) / 12, np.sin(phase), np.cos(phase)], 1)
    data = split(inputs, ((ppm - ppm.mean()) / ppm.std()).to_numpy()[:, None])
    model = models.MLP((24, 24, 1), nn.tanh)
    return supervised(model, optax.squared_error, data, 1000, None)


def embeddings() -> Task:
    """Which topic eight words come from. Most words occur a few times."""
    source = {
        p: n for n, text in enumerate(topics.values()) for p in text.split("\n\n")
    }
    pairs = [(w, n) for p, n in source.items() for w in re.findall(r"\w+", p.lower())]
    words, tokens = np.unique([w for w, _ in pairs], return_inverse=True)
    count = len(pairs) // 8
    labels = np.array([n for _, n in pairs])[: 8 * count : 8]
    data = split(tokens[: 8 * count].reshape(count, 8), labels)
    model = models.BagOfWords(len(words), len(topics))
    return supervised(model, cross_entropy, data, 500, 32)


def decayed() -> Task:
    """A language model with the weight decay that is usual for one."""
    symbols, data = characters(32)
    task = supervised(models.Transformer(symbols, 32), cross_entropy, data, 3000, 8)
    return task._replace(weight_decay=0.1)


def long() -> Task:
    symbols, data = characters(16, most=2000)
    return supervised(models.Window(symbols), cross_entropy, data, 20_000, 4)


def variational() -> Task:
    """A mean-field fit of a logistic regression. A batch is one draw of noise."""
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)

    def negative_elbo(params: Any, batch: Data) -> jax.Array:
        mean, scale = params["mean"], jnp.exp(params["log_scale"])
        logits = (mean + scale * batch[0]) @ features.T
        misfit = optax.sigmoid_binary_cross_entropy(logits, labels).sum(1).mean()
        return misfit + jnp.sum((mean**2 + scale**2 - 1) / 2 - params["log_scale"])

    def init(_: jax.Array) -> Any:
        return {"mean": jnp.zeros(30), "log_scale": jnp.full(30, -2.0)}

    noise = np.random.default_rng(0).standard_normal((20_000, 30))
    return Task(init, negative_elbo, *split(noise, noise[:, 0]), 2000, 1)


def noiseless() -> Task:
    """A network imitates a smaller one on all the data, so the loss can reach 0."""
    teacher = models.MLP((8, 4), nn.tanh)
    inputs = np.random.default_rng(0).standard_normal((640, 8))
    targets, _ = teacher.init_with_output(jax.random.key(100), inputs)
    data = split(inputs, np.asarray(targets))
    model = models.MLP((32, 4), nn.tanh)
    return supervised(model, optax.squared_error, data, 1000, None)


def autoencoder() -> Task:
    training, validation = ((pixels, pixels) for pixels, _ in digits())
    model = models.MLP((64, 16, 64, 784), nn.silu)
    error = optax.sigmoid_binary_cross_entropy
    return supervised(model, error, (training, validation), 1000, 32)


def stacked() -> Task:
    task = supervised(models.Stacked(), cross_entropy, digits(), 400, 32)
    return task._replace(weight_decay=0.05)


def skipgram() -> Task:
    """Which of the 500 commonest words follows another."""
    ranks = word_ranks(500)
    data = split(ranks[:-1, None], ranks[1:])
    return supervised(models.BagOfWords(501, 501), cross_entropy, data, 1500, 64)


def batchnorm() -> Task:
    """MNIST at 14 by 14. The early layers' gradients are nearly all noise."""
    model = models.BatchNormalised()
    return supervised(model, cross_entropy, halved_digits(), 800, 32)


def width2048() -> Task:
    tokens = np.frombuffer(text().encode(), np.uint8).astype(np.int32)
    training, validation = ((x, y[:, -1]) for x, y in next_token(tokens, 8, most=4000))
    model = models.WideBlock()
    return supervised(model, cross_entropy, (training, validation), 400, 64)


def matching(training: Data, validation: Data) -> Task:
    """Two towers learn which inputs of a batch belong together."""
    model = models.TwoTowers()

    def loss(params: Any, batch: Data) -> jax.Array:
        logits = model.apply(params, *batch)
        own = jnp.arange(len(logits))
        return (cross_entropy(logits, own) + cross_entropy(logits.T, own)).mean() / 2

    def init(key: jax.Array) -> Any:
        return model.init(key, *(x[:1] for x in training))

    return Task(init, loss, training, validation, 600, 128)


def contrastive() -> Task:
    """Two noisy, nonlinear views of 16 hidden numbers, with fresh pairs every step."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(200_000, 16))
    views = (np.sin(hidden @ rng.normal(0, 0.4, (16, 64))) for _ in range(2))
    training, validation = split(*(x + rng.normal(0, 0.5, x.shape) for x in views))
    return matching(training, tuple(x[:1000] for x in validation))


def overfitted() -> Task:
    """The upper and lower halves of 4,000 digits, seen 19 times each."""
    return matching(*((x[:, :392], x[:, 392:]) for x, _ in digits()))


def diffusion() -> Task:
    """A network finds the noise that was added to the points of a spiral."""
    rng = np.random.default_rng(0)
    turn, time = rng.uniform(size=(2, 400_000, 1))
    points = 2 * turn * np.hstack([np.cos(12 * turn), np.sin(12 * turn)])
    noise, angle = rng.normal(size=points.shape), np.pi / 2 * time**2
    noisy = np.cos(angle) * points + np.sin(angle) * noise
    clock = np.pi * time * 2.0 ** np.arange(4)
    data = split(np.hstack([noisy, np.sin(clock), np.cos(clock)]), noise)
    model = models.MLP((96, 96, 96, 2), nn.silu)
    task = supervised(model, optax.squared_error, data, 8000, 64)
    return task._replace(schedule=lambda count, _: jnp.minimum((count + 1) / 200, 1))


SMALL = (
    mlp,
    convnet,
    deep,
    transformer,
    recurrent,
    embeddings,
    diabetes,
    visits,
    co2,
    decayed,
    long,
    variational,
    noiseless,
    autoencoder,
    stacked,
    skipgram,
)
WIDE = (transformer128, transformer256)
NOISY = (batchnorm, width2048)
REMEDIED = (contrastive, overfitted, diffusion)  # For `benchmarks.remedies`.
TASKS = {task.__name__: task for task in SMALL + WIDE + NOISY + REMEDIED}
