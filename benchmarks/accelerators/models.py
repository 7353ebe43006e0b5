"""The shapes of weights, and the losses whose gradients the compiler sees."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from benchmarks import step_cost

HEAD_WIDTH = 128


class Size(NamedTuple):
    layers: int
    width: int
    hidden: int
    words: int
    tokens: int  # In a batch, on all chips together.
    unrolled: bool


class Model(NamedTuple):
    params: Any  # Only their shapes count.
    loss: Callable[[Any, jax.Array], jax.Array] | None = None
    batch: jax.ShapeDtypeStruct | None = None


def _array(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def deep(size: Size) -> Model:
    """Square tanh layers, on a bfloat16 batch."""

    def loss(layers: list[jax.Array], x: jax.Array) -> jax.Array:
        for layer in layers:
            x = jnp.tanh(x @ layer.astype(x.dtype))
        return jnp.mean(jnp.float32(x) ** 2)

    return Model(
        params=[_array(size.width, size.width)] * size.layers,
        loss=loss,
        batch=jax.ShapeDtypeStruct((size.tokens, size.width), jnp.bfloat16),
    )


def llama(size: Size) -> Model:
    """Checkpointed layers that compute in bfloat16, without rotary embeddings."""
    width, hidden = size.width, size.hidden
    shapes = dict.fromkeys(["query", "key", "value", "out"], (width, width))
    shapes |= {"gate": (width, hidden), "up": (width, hidden), "down": (hidden, width)}
    shapes |= {"attention_norm": (width,), "mlp_norm": (width,)}
    layers: Any = {name: _array(size.layers, *shape) for name, shape in shapes.items()}
    if size.unrolled:
        layers = [{name: _array(*x) for name, x in shapes.items()}] * size.layers
    length = min(size.tokens, 512)
    return Model(
        params={
            "embedding": _array(size.words, width),
            "layers": layers,
            "norm": _array(width),
            "head": _array(width, size.words),
        },
        loss=_llama_loss,
        batch=jax.ShapeDtypeStruct((-(-size.tokens // length), length), jnp.int32),
    )


def _llama_loss(params: Any, tokens: jax.Array) -> jax.Array:
    x, layers = jnp.bfloat16(params["embedding"][tokens]), params["layers"]
    if isinstance(layers, list):
        x = functools.reduce(_llama_layer, layers, x)
    else:
        x, _ = jax.lax.scan(lambda x, layer: (_llama_layer(x, layer), None), x, layers)
    logits = jnp.float32(_normalised(x, params["norm"]) @ jnp.bfloat16(params["head"]))
    labels = jnp.roll(tokens, -1, axis=1)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


@jax.checkpoint
def _llama_layer(x: jax.Array, layer: dict[str, jax.Array]) -> jax.Array:
    w = optax.tree.cast(layer, x.dtype)
    y, heads = _normalised(x, w["attention_norm"]), (*x.shape[:2], -1, HEAD_WIDTH)
    query, key, value = ((y @ w[n]).reshape(heads) for n in ("query", "key", "value"))
    attended = jax.nn.dot_product_attention(query, key, value, is_causal=True)
    x += attended.reshape(x.shape) @ w["out"]
    y = _normalised(x, w["mlp_norm"])
    return x + (jax.nn.silu(y @ w["gate"]) * (y @ w["up"])) @ w["down"]


def _normalised(x: jax.Array, scale: jax.Array) -> jax.Array:
    mean_square = jnp.mean(jnp.float32(x) ** 2, -1, keepdims=True)
    return (x * jax.lax.rsqrt(mean_square + 1e-6) * scale).astype(x.dtype)


def transformer(size: Size) -> Model:
    """Only its weights, as in `benchmarks.step_cost`."""
    shapes = step_cost.transformer(size.layers, size.width, size.words)
    return Model(params=[_array(*shape) for shape in shapes])


def resnet(_: Size) -> Model:
    """Only its weights, as in `benchmarks.step_cost`."""
    return Model(params=[_array(*shape) for shape in step_cost.resnet()])
