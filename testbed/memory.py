"""Memory of a whole jitted, donated training step, as a multiple of the weights.

It counts the weights, the optimizer's state and XLA's temporaries, which hold the
activations and whatever part of the gradient exists at once. Nothing is run.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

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


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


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
