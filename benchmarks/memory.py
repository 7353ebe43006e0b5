"""XLA's plan for the memory of a training step, in copies of the weights."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks import report
from testbed import optimizers
from testbed.memory import DEPTH, Model, deep, multiple_of_weights
from testbed.tasks import models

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
