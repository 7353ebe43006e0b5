"""The vision transformer ViT-Tiny, as trained on ImageNet by Steiner and others."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax.traverse_util import unflatten_dict

from testbed.pretrained import hub, layers, resnet
from testbed.pretrained.layers import dense

MODEL = "timm/vit_tiny_patch16_224.augreg_in21k_ft_in1k"
HEADS, WIDTH = 3, 192
normalise = functools.partial(layers.normalise, epsilon=1e-6)


def pretrained(whole: bool = False) -> dict[str, Any]:
    """Only the whole model has its head."""
    weights = {}
    for path, array in hub.kernels(MODEL):
        if whole or path[0] != "head":
            weights[*path] = jnp.asarray(array)
    return unflatten_dict(weights)


def block(layer: Any, x: jax.Array) -> jax.Array:
    mixed = dense(layer["attn"]["qkv"], normalise(layer["norm1"], x))
    heads = jnp.split(mixed.reshape(*x.shape[:2], 3 * HEADS, -1), 3, axis=2)
    attended = jax.nn.dot_product_attention(*heads).reshape(x.shape)
    x += dense(layer["attn"]["proj"], attended)
    hidden = dense(layer["mlp"]["fc1"], normalise(layer["norm2"], x))
    return x + dense(layer["mlp"]["fc2"], jax.nn.gelu(hidden, approximate=False))


def embed(
    pixels: jax.Array, projection: Any, class_token: jax.Array, positions: jax.Array
) -> jax.Array:
    """The class token and the patches, with the positions resized to their grid."""
    patch, width = math.isqrt(len(projection["kernel"]) // 3), positions.shape[-1]
    count, side = len(pixels), pixels.shape[1] // patch
    pixels = jnp.broadcast_to(pixels, (*pixels.shape[:3], 3))
    patches = pixels.reshape(count, side, patch, side, patch, 3).swapaxes(2, 3)
    x = dense(projection, patches.reshape(count, side**2, -1))
    first, grid = jnp.split(positions, [1], axis=1)
    grid = grid.reshape(-1, math.isqrt(grid.shape[1]), width)
    grid = jax.image.resize(grid, (side, side, width), "cubic")
    token = jnp.broadcast_to(class_token + first, (count, 1, width))
    return jnp.concatenate([token, x + grid.reshape(-1, width)], axis=1)


def features(weights: Any, images: jax.Array) -> jax.Array:
    """The images are square, with values from 0 to 1, and one channel or three."""
    blocks = weights["blocks"]
    x = embed(
        2 * images - 1,
        projection=weights["patch_embed"]["proj"],
        class_token=weights["cls_token"],
        positions=weights["pos_embed"],
    )
    for number in range(len(blocks)):
        x = block(blocks[str(number)], x)
    return normalise(weights["norm"], x[:, 0])


def check() -> None:
    weights = pretrained(whole=True)
    images = jax.image.resize(resnet.portrait()[None], (1, 224, 224, 3), "cubic")
    logits = dense(weights["head"], jax.jit(features)(weights, images))
    hub.check(MODEL, logits.argmax(), resnet.KNOWN_CLASS, 0)
