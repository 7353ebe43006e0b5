"""The collectives in a compiled training step, on four simulated devices.

The model is tanh layers of 32 by 32, whose weights and batch are both `P("x")` on an
automatic mesh. Nothing is run.
"""

import collections
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax import auto_adagrad_norm
from benchmarks import report

OPTIMIZERS = {
    "AdamW": optax.adamw(1e-3),
    "auto": auto_adagrad_norm(),
    "whiten": auto_adagrad_norm(whiten=True),
}
COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)"
    r"(?:-start)?\("
)


def collectives(
    function: Callable, *arguments: Any, **options: Any
) -> list[tuple[str, list[tuple[int, ...]]]]:
    """Each collective of the compiled program, with the shapes that it carries."""
    text = jax.jit(function, **options).lower(*arguments).compile().as_text()
    return [
        (name, [tuple(map(int, re.findall(r"\d+", s))) for s in shapes])
        for result, name in COLLECTIVE.findall(text)
        for shapes in [re.findall(r"\[(.*?)\]", result)]
    ]


def count(optimizer: Any, layers: int, replicated: bool = False) -> collections.Counter:
    """With `replicated`, the state is placed as Linen's `get_partition_spec` does."""

    def loss(weights: Any, x: jax.Array) -> jax.Array:
        for layer in weights:
            x = jnp.tanh(x @ layer)
        return jnp.mean(x**2)

    def step(params: Any, state: Any, batch: jax.Array) -> Any:
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params)
        return optax.apply_updates(params, updates), state

    mesh = jax.sharding.Mesh(jax.devices()[:4], ("x",))
    split, whole = (jax.NamedSharding(mesh, spec) for spec in (jax.P("x"), jax.P()))
    batch = jax.device_put(jnp.ones((32, 32)), split)
    params, places = [batch] * layers, None
    state = optimizer.init(params)
    if replicated:
        places = jax.tree.map(lambda x: split if x.shape == (32, 32) else whole, state)
        state = jax.device_put(state, places)
    found = collectives(step, params, state, batch, out_shardings=(split, places))
    return collections.Counter(name for name, _ in found)


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 4)
    cases = [(2, False), (4, False), (8, False), (2, True), (4, True)]
    header = [f"{n} layers{', replicated state' * r}" for n, r in cases]

    def cell(counts: collections.Counter) -> str:
        reduces = counts["all-reduce"]
        return f"{reduces} + {counts.total() - reduces}"

    rows = (
        [name, *(cell(count(optimizer, *case)) for case in cases)]
        for name, optimizer in OPTIMIZERS.items()
    )
    print(report.environment())
    print(report.table(["all-reduces + others", *header], rows))


if __name__ == "__main__":
    main()
