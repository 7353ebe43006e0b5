"""Time and memory of one optimizer step, beside Optax's optimizers.

A step is `update` plus `apply_updates`, jitted with donation. The floor is one
SGD step plus one bare read of the gradient's bytes, since a norm must be known
before any value moves. Rounds are interleaved, so that a busy machine slows
every candidate alike; each figure is a median over rounds.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import report
from testbed import optimizers
from testbed.memory import tree_bytes

Shapes = list[tuple[int, ...]]


def transformer(layers: int = 6, width: int = 512, words: int = 12288) -> Shapes:
    """Embeddings, then attention and MLP matrices with two norm scales a layer."""
    attention: Shapes = [(width,), (width, 3 * width), (width, width)]
    mlp: Shapes = [(width,), (width, 4 * width), (4 * width, width)]
    return [(words, width), *(attention + mlp) * layers, (width,)]


def resnet() -> Shapes:
    """Bottleneck blocks in four stages, with a scale and a bias for each kernel."""
    kernels, inputs = [(7, 7, 3, 64)], 64
    for width, blocks in (64, 3), (128, 4), (256, 6), (512, 1):
        kernels.append((1, 1, inputs, 4 * width))  # The shortcut.
        for _ in range(blocks):
            kernels += [(1, 1, inputs, width), (3, 3, width, width)]
            kernels.append((1, 1, width, inputs := 4 * width))
    normalised = [shape for k in kernels for shape in (k, k[-1:], k[-1:])]
    return [*normalised, (inputs, 1000), (1000,)]


TREES: dict[str, Shapes] = {
    "large": transformer(),
    "wide": transformer(layers=8, width=2048, words=32000),
    "resnet": resnet(),
    "mlp": [(784, 128), (128,), (128, 10), (10,)],
    "many": [(8, 16)] * 1000,
    "varied": [(8 + n % 20, 16 + n // 20) for n in range(200)],
}
ALWAYS = ["global", "auto", "whiten", "Adam"]
FURTHER = ["leaf", "row", "coordinate", "auto, momentum", "auto, guarded"]
# Tree, dtype and the optimizers to run beside SGD.
CASES = [
    ("large", "float32", [*ALWAYS, *FURTHER, "Muon"]),
    ("large", "bfloat16", [*ALWAYS, *FURTHER, "auto, rounded"]),
    ("resnet", "float32", ALWAYS),
    ("mlp", "float32", ALWAYS),
    ("many", "float32", ["global", "Adam"]),
    ("varied", "float32", ["auto", "Adam"]),
]


def random_tree(shapes: Shapes, dtype: str, seed: int) -> list[jax.Array]:
    rng = np.random.default_rng(seed)
    return [jnp.asarray(rng.standard_normal(s, np.float32), dtype) for s in shapes]


def seconds(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(action())
    return time.perf_counter() - start


class Candidate:
    """One optimizer's compiled step, with its own parameters and state."""

    def __init__(self, optimizer: Any, params: Any, gradients: Any) -> None:
        def step(params: Any, state: Any, gradients: Any) -> tuple[Any, Any]:
            updates, state = optimizer.update(gradients, state, params)
            return optax.apply_updates(params, updates), state

        # Some peers change their state's dtypes in the first step.
        state = optimizer.init(params)
        _, settled = jax.eval_shape(step, params, state, gradients)
        state = optax.tree.cast_like(state, settled)
        self.carry = jax.tree.map(jnp.copy, (params, state))
        self.gradients = gradients
        self.state_bytes = tree_bytes(state)

        jax.clear_caches()
        start = time.perf_counter()
        jitted = jax.jit(step, donate_argnums=(0, 1))
        self.compiled = jitted.lower(*self.carry, gradients).compile()
        self.compile_seconds = time.perf_counter() - start
        memory = self.compiled.memory_analysis()
        self.temporary_bytes = memory.temp_size_in_bytes if memory else None

    def __call__(self) -> Any:
        self.carry = self.compiled(*self.carry, self.gradients)
        return self.carry


def measure(tree: str, dtype: str, names: list[str], rounds: int) -> list[dict]:
    """A row for SGD, and one for each of these optimizers."""
    params, gradients = (random_tree(TREES[tree], dtype, seed) for seed in (0, 1))
    candidates = {
        name: Candidate(optimizers.build(name), params, gradients)
        for name in dict.fromkeys(["sgd", *names])
    }
    same_bytes = [jnp.ones(g.nbytes // 4, jnp.float32) for g in gradients]
    read = jax.jit(lambda arrays: [x.sum() for x in arrays])
    actions = {**candidates, "read": functools.partial(read, same_bytes)}

    times: dict[str, list[float]] = {name: [] for name in actions}
    rng = np.random.default_rng(0)
    for _ in range(rounds + 2):
        # A fresh order each round, so nobody always inherits a warm cache.
        for name in rng.permutation(list(actions)):
            times[name].append(seconds(actions[name]))
    warm = {name: np.array(values[2:]) for name, values in times.items()}
    floor = warm["sgd"] + warm["read"]
    return [
        {
            "tree": tree,
            "dtype": dtype,
            "optimizer": name,
            "parameters": sum(p.size for p in params),
            "parameter_bytes": tree_bytes(params),
            "seconds": float(np.median(warm[name])),
            "ratio_to_floor": float(np.median(warm[name] / floor)),
            "state_bytes": candidate.state_bytes,
            "temporary_bytes": candidate.temporary_bytes,
            "compile_seconds": candidate.compile_seconds,
        }
        for name, candidate in candidates.items()
    ]


def format_rows(rows: list[dict]) -> str:
    def size(row: dict, key: str) -> str:
        if row[key] is None:
            return "unknown"
        return f"{row[key]:,} ({row[key] / row['parameter_bytes']:.2%})"

    header = ["optimizer", "ms", "/ floor", "state B", "temporary B", "compile s"]
    cells = (
        [
            row["optimizer"],
            f"{row['seconds'] * 1e3:.2f}",
            f"{row['ratio_to_floor']:.2f}",
            size(row, "state_bytes"),
            size(row, "temporary_bytes"),
            f"{row['compile_seconds']:.2f}",
        ]
        for row in rows
    )
    return report.table(header, cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", nargs="+", choices=TREES, default=list(TREES))
    parser.add_argument("--only", nargs="+", type=optimizers.checked_name)
    parser.add_argument("--rounds", type=int, default=40)
    parser.add_argument("--output", type=Path, default=Path("out/step_cost.json"))
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(report.environment())
    results = []
    for tree, dtype, names in CASES:
        if tree in args.trees:
            rows = measure(tree, dtype, args.only or names, args.rounds)
            print(f"\n{tree}, {dtype}, {rows[0]['parameters']:,} parameters")
            print(format_rows(rows), flush=True)
            results += rows
            report.save_json(args.output, results)


if __name__ == "__main__":
    main()
