"""Memory and time of a step that fine-tunes all weights of SmolLM2-135M.

A step is 2 × 64 tokens. Each set-up has a process of its own, whose peak includes
Python and the compiler. AdamW keeps its state in the weights' dtype. It needs Linux.
"""

import concurrent.futures
import ctypes
import multiprocessing
import resource
import statistics
import time
from typing import Any

import jax
import numpy as np
import optax

from benchmarks import report
from testbed import optimizers
from testbed.pretrained import smollm

NAMES = ["auto", "whiten", "AdamW"]


def measure(name: str, dtype: str, shapes: Any) -> list[str]:
    optimizer = optimizers.build(f"{name}, rounded")

    def step(params: Any, state: Any, batch: Any) -> Any:
        gradients = jax.grad(smollm.loss)(params, batch)
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    tokens = np.random.default_rng(0).integers(10_000, size=(2, 65))
    batch = tokens[:, :-1], tokens[:, 1:]
    params = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), shapes)
    state = jax.eval_shape(optimizer.init, params)
    compiled = (
        jax.jit(step, donate_argnums=(0, 1)).lower(params, state, batch).compile()
    )
    params = smollm.pretrained(dtype)
    carry, times = (params, jax.jit(optimizer.init)(params)), []
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # What compiling and loading have freed.
    for _ in range(6):
        start = time.perf_counter()
        carry = jax.block_until_ready(compiled(*carry, batch))
        times.append(time.perf_counter() - start)
    plan = compiled.memory_analysis()
    planned = plan.argument_size_in_bytes + plan.temp_size_in_bytes
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = planned / 1e9, peak / 1e9, statistics.median(times[1:])
    return [name, dtype, *(f"{x:.2f}" for x in figures)]


def shapes() -> Any:
    return jax.eval_shape(smollm.pretrained)


def in_a_new_process(*call: Any) -> Any:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(*call).result()


def main() -> None:
    print(report.environment())
    model = in_a_new_process(shapes)
    rows = (
        in_a_new_process(measure, name, dtype, model)
        for dtype in ("float32", "bfloat16")
        for name in NAMES
    )
    header = ["optimizer", "weights", "XLA's plan, GB", "peak, GB", "seconds a step"]
    print(report.table(header, rows))


if __name__ == "__main__":
    main()
