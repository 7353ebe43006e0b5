"""What a task is: a model, a loss, data and a budget of steps."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn

Data = tuple[np.ndarray, np.ndarray]
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def warm_up_and_decay(count: jax.Array, steps: int) -> jax.Array:
    """Rises to 1 over a tenth of the steps, then falls linearly towards 0."""
    rising, falling = (count + 1) / (0.1 * steps), (steps - count) / (0.9 * steps)
    return jnp.minimum(rising, falling)


class Task(NamedTuple):
    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, Data], jax.Array]
    training: Data
    validation: Data
    steps: int
    batch_size: int | None  # None takes all the data in every step.
    outputs: int | None = None  # The last layer's width, by which Muon knows it.
    weight_decay: float | None = None
    schedule: Callable[[jax.Array, int], jax.Array] = warm_up_and_decay
    probe: Callable[[Any, Data], jax.Array] | None = None  # What the loss would hide.
    repeats: int = 1  # How many steps in a row each batch serves.
    is_one_pass: bool = False  # Whether no example is drawn twice.


def supervised(
    model: nn.Module, error: Callable, data: tuple[Data, Data], *budget: Any
) -> Task:
    example = data[0][0][:1]
    output, _ = jax.eval_shape(model.init_with_output, jax.random.key(0), example)
    return Task(
        jax.jit(lambda key: model.init(key, example)),
        lambda params, batch: error(model.apply(params, batch[0]), batch[1]).mean(),
        *data,
        *budget,
        outputs=output.shape[-1],
    )


def with_new_head(
    body: ModuleType, data: tuple[Data, Data], *budget: int, cut: Callable = lambda x: x
) -> Task:
    """A classifier on the features of a pretrained model, all of which is trained."""
    body.check()
    head = nn.Dense(int(max(labels.max() for _, labels in data)) + 1)

    def init(key: jax.Array) -> Any:
        return cut(body.pretrained()), head.init(key, jnp.zeros(body.WIDTH))

    def loss(params: Any, batch: Data) -> jax.Array:
        logits = head.apply(params[1], body.features(params[0], batch[0]))
        return cross_entropy(logits, batch[1]).mean()

    training, validation = data
    validation = tuple(x[:1000] for x in validation)
    return Task(init, loss, training, validation, *budget, outputs=head.features)
