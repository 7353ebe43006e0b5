"""Fine-tunes distilgpt2 on a text file, with no learning rate to choose.

The first run downloads the model (350 MB) from Hugging Face.
"""

import argparse
import codecs
import functools
import resource
import sys
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from flax.traverse_util import unflatten_dict
from huggingface_hub import hf_hub_download
from safetensors import safe_open
from tokenizers import CompiledTokenizer, Tokenizer
from tqdm import trange

import adanorm_optax

MODEL = "distilbert/distilgpt2"
WORDS, POSITIONS, WIDTH, HEADS, LAYERS = 50257, 1024, 768, 12, 6
HELD_OUT_WINDOWS = 16

LayerNorm = functools.partial(nn.LayerNorm, epsilon=1e-5)


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        mixed = nn.Dense(3 * WIDTH, name="attn_c_attn")(LayerNorm(name="ln_1")(x))
        heads = jnp.split(mixed.reshape(*x.shape[:2], 3 * HEADS, -1), 3, axis=2)
        attended = jax.nn.dot_product_attention(*heads, is_causal=True)
        x += nn.Dense(WIDTH, name="attn_c_proj")(attended.reshape(x.shape))
        hidden = nn.Dense(4 * WIDTH, name="mlp_c_fc")(LayerNorm(name="ln_2")(x))
        return x + nn.Dense(WIDTH, name="mlp_c_proj")(nn.gelu(hidden))


class GPT2(nn.Module):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        words = nn.Embed(WORDS, WIDTH, name="wte")
        positions = nn.Embed(POSITIONS, WIDTH, name="wpe")
        x = words(tokens) + positions(jnp.arange(tokens.shape[1]))
        for layer in range(LAYERS):
            x = Block(name=f"h_{layer}")(x)
        return words.attend(LayerNorm(name="ln_f")(x))


def load_pretrained() -> tuple[Any, CompiledTokenizer]:
    """The published weights, under Flax's names, and the tokenizer."""
    params = {}
    with safe_open(hf_hub_download(MODEL, "model.safetensors"), "numpy") as file:
        for key in file.keys():  # noqa: SIM118 (it is not a dict)
            *path, kind = key.removeprefix("transformer.").split(".")
            if path[-1] in ("attn", "lm_head"):  # A stored mask; a tied copy.
                continue
            if kind == "weight":
                kind = {"w": "embedding", "l": "scale", "c": "kernel"}[path[-1][0]]
            modules = filter(None, ("_".join(path[:2]), "_".join(path[2:])))
            params["params", *modules, kind] = jnp.asarray(file.get_tensor(key))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    return unflatten_dict(params), tokenizer.compile()


def loss_fn(params: Any, batch: Any) -> jax.Array:
    logits = GPT2().apply(params, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def default_text() -> str:
    """The language reference that ships with Python, each paragraph once."""
    paragraphs = (p for topic in topics.values() for p in topic.split("\n\n"))
    return "\n\n".join(dict.fromkeys(paragraphs))
