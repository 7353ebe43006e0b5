"""The language model Pythia-14M, by Biderman and others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.traverse_util import unflatten_dict

from testbed.pretrained import hub, layers
from testbed.pretrained.layers import dense, normalise

MODEL = "EleutherAI/pythia-14m"
HEADS = 4
ROTARY_WIDTH, ROTARY_BASE = 8, 1e4  # Only this much of a head's width is rotated.


def pretrained(words: np.ndarray | slice = np.s_[:]) -> dict[str, Any]:
    """With only these rows of the vocabulary."""
    weights = {}
    for path, array in hub.kernels(MODEL):
        array = array[words] if "embed" in path[-2] else array
        weights[*(x for x in path if x != "gpt_neox")] = jnp.float32(array)
    return unflatten_dict(weights)


def rotate(x: jax.Array) -> jax.Array:
    half = ROTARY_WIDTH // 2
    frequencies = ROTARY_BASE ** -np.linspace(0, 1, half, endpoint=False)
    angles = np.arange(x.shape[1])[:, None, None] * frequencies
    (a, b, rest), cos, sin = (
        jnp.split(x, [half, 2 * half], -1),
        np.cos(angles),
        np.sin(angles),
    )
    return jnp.concatenate([a * cos - b * sin, b * cos + a * sin, rest], -1)


def block(layer: Any, x: jax.Array) -> jax.Array:
    """The attention and the MLP both read the block's input."""
    attention, mlp = layer["attention"], layer["mlp"]
    mixed = dense(attention["query_key_value"], normalise(layer["input_layernorm"], x))
    q, k, v = jnp.split(mixed.reshape(*x.shape[:2], HEADS, -1), 3, -1)
    attended = jax.nn.dot_product_attention(rotate(q), rotate(k), v, is_causal=True)
    hidden = normalise(layer["post_attention_layernorm"], x)
    x += dense(attention["dense"], attended.reshape(x.shape))
    return x + layers.mlp(mlp["dense_h_to_4h"], mlp["dense_4h_to_h"], hidden)


def loss(weights: Any, batch: Any) -> jax.Array:
    x = weights["embed_in"]["weight"][batch[0]]
    for number in range(len(weights["layers"])):
        x = block(weights["layers"][str(number)], x)
    x = normalise(weights["final_layer_norm"], x)
    logits = x @ weights["embed_out"]["weight"].T
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def check() -> None:
    hub.check_language_model(MODEL, loss, pretrained(), known_loss=4.9301)
