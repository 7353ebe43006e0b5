"""The first two layers of the encoder of T5-small, by Raffel and others."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from testbed.pretrained import hub

MODEL = "google-t5/t5-small"
HEADS, WIDTH, LAYERS = 8, 512, 2
# What Hugging Face's Transformers gives for `hub.SENTENCE`, cut to these layers.
KNOWN_FEATURES = -0.09160, -0.04864, -0.03216


def pretrained() -> dict[str, Any]:
    weights = {}
    for path, array in hub.arrays(MODEL):
        name = path[-2]
        if path[0] == "decoder" or (path[1] == "block" and int(path[2]) >= LAYERS):
            continue
        if path[0] == "shared" or name in (
            "final_layer_norm",
            "relative_attention_bias",
        ):
            weights[name,] = array
        elif name == "layer_norm":
            weights["blocks", path[2], f"norm{path[4]}"] = array
        else:
            weights["blocks", path[2], name, "kernel"] = array.T
    return jax.tree.map(jnp.asarray, unflatten_dict(weights))


def tokenize(texts: Iterable[str]) -> list[list[int]]:
    encode = hub.tokenizer(MODEL).encode
    return [encode(text).ids for text in texts]


def with_words(weights: Any, words: np.ndarray) -> Any:
    """With only these rows of the vocabulary."""
    return weights | {"shared": weights["shared"][words]}


def normalise(x: jax.Array, gain: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-6) * gain


def distance_buckets(length: int) -> np.ndarray:
    """Sixteen for each direction: eight exact ones, and then ever wider up to 128."""
    ahead = np.arange(length) - np.arange(length)[:, None]
    far = 8 + 2 * np.log2(np.maximum(abs(ahead), 8) / 8)
    return 16 * (ahead > 0) + np.minimum(abs(ahead), np.minimum(far.astype(int), 15))


def block(layer: Any, x: jax.Array, bias: jax.Array) -> jax.Array:
    y, shape = normalise(x, layer["norm0"]), (*x.shape[:2], HEADS, -1)
    heads = ((y @ layer[name]["kernel"]).reshape(shape) for name in "qkv")
    attended = jax.nn.dot_product_attention(*heads, bias=bias, scale=1.0)
    x += attended.reshape(x.shape) @ layer["o"]["kernel"]
    hidden = jax.nn.relu(normalise(x, layer["norm1"]) @ layer["wi"]["kernel"])
    return x + hidden @ layer["wo"]["kernel"]


def features(weights: Any, tokens: jax.Array) -> jax.Array:
    """The mean of the last layer's outputs."""
    bias = weights["relative_attention_bias"][distance_buckets(tokens.shape[1])]
    x = weights["shared"][tokens]
    for number in range(LAYERS):
        x = block(weights["blocks"][str(number)], x, jnp.moveaxis(bias, -1, 0)[None])
    return normalise(x, weights["final_layer_norm"]).mean(1)


def check() -> None:
    found = jax.jit(features)(pretrained(), np.array(tokenize([hub.SENTENCE])))
    hub.check(MODEL, found[0, :3], KNOWN_FEATURES, 1e-4)
