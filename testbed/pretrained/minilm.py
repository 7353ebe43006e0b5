"""The text encoder all-MiniLM-L6-v2."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from testbed.pretrained import hub, layers

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
HEADS, WIDTH = 12, 384
# From the quickstart of Sentence Transformers: the first one's cosine with the others.
SENTENCES = (
    "The weather is lovely today.",
    "It's so sunny outside!",
    "He drove to the stadium.",
)
KNOWN_COSINES = 0.6660, 0.1046


def pretrained() -> dict[str, Any]:
    weights = {}
    for path, array in hub.kernels(MODEL):
        if path[0] != "pooler" and path[-1] != "position_ids":
            weights[*path] = jnp.asarray(array)
    return unflatten_dict(weights)


def tokenize(texts: Iterable[str]) -> list[list[int]]:
    """With the marks of the start and the end. A long text is cut short."""
    encode = hub.tokenizer(MODEL).encode
    return [[token for token in encode(text).ids if token] for text in texts]


def cut(weights: Any, words: np.ndarray, depth: int) -> Any:
    """With only these rows of the vocabulary, and this many layers."""
    table = {"weight": weights["embeddings"]["word_embeddings"]["weight"][words]}
    kept = {str(n): weights["encoder"]["layer"][str(n)] for n in range(depth)}
    embeddings = weights["embeddings"] | {"word_embeddings": table}
    return {"embeddings": embeddings, "encoder": {"layer": kept}}


def normalise(part: Any, x: jax.Array) -> jax.Array:
    return layers.normalise(part["LayerNorm"], x, epsilon=1e-12)


def block(layer: Any, x: jax.Array) -> jax.Array:
    inner, outer = layer["attention"]["self"], layer["attention"]["output"]
    projections = [inner["query"], inner["key"], inner["value"], outer["dense"]]
    x = normalise(outer, x + layers.attend(projections, x, HEADS))
    x += layers.mlp(layer["intermediate"]["dense"], layer["output"]["dense"], x)
    return normalise(layer["output"], x)


def features(weights: Any, tokens: jax.Array) -> jax.Array:
    """The mean of the last layer's outputs."""
    tables, blocks = weights["embeddings"], weights["encoder"]["layer"]
    x = tables["word_embeddings"]["weight"][tokens]
    x += tables["position_embeddings"]["weight"][: tokens.shape[1]]
    x = normalise(tables, x + tables["token_type_embeddings"]["weight"][0])
    for number in range(len(blocks)):
        x = block(blocks[str(number)], x)
    return x.mean(1)


def check() -> None:
    weights, encode = pretrained(), jax.jit(features)
    vectors = np.concatenate(
        [encode(weights, np.array([x])) for x in tokenize(SENTENCES)]
    )
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    hub.check(MODEL, vectors[1:] @ vectors[0], KNOWN_COSINES, 1e-3)
