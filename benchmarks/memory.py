"""Memory of a whole jitted, donated training step, as a multiple of the weights.

It counts the weights, the optimizer's state and XLA's temporaries, which hold the
activations and whatever part of the gradient exists at once. Nothing is run.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks import optimizers, report
from benchmarks.step_cost import tree_bytes
from benchmarks.training import models

NAMES = [
    "SGD",
    "auto",
    "auto, guarded",
    "whiten",
    "auto, clipped",
    "auto, if finite",
    "auto, momentum",
    "adagrad_norm",
    "Adafactor",
    "Muon",
    "AdamW",
]
DEPTH = 24
Model = tuple[Callable, Any, Any]  # The loss, and the shapes of its two arguments.


def deep(depth: int = DEPTH) -> Model:
    """Tanh layers of 1,024 by 1,024, at batch 16."""

    def loss(layers: Any, x: jax.Array) -> jax.Array:
        x = x.astype(layers[0].dtype)
        for layer in layers:
            x = jnp.tanh(x @ layer)
        return jnp.mean(x**2)

    layer, batch = (jax.ShapeDtypeStruct((n, 1024), jnp.float32) for n in (1024, 16))
    return loss, [layer] * depth, batch


def transformer() -> Model:
    """8 layers of width 512, on one sequence of 64 tokens."""
    model, tokens = models.Transformer(4096, 512, 8), jnp.zeros((1, 64), jnp.int32)

    def loss(params: Any, tokens: jax.Array) -> jax.Array:
        logits = model.apply(params, tokens)
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens).mean()

    return loss, jax.eval_shape(model.init, jax.random.key(0), tokens), tokens


def table() -> Model:
    """A million embeddings of width 16, of which a batch reads 256."""

    def loss(embeddings: jax.Array, rows: jax.Array) -> jax.Array:
        return jnp.mean(embeddings[rows] ** 2)

    return loss, jax.ShapeDtypeStruct((10**6, 16), jnp.float32), jnp.arange(256)


def multiple_of_weights(optimizer: Any, model: Model, dtype: str = "float32") -> float:
    loss, params, batch = model
    params = jax.eval_shape(lambda p: optax.tree.cast(p, dtype), params)

    def step(params: Any, state: Any, batch: Any) -> Any:
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params)
        return optax.apply_updates(params, updates), state

    state = jax.eval_shape(optimizer.init, params)
    compiled = (
        jax.jit(step, donate_argnums=(0, 1)).lower(params, state, batch).compile()
    )
    temporaries = compiled.memory_analysis().temp_size_in_bytes
    return 1 + (tree_bytes(state) + temporaries) / tree_bytes(params)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", type=optimizers.checked_name, default=NAMES
    )
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--depth", type=int, default=DEPTH, help="of the deep network")
    args = parser.parse_args()
    if args.depth < 1:
        parser.error("--depth must be at least 1")
    shapes = deep(args.depth), transformer(), table()

    def cells(name: str) -> list[str]:
        optimizer = optimizers.build(name)
        return [f"{multiple_of_weights(optimizer, x, args.dtype):.2f}" for x in shapes]

    rows = ([name, *cells(name)] for name in args.only)
    print(report.environment())
    print(report.table(["optimizer", "deep network", "transformer", "table"], rows))


if __name__ == "__main__":
    main()
