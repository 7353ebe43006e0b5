"""The fine-tuning example's distilgpt2, its last blocks, and low-rank adapters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from flax import linen as nn

from examples import finetune_gpt2 as example
from testbed.pretrained import hub

LAST_BLOCK = f"h_{example.LAYERS - 1}"
pretrained, loss = example.load_pretrained, example.loss_fn


def tokenize(text: str) -> list[int]:
    return example.load_tokenizer().encode(text).ids


def check() -> None:
    hub.check_language_model(example.MODEL, loss, pretrained(), known_loss=4.0848)


@functools.partial(jax.jit, static_argnames="blocks")
def last_blocks_input(weights: Any, tokens: jax.Array, blocks: int = 1) -> jax.Array:
    _, found = example.GPT2().apply(weights, tokens, capture_intermediates=True)
    return found["intermediates"][f"h_{example.LAYERS - blocks - 1}"]["__call__"][0]


def top(weights: Any, words: jax.Array, blocks: int) -> Any:
    """A copy of the last blocks, and of the output layer for these words."""
    params, numbers = weights["params"], range(example.LAYERS - blocks, example.LAYERS)
    parts = {
        "blocks": [params[f"h_{number}"] for number in numbers],
        "norm": params["ln_f"],
        "embedding": params["wte"]["embedding"][words],
    }
    return jax.tree.map(jnp.copy, parts)


def top_logits(top: Any, x: jax.Array) -> jax.Array:
    for block in top["blocks"]:
        x = example.Block().apply({"params": block}, x)
    return example.LayerNorm().apply({"params": top["norm"]}, x) @ top["embedding"].T


def adapted_features(weights: Any, adapters: Any, x: jax.Array) -> jax.Array:
    """From the last block's input to what is multiplied by the words' embeddings."""

    def add_adapter(method: Any, arguments: Any, options: Any, context: Any) -> Any:
        y, pair = method(*arguments, **options), adapters.get(context.module.name)
        if pair is None or context.method_name != "__call__":
            return y
        return y + arguments[0] @ pair["down"]["kernel"] @ pair["up"]["kernel"]

    with nn.intercept_methods(add_adapter):
        x = example.Block().apply({"params": weights["params"][LAST_BLOCK]}, x)
    return example.LayerNorm().apply({"params": weights["params"]["ln_f"]}, x)


def new_adapters(weights: Any, key: jax.Array, rank: int = 8) -> Any:
    """A low-rank pair for each matrix of the last block, which starts as no change."""
    adapters = {}
    for name, layer in weights["params"][LAST_BLOCK].items():
        if "kernel" in layer:
            key, own = jax.random.split(key)
            inputs, outputs = layer["kernel"].shape
            down = jax.random.normal(own, (inputs, rank)) / inputs**0.5
            up = jnp.zeros((rank, outputs))
            adapters[name] = {"down": {"kernel": down}, "up": {"kernel": up}}
    return adapters
