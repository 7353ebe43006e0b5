"""The layers that the transformers share."""

from typing import Any

import jax
import jax.numpy as jnp


def dense(layer: Any, x: jax.Array) -> jax.Array:
    x = x @ layer["kernel"]
    return x + layer["bias"] if "bias" in layer else x


def normalise(layer: Any, x: jax.Array, epsilon: float = 1e-5) -> jax.Array:
    return jax.nn.standardize(x, epsilon=epsilon) * layer["weight"] + layer["bias"]


def attend(projections: list[Any], x: jax.Array, heads: int) -> jax.Array:
    """With the layers of the query, the key, the value and the output."""
    *inputs, output = projections
    split = (dense(layer, x).reshape(*x.shape[:2], heads, -1) for layer in inputs)
    return dense(output, jnp.reshape(jax.nn.dot_product_attention(*split), x.shape))


def mlp(first: Any, second: Any, x: jax.Array) -> jax.Array:
    return dense(second, jax.nn.gelu(dense(first, x), approximate=False))
