"""The first layers of the text encoder DistilBERT, by Sanh and others."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from testbed.pretrained import hub, layers

MODEL = "distilbert/distilbert-base-uncased"
HEADS, WIDTH, DEPTH = 12, 768, 2
# What Hugging Face's Transformers gives at that depth, for `hub.SENTENCE`'s last token.
KNOWN_FEATURES = -0.0562, -0.0619, 0.0660
normalise = functools.partial(layers.normalise, epsilon=1e-12)


def pretrained() -> dict[str, Any]:
    weights = {
        tuple(path): jnp.asarray(array)
        for (part, *path), array in hub.kernels(MODEL)
        if part == "distilbert" and (path[0] == "embeddings" or int(path[2]) < DEPTH)
    }
    return unflatten_dict(weights)


def with_words(weights: Any, words: np.ndarray) -> Any:
    """With only these rows of the vocabulary."""
    tables = weights["embeddings"]
    table = {"weight": tables["word_embeddings"]["weight"][words]}
    return weights | {"embeddings": tables | {"word_embeddings": table}}


def block(layer: Any, x: jax.Array) -> jax.Array:
    projections = [layer["attention"][f"{x}_lin"] for x in ("q", "k", "v", "out")]
    x = normalise(layer["sa_layer_norm"], x + layers.attend(projections, x, HEADS))
    x += layers.mlp(layer["ffn"]["lin1"], layer["ffn"]["lin2"], x)
    return normalise(layer["output_layer_norm"], x)


def features(weights: Any, tokens: jax.Array) -> jax.Array:
    """For each token."""
    tables = weights["embeddings"]
    x = tables["word_embeddings"]["weight"][tokens]
    x += tables["position_embeddings"]["weight"][: tokens.shape[1]]
    x = normalise(tables["LayerNorm"], x)
    for number in range(DEPTH):
        x = block(weights["transformer"]["layer"][str(number)], x)
    return x


def check() -> None:
    tokens = np.array([hub.tokenizer(MODEL).encode(hub.SENTENCE).ids])
    found = jax.jit(features)(pretrained(), tokens)
    hub.check(MODEL, found[0, -1, :3], KNOWN_FEATURES, 1e-3)
