"""Checks the optimizers and the rounding on the device that JAX finds, and times them.

It downloads nothing, and exits with 1 if a result is further from the float64
reference than its bound. Errors are relative to an update's largest value.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adanorm_optax import adagrad_norm, auto_adagrad_norm, round_stochastically
from benchmarks import report, step_cost
from tests import reference

SHAPES, STEPS = [(7,), (3, 24, 20), (320, 256)], 40
BOUNDS = {"float32": 1e-4, "bfloat16": 1e-2}
# On an accelerator, whitening's largest product has fewer digits.
WHITENED_BOUND = 1e-4 if jax.default_backend() == "cpu" else 3e-2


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
        distance = abs(state.estimate.distance - after["distance"])  # In sizes.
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


def checks() -> Iterator[tuple[str, str, float, float]]:
    for dtype, bound in BOUNDS.items():
        yield "adagrad_norm", dtype, check_adagrad_norm(dtype), bound
        yield "auto_adagrad_norm", dtype, check_auto(dtype, False), bound
        yield "whiten", dtype, check_auto(dtype, True), max(bound, WHITENED_BOUND)
    for dtype in ("bfloat16", "float16"):
        yield "round_stochastically", dtype, check_rounding(dtype), 1e-2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tree", choices=step_cost.TREES, default="large")
    tree = parser.parse_args().tree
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
    print(report.table(["", "dtype", "error", "bound", ""], rows), end="\n\n")
    names = ["global", "auto", "whiten", "adam"]
    print(step_cost.format_rows(step_cost.measure(tree, "float32", names, rounds=20)))
    return int(any(row[-1] != "ok" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
