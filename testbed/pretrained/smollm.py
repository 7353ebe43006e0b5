"""SmolLM2-135M-Instruct, with its layers stacked for `scan`."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from testbed.pretrained import hub

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
HEAD_WIDTH, ROTARY_BASE = 64, 1e5


def pretrained(dtype: str = "float32") -> dict[str, Any]:
    weights, layers = {"layers": {}}, collections.defaultdict(dict)
    for (_, *path, name, _), array in hub.arrays(MODEL):
        if path:
            layers[name][int(path[1])] = array.T
        else:
            weights[name] = jnp.asarray(array.astype(dtype))
    for name in list(layers):
        stack = [array for _, array in sorted(layers.pop(name).items())]
        weights["layers"][name] = jnp.asarray(np.stack(stack).astype(dtype))
    return weights


def tokenize(text: str) -> list[int]:
    return hub.tokenizer(MODEL).encode(text).ids


def normalise(x: jax.Array, gain: jax.Array) -> jax.Array:
    squares = jnp.mean(x.astype("float32") ** 2, -1, keepdims=True)
    return (x * jax.lax.rsqrt(squares + 1e-5)).astype(x.dtype) * gain


def rotate(x: jax.Array) -> jax.Array:
    frequencies = ROTARY_BASE ** -np.linspace(0, 1, HEAD_WIDTH // 2, endpoint=False)
    angles = np.arange(x.shape[1])[:, None, None] * frequencies
    (a, b), cos, sin = jnp.split(x, 2, -1), np.cos(angles), np.sin(angles)
    return jnp.concatenate([a * cos - b * sin, b * cos + a * sin], -1).astype(x.dtype)


def block(x: jax.Array, layer: Any) -> tuple[jax.Array, None]:
    y, heads = normalise(x, layer["input_layernorm"]), (*x.shape[:2], -1, HEAD_WIDTH)
    q, k, v = ((y @ layer[f"{name}_proj"]).reshape(heads) for name in "qkv")
    attended = jax.nn.dot_product_attention(rotate(q), rotate(k), v, is_causal=True)
    x += attended.reshape(x.shape) @ layer["o_proj"]
    y = normalise(x, layer["post_attention_layernorm"])
    hidden = jax.nn.silu(y @ layer["gate_proj"]) * (y @ layer["up_proj"])
    return x + hidden @ layer["down_proj"], None


def loss(weights: Any, batch: Any) -> jax.Array:
    x, _ = jax.lax.scan(block, weights["embed_tokens"][batch[0]], weights["layers"])
    logits = normalise(x, weights["norm"]) @ weights["embed_tokens"].T
    cross_entropy = optax.softmax_cross_entropy_with_integer_labels
    return cross_entropy(logits.astype("float32"), batch[1]).mean()


def check() -> None:
    hub.check_language_model(MODEL, loss, pretrained(), known_loss=2.4546)
