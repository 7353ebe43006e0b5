"""distilgpt2 as plain functions of its published arrays, with optional adapters."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax.traverse_util import unflatten_dict

from benchmarks.pretrained import hub

MODEL = "distilbert/distilgpt2"
HEADS, LAYERS = 12, 6


def pretrained() -> dict[str, Any]:
    """The weights as nested dictionaries, without stored masks and tied copies."""
    weights = {}
    for (_, *path, kind), array in hub.arrays(MODEL):
        if path and path[-1] != "attn":
            is_kernel = kind == "weight" and path[-1].startswith("c_")
            weights[*path, "kernel" if is_kernel else kind] = jnp.asarray(array)
    return unflatten_dict(weights)


def tokenize(text: str) -> list[int]:
    return hub.tokenizer(MODEL).encode(text).ids


def normalise(layer: Any, x: jax.Array) -> jax.Array:
    return jax.nn.standardize(x, epsilon=1e-5) * layer["weight"] + layer["bias"]


def block(weights: Any, x: jax.Array, adapters: Any = None) -> jax.Array:
    def dense(part: str, name: str, x: jax.Array) -> jax.Array:
        y = x @ weights[part][name]["kernel"] + weights[part][name]["bias"]
        if adapters is None:
            return y
        down, up = (adapters[part][name][side]["kernel"] for side in ("down", "up"))
        return y + x @ down @ up

    mixed = dense("attn", "c_attn", normalise(weights["ln_1"], x))
    heads = jnp.split(mixed.reshape(*x.shape[:2], 3 * HEADS, -1), 3, axis=2)
    attended = jax.nn.dot_product_attention(*heads, is_causal=True)
    x += dense("attn", "c_proj", attended.reshape(x.shape))
    hidden = dense("mlp", "c_fc", normalise(weights["ln_2"], x))
    return x + dense("mlp", "c_proj", jax.nn.gelu(hidden))


def features(weights: Any, tokens: jax.Array, layers: int = LAYERS) -> jax.Array:
    """The residual stream after the first `layers` blocks."""
    x = weights["wte"]["weight"][tokens] + weights["wpe"]["weight"][: tokens.shape[1]]
    for layer in range(layers):
        x = block(weights["h"][str(layer)], x)
    return x


def logits(weights: Any, x: jax.Array) -> jax.Array:
    return normalise(weights["ln_f"], x) @ weights["wte"]["weight"].T


def loss(weights: Any, batch: Any) -> jax.Array:
    scores = logits(weights, features(weights, batch[0]))
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()


def check() -> None:
    hub.check_language_model(MODEL, loss, pretrained(), known_loss=4.0848)


def new_adapters(weights: Any, key: jax.Array, rank: int = 8) -> Any:
    """A low-rank pair for each matrix of a block, which starts as no change."""
    adapters: dict[str, Any] = {"attn": {}, "mlp": {}}
    for part, pairs in adapters.items():
        for name, layer in weights[part].items():
            key, own = jax.random.split(key)
            inputs, outputs = layer["kernel"].shape
            down = jax.random.normal(own, (inputs, rank)) / inputs**0.5
            up = jnp.zeros((rank, outputs))
            pairs[name] = {"down": {"kernel": down}, "up": {"kernel": up}}
    return adapters
