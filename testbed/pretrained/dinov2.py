"""The first six layers of the vision transformer DINOv2-small, by Oquab and others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from testbed.pretrained import hub, resnet, vit
from testbed.pretrained.layers import dense
from testbed.pretrained.vit import normalise

MODEL = "facebook/dinov2-small"
HEADS, WIDTH, PATCH, GRID, LAYERS = 6, 384, 14, 37, 6
# What Hugging Face's Transformers gives for the image in `check`, cut to these layers.
KNOWN_FEATURES = -1.4161, -6.1317, -1.3144


def pretrained() -> dict[str, Any]:
    weights = {}
    for path, array in hub.kernels(MODEL):
        is_cut = path[0] == "encoder" and int(path[2]) >= LAYERS
        if not is_cut and path[-1] != "mask_token":
            weights[*path] = jnp.asarray(array)
    return unflatten_dict(weights)


def block(layer: Any, x: jax.Array) -> jax.Array:
    y, attention = normalise(layer["norm1"], x), layer["attention"]
    heads = (
        dense(attention["attention"][name], y).reshape(*x.shape[:2], HEADS, -1)
        for name in ("query", "key", "value")
    )
    attended = jax.nn.dot_product_attention(*heads).reshape(x.shape)
    x += layer["layer_scale1"]["lambda1"] * dense(
        attention["output"]["dense"], attended
    )
    hidden = dense(layer["mlp"]["fc1"], normalise(layer["norm2"], x))
    y = dense(layer["mlp"]["fc2"], jax.nn.gelu(hidden, approximate=False))
    return x + layer["layer_scale2"]["lambda1"] * y


def features(weights: Any, images: jax.Array) -> jax.Array:
    """The images are square, with values from 0 to 1, and one channel or three."""
    tables, layers = weights["embeddings"], weights["encoder"]["layer"]
    x = vit.embed(
        (images - resnet.MEAN) / resnet.SPREAD,
        projection=tables["patch_embeddings"]["projection"],
        class_token=tables["cls_token"],
        positions=tables["position_embeddings"],
    )
    for number in range(len(layers)):
        x = block(layers[str(number)], x)
    return normalise(weights["layernorm"], x[:, 0])


def check() -> None:
    side = GRID * PATCH
    image = np.sin(np.arange(side * side * 3) / 100).reshape(1, side, side, 3) ** 2
    hub.check(
        MODEL, jax.jit(features)(pretrained(), image)[0, :3], KNOWN_FEATURES, 2e-3
    )
