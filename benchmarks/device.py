"""Checks the package on the device that JAX finds, and times the optimizers there.

It downloads nothing, needs no installation, and exits with 1 if a result is further
from the float64 reference than its bound. Errors are relative to an update's largest
value. A time is that of one step in a compiled loop, so it leaves out the dispatch.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    metrics,
    round_stochastically,
    zero_nonfinite,
)
from benchmarks import report, step_cost
from testbed import optimizers, reference

SHAPES, STEPS = [(7,), (3, 24, 20), (320, 256)], 40
BOUNDS = {"float32": 1e-4, "bfloat16": 1e-2}
# Whitening's largest product may be in TensorFloat-32, which is off by 5e-5. In
# bfloat16 it would be off by 4e-4.
WHITENED_BOUND = 1.5e-4
TIMED = ["SGD", "adagrad_norm", "auto", "auto, guarded", "whiten", "Adam"]


def draws(dtype: str) -> Iterator[list[jax.Array]]:
    """The weights, and then gradients of noise around a drift."""
    rng = np.random.default_rng(0)
    drifts = [rng.normal(size=shape) for shape in SHAPES]
    for _ in range(STEPS + 1):
        yield [jnp.asarray(0.1 * (d + rng.normal(size=d.shape)), dtype) for d in drifts]


def error(found: Any, wanted: Any) -> float:
    pairs = zip(map(reference.double, found), wanted, strict=True)
    return np.max([np.abs(x - y).max() / np.abs(y).max() for x, y in pairs])


def check_adagrad_norm(dtype: str) -> float:
    params, *gradients = draws(dtype)
    optimizer, errors = adagrad_norm(), []
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    expected = reference.adagrad_norm(params, gradients)
    for gradient, wanted in zip(gradients, expected, strict=True):
        updates, state = update(gradient, state)
        errors.append(error(updates, wanted))
    return np.max(errors)


def check_auto(dtype: str, whiten: bool) -> float:
    """Each step, from the state that the device has reached."""
    params, *gradients = draws(dtype)
    optimizer, errors = auto_adagrad_norm(weight_decay=0.1, whiten=whiten), []
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for gradient in gradients:
        before = reference.unpack(state, params)
        wanted, after = reference.auto_adagrad_norm(before, gradient, params, 1, 0, 0.1)
        updates, state = update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        distance = abs(
            state.rule.distance - after["distance"]
        )  # It is at most about 1.
        errors += [error(updates, wanted), distance]
    return np.max(errors)


def check_rounding(dtype: str) -> float:
    """The mean move of many updates that are each too small to move a weight."""
    optimizer, size, steps = round_stochastically(), 2.0**-13, 256

    def step(carry: Any, _: None) -> Any:
        params, state = carry
        updates, state = optimizer.update(jnp.full_like(params, size), state, params)
        return (optax.apply_updates(params, updates), state), None

    start = jnp.ones(100_000, dtype)
    # Unrolled, so that the compiler is free to drop the casts between two steps.
    (end, _), _ = jax.lax.scan(
        step, (start, optimizer.init(start)), None, steps, unroll=4
    )
    return abs((reference.double(end) - 1).mean() / (steps * size) - 1)


def check_guard(dtype: str) -> float:
    """How many values and counts are wrong, after one update with each bad value."""
    params, *gradients = draws(dtype)
    guard, bad_values, wrong = zero_nonfinite(), [np.nan, np.inf, -np.inf, 1e20], 0
    state, update = guard.init(params), jax.jit(guard.update)
    for value, (*others, last) in zip(bad_values, gradients, strict=False):
        updates, state = update([*others, last.at[-1, -1].set(value)], state)
        wanted = [*others, last.at[-1, -1].set(0)]
        wrong += sum(np.sum(x != y) for x, y in zip(updates, wanted, strict=True))
    found = metrics(state, params=params)
    counts = [found[f"bad_updates/{index}"] for index in range(len(params))]
    return float(wrong + np.sum(np.array(counts) != [0, 0, len(bad_values)]))


def checks() -> Iterator[tuple[str, str, float, float]]:
    for dtype, bound in BOUNDS.items():
        yield "adagrad_norm", dtype, check_adagrad_norm(dtype), bound
        yield "auto_adagrad_norm", dtype, check_auto(dtype, False), bound
        yield "whiten", dtype, check_auto(dtype, True), max(bound, WHITENED_BOUND)
        yield "zero_nonfinite", dtype, check_guard(dtype), 1
    for dtype in ("bfloat16", "float16"):
        yield "round_stochastically", dtype, check_rounding(dtype), 1e-2


def time_row(name: str, tree: str, steps: int) -> list[str]:
    """The milliseconds of a step, and the seconds to compile it."""
    shapes, optimizer = step_cost.TREES[tree], optimizers.build(name)
    params, gradients = (step_cost.random_tree(shapes, "float32", n) for n in (0, 1))

    def step(_: jax.Array, carry: Any) -> Any:
        # Or the compiler would work on the unchanging gradient once, before the loop.
        params, state, gradients = jax.lax.optimization_barrier(carry)
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state, gradients

    carry, start = (params, optimizer.init(params), gradients), time.perf_counter()
    loop = jax.jit(lambda x: jax.lax.fori_loop(0, steps, step, x), donate_argnums=0)
    compiled = loop.lower(carry).compile()
    compile_seconds, seconds = time.perf_counter() - start, []
    for _ in range(6):
        start = time.perf_counter()
        carry = jax.block_until_ready(compiled(carry))
        seconds.append(time.perf_counter() - start)
    milliseconds = 1e3 * statistics.median(seconds[1:]) / steps
    return [name, f"{milliseconds:.3f}", f"{compile_seconds:.1f}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tree", choices=step_cost.TREES, default="large")
    parser.add_argument(
        "--only", nargs="+", type=optimizers.checked_name, default=TIMED, help="to time"
    )
    args = parser.parse_args()
    print(report.environment())
    rows = [
        [
            name,
            dtype,
            f"{found:.1e}",
            f"{bound:.0e}",
            "ok" if found < bound else "WRONG",
        ]
        for name, dtype, found, bound in checks()
    ]
    print(
        report.table(["", "dtype", "error", "bound", ""], rows), end="\n\n", flush=True
    )
    steps = 10 if jax.default_backend() == "cpu" else 200
    times = (time_row(name, args.tree, steps) for name in args.only)
    print(report.table([args.tree, "ms a step", "compile s"], times))
    return int(any(row[-1] != "ok" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
