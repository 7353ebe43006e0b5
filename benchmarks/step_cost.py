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

from adanorm_optax import adagrad_norm, auto_adagrad_norm, round_stochastically
from benchmarks import report

Shapes = list[tuple[int, ...]]


def state_alone(optimizer: Any) -> optax.GradientTransformation:
    """The least that this state's layout costs: add 1 to each array of it."""

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        return updates, jax.tree.map(lambda x: x + 1, state)

    return optax.GradientTransformation(optimizer.init, update)


EPSILON = 1e-4  # Optax refuses its own defaults in float16.
OPTIMIZERS = {
    "sgd": optax.sgd(1e-3),
    "global": adagrad_norm(0.1),
    "leaf": adagrad_norm(0.1, granularity="leaf"),
    "row": adagrad_norm(0.1, granularity="row"),
    "coordinate": adagrad_norm(0.1, granularity="coordinate"),
    "auto": auto_adagrad_norm(),
    "auto-momentum": auto_adagrad_norm(momentum=0.9),
    "whiten": auto_adagrad_norm(whiten=True),
    "auto-state": state_alone(auto_adagrad_norm()),
    "whiten-state": state_alone(auto_adagrad_norm(whiten=True)),
    "auto-rounded": optax.chain(auto_adagrad_norm(), round_stochastically()),
    "adam-rounded": optax.chain(optax.adam(1e-3, eps=EPSILON), round_stochastically()),
    "muon": optax.contrib.muon(1e-3, eps=EPSILON),
    "adagrad": optax.adagrad(1e-3, eps=EPSILON),
    "adam": optax.adam(1e-3, eps=EPSILON),
    "adafactor": optax.adafactor(1e-3, eps=EPSILON),
}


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
    "resnet": resnet(),
    "mlp": [(784, 128), (128,), (128, 10), (10,)],
    "many": [(8, 16)] * 1000,
    "varied": [(8 + n % 20, 16 + n // 20) for n in range(200)],
    "kernels": [(512, 8, 64), (8, 64, 512), (3, 3, 256, 256), (3, 3, 256, 512)] * 4,
    "ragged": [
        (9001, 640),
        *[(640, 10, 64), (640, 10, 64), (10, 64, 640), (3, 3, 128, 256)] * 6,
        *[(640, 1720), (1720, 640), (640,), (1720,)] * 6,
    ],
    "large_x10": transformer(layers=60, words=122880),
}
ROUNDED = ["auto-rounded", "adam-rounded"]
STATES = ["auto-state", "whiten-state"]
WIDE = [name for name in OPTIMIZERS if name not in ROUNDED + STATES]
NARROW = [name for name in OPTIMIZERS if name not in ["muon", *STATES]]
COMPILED = ["sgd", "global", "auto", "auto-momentum", "whiten", "adam"]
# Tree, dtype and the optimizers to run; the peers' state would not fit at x10.
CASES = [
    ("large", "float32", WIDE),
    ("large", "bfloat16", NARROW),
    ("large", "float16", NARROW),
    ("kernels", "float16", ["sgd", "row", "auto"]),
    ("ragged", "bfloat16", ["sgd", "auto"]),
    ("ragged", "float16", ["sgd", "auto"]),
    ("resnet", "float32", COMPILED),
    ("mlp", "float32", WIDE),
    ("many", "float32", COMPILED + STATES),
    ("varied", "float32", COMPILED),
    ("large_x10", "float32", ["sgd", "global"]),
]


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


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
    params, gradients = (random_tree(TREES[tree], dtype, seed) for seed in (0, 1))
    candidates = {n: Candidate(OPTIMIZERS[n], params, gradients) for n in names}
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
    parser.add_argument("--only", nargs="+", choices=OPTIMIZERS, default=OPTIMIZERS)
    parser.add_argument("--rounds", type=int, default=40)
    parser.add_argument("--output", type=Path, default=Path("out/step_cost.json"))
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(report.environment())
    results = []
    for tree, dtype, names in CASES:
        if tree in args.trees:
            chosen = [name for name in names if name == "sgd" or name in args.only]
            rows = measure(tree, dtype, chosen, args.rounds)
            print(f"\n{tree}, {dtype}, {rows[0]['parameters']:,} parameters")
            print(format_rows(rows), flush=True)
            results += rows
            report.save_json(args.output, results)


if __name__ == "__main__":
    main()
