"""The vision model ResNet-18, as trained on ImageNet for timm."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.cbook
import matplotlib.image
import numpy as np
from flax.traverse_util import unflatten_dict

from testbed.pretrained import hub

MODEL = "timm/resnet18.a1_in1k"
WIDTH = 512
MEAN, SPREAD = np.float32([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
# ImageNet's class for Matplotlib's portrait of Grace Hopper: a military uniform.
KNOWN_CLASS = 652


def pretrained(whole: bool = False) -> dict[str, Any]:
    """Only the whole model has its head and its running statistics."""
    weights = {}
    for path, array in hub.arrays(MODEL):
        if whole or (path[0] != "fc" and path[-1] in ("weight", "bias")):
            kernel = array.transpose(2, 3, 1, 0) if array.ndim == 4 else array
            weights[*path] = jnp.asarray(kernel)
    return unflatten_dict(weights)


def convolve(conv: Any, norm: Any, x: jax.Array, stride: int = 1) -> jax.Array:
    """With the batch's own statistics, if `norm` has none."""
    # As a matrix product, which a CPU differentiates several times faster.
    side, (_, height, width, _) = len(conv["weight"]), x.shape
    x = jnp.pad(x, [(0, 0), *[(side // 2, side // 2)] * 2, (0, 0)])
    patches = [
        jax.lax.slice(
            x,
            (0, i, j, 0),
            (len(x), i + height, j + width, x.shape[3]),
            (1, stride, stride, 1),
        )
        for i, j in np.ndindex(side, side)
    ]
    x = jnp.concatenate(patches, -1) @ conv["weight"].reshape(
        -1, conv["weight"].shape[-1]
    )
    mean = norm.get("running_mean", x.mean((0, 1, 2)))
    variance = norm.get("running_var", x.var((0, 1, 2)))
    return (x - mean) * jax.lax.rsqrt(variance + 1e-5) * norm["weight"] + norm["bias"]


def block(weights: Any, x: jax.Array) -> jax.Array:
    shortcut = weights.get("downsample")
    y = convolve(weights["conv1"], weights["bn1"], x, 2 if shortcut else 1)
    y = convolve(weights["conv2"], weights["bn2"], jax.nn.relu(y))
    if shortcut:
        x = convolve(shortcut["0"], shortcut["1"], x, 2)
    return jax.nn.relu(x + y)


def features(weights: Any, images: jax.Array) -> jax.Array:
    """The images have values from 0 to 1, and one channel or three."""
    x = convolve(weights["conv1"], weights["bn1"], (images - MEAN) / SPREAD, 2)
    padding = (0, 0), (1, 1), (1, 1), (0, 0)
    x = jax.lax.reduce_window(
        jax.nn.relu(x), -np.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding
    )
    for stage in "1234":
        for number in "01":
            x = block(weights[f"layer{stage}"][number], x)
    return x.mean((1, 2))


def portrait() -> np.ndarray:
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        return matplotlib.image.imread(file) / 255


def check() -> None:
    weights = pretrained(whole=True)
    images = jax.image.resize(portrait()[None], (1, 262, 224, 3), "cubic")
    logits = jax.jit(features)(weights, images) @ weights["fc"]["weight"].T
    hub.check(MODEL, (logits + weights["fc"]["bias"]).argmax(), KNOWN_CLASS, 0)
