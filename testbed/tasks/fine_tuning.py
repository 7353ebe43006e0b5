"""Tasks that fine-tune a pretrained model.

The quick ones keep a few of its layers, and only the words that the text uses.
"""

from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from testbed.pretrained import dinov2, gpt2, minilm, resnet, smollm, t5, vit
from testbed.tasks.data import digits, next_token, quotations_by_topic, split, text
from testbed.tasks.task import Data, Task, cross_entropy, with_new_head

PREFERENCE_STRENGTH = 0.1  # β, as Rafailov and others have it.


def resized_digits(side: int) -> tuple[Data, Data]:
    def resized(pixels: np.ndarray) -> np.ndarray:
        images, shape = pixels.reshape(-1, 28, 28, 1), (len(pixels), side, side, 1)
        return np.asarray(jax.image.resize(images, shape, "linear"))

    training, validation = ((resized(x), y) for x, y in digits())
    return training, validation


def vision_transformer() -> Task:
    """All of ViT-Tiny learns MNIST, enlarged to 48 by 48 pixels."""
    return with_new_head(vit, resized_digits(48), 250, 16)


def self_supervised() -> Task:
    """Six layers of DINOv2-small learn MNIST, from four patches an image."""
    return with_new_head(dinov2, resized_digits(28), 200, 16)


def quotations(tokenize: Callable) -> tuple[np.ndarray, tuple[Data, Data]]:
    """The words that are used, and windows of 16 of them with their topics."""
    rng, parts = np.random.default_rng(0), ([], [])
    for topic, texts in enumerate(quotations_by_topic()):
        for tokens in tokenize(texts):
            # A quotation is held out whole.
            starts = range(0, min(len(tokens), 32) - 15, 16)
            parts[rng.random() < 0.2].extend(
                [*tokens[n : n + 16], topic] for n in starts
            )
    arrays = [rng.permutation(part) for part in parts]
    words = np.unique(np.concatenate(arrays)[:, :-1])
    training, validation = (
        (np.searchsorted(words, x[:, :-1]), x[:, -1]) for x in arrays
    )
    return words, (training, validation)


def t5_encoder() -> Task:
    """Two layers of T5-small's encoder learn the topics of quotations."""
    words, data = quotations(t5.tokenize)
    return with_new_head(t5, data, 150, 16, cut=lambda x: t5.with_words(x, words))


def sentence_encoder() -> Task:
    """Three layers of MiniLM learn the same."""
    words, data = quotations(minilm.tokenize)
    return with_new_head(minilm, data, 200, 16, cut=lambda x: minilm.cut(x, words, 3))


def last_blocks() -> Task:
    """The last two blocks of distilgpt2 learn Python's reference."""
    weights = gpt2.pretrained()
    words, tokens = words_and_tokens()
    windows = next_token(tokens, 32, most=50)
    data = [(gpt2.last_blocks_input(weights, words[x], 2), y) for x, y in windows]

    def loss(top: Any, batch: Data) -> jax.Array:
        return cross_entropy(gpt2.top_logits(top, batch[0]), batch[1]).mean()

    return Task(lambda _: gpt2.top(weights, words, 2), loss, *data, 150, 2)


def preferences() -> Task:
    """Direct preference optimisation (arXiv 2305.18290) of distilgpt2's last block.

    After 8 tokens of Python's reference, its next 8 are preferred to 8 from elsewhere.
    """
    weights, rng = gpt2.pretrained(), np.random.default_rng(0)
    words, tokens = words_and_tokens()
    chosen = tokens.reshape(-1, 16)
    rejected = np.hstack([chosen[:, :8], rng.permutation(chosen)[:, 8:]])
    answers = np.stack([chosen, rejected], 1)[..., 8:]
    hidden = jnp.stack(
        [gpt2.last_blocks_input(weights, words[x[:, :-1]]) for x in (chosen, rejected)],
        1,
    )

    @jax.jit
    def margin(top: Any, hidden: jax.Array, answers: jax.Array) -> jax.Array:
        """How much more likely the chosen answer is, in nats."""
        logits = gpt2.top_logits(top, hidden.reshape(-1, *hidden.shape[2:]))[:, 7:]
        surprise = cross_entropy(logits.reshape(*answers.shape, -1), answers).sum(-1)
        return surprise[:, 1] - surprise[:, 0]

    def loss(top: Any, batch: Any) -> jax.Array:
        hidden, answers, reference = batch
        gain = margin(top, hidden, answers) - reference
        return -jax.nn.log_sigmoid(PREFERENCE_STRENGTH * gain).mean()

    def init(_: Any) -> Any:
        return gpt2.top(weights, words, 1)

    examples = hidden, answers, margin(init(None), hidden, answers)
    rows = np.arange(len(chosen))
    training, validation = (
        tuple(x[part] for x in examples) for part, _ in split(rows, rows)
    )
    return Task(init, loss, training, validation, 150, 4)


def words_and_tokens() -> tuple[np.ndarray, np.ndarray]:
    """The words of distilgpt2 in the text's start, and that text by their numbers."""
    return np.unique(gpt2.tokenize(text())[:16_000], return_inverse=True)


def adapters() -> Task:
    """Rank 8 on distilgpt2's last block, with the text's own words as vocabulary."""
    weights = gpt2.pretrained()
    words, tokens = words_and_tokens()
    windows = next_token(tokens, 32, most=50)
    data = [(gpt2.last_blocks_input(weights, words[x]), y) for x, y in windows]
    embeddings = weights["params"]["wte"]["embedding"][words]

    def loss(adapters: Any, batch: Data) -> jax.Array:
        logits = gpt2.adapted_features(weights, adapters, batch[0]) @ embeddings.T
        return cross_entropy(logits, batch[1]).mean()

    return Task(lambda key: gpt2.new_adapters(weights, key), loss, *data, 200, 2)


def distilgpt2() -> Task:
    gpt2.check()
    data = next_token(np.array(gpt2.tokenize(text())), 64, most=24)
    return Task(lambda _: gpt2.pretrained(), gpt2.loss, *data, 60, 2)


def distilgpt2_long() -> Task:
    """Ten times the steps, which still see less text than there is."""
    return distilgpt2()._replace(steps=600)


def smollm2() -> Task:
    smollm.check()
    data = next_token(np.array(smollm.tokenize(text())), 64, most=24)
    return Task(lambda _: smollm.pretrained(), smollm.loss, *data, 60, 2)


def encoder() -> Task:
    """MiniLM learns which of the 12 longest topics a window of 16 tokens is from."""
    source = {p: text for text in topics.values() for p in text.split("\n\n")}
    longest = sorted(dict.fromkeys(source.values()), key=len)[-12:]
    paragraphs = [p for p in source if source[p] in longest]
    windows = [
        ([first, *tokens[start : start + 14], last], longest.index(source[paragraph]))
        for paragraph, (first, *tokens, last) in zip(
            paragraphs, minilm.tokenize(paragraphs), strict=True
        )
        for start in range(0, len(tokens) - 13, 14)
    ]
    data = split(*map(np.array, zip(*windows, strict=True)))
    return with_new_head(minilm, data, 250, 8)


def vision() -> Task:
    """ResNet-18 learns MNIST, normalised by each batch's own statistics."""
    border = (0, 0), (2, 2), (2, 2), (0, 0)
    data = tuple((np.pad(x.reshape(-1, 28, 28, 1), border), y) for x, y in digits())
    return with_new_head(resnet, data, 200, 16)


QUICK = (
    vision_transformer,
    self_supervised,
    vision,
    t5_encoder,
    sentence_encoder,
    last_blocks,
    adapters,
    preferences,
)
WHOLE_MODELS = (distilgpt2, distilgpt2_long, smollm2, encoder)
TASKS = {task.__name__: task for task in QUICK + WHOLE_MODELS}
