"""The contestants. Each factory takes a schedule and the task."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax.contrib import MuonDimensionNumbers

from adanorm_optax import adagrad_norm, auto_adagrad_norm, round_stochastically
from benchmarks.training.tasks import Task

Factory = Callable[[optax.Schedule, Task], optax.GradientTransformation]


def factory(alias: Callable, **options: Any) -> Factory:
    """Passes the task's weight decay on, if it has one."""

    def make(schedule: optax.Schedule, task: Task) -> optax.GradientTransformation:
        if task.weight_decay is None:
            return alias(schedule, **options)
        return alias(schedule, **options, weight_decay=task.weight_decay)

    return make


def hidden_matrices(params: Any, outputs: int | None) -> Any:
    """Every kernel but the last layer's. Embeddings and vectors go to Adam."""

    def axes(path: jax.tree_util.KeyPath, p: jax.Array) -> Any:
        *_, layer, name = ["", *(getattr(key, "key", "") for key in path)]
        if name != "kernel" or p.shape[-1] == outputs:
            return None
        if layer in ("query", "key", "value"):
            return MuonDimensionNumbers(0, (1, 2))
        if layer.startswith("Dense"):  # An axis before these two holds the layers.
            return MuonDimensionNumbers(p.ndim - 2, p.ndim - 1)
        return MuonDimensionNumbers(tuple(range(p.ndim - 1)), p.ndim - 1)

    return jax.tree.map_with_path(axes, params)


def muon(schedule: optax.Schedule, task: Task) -> optax.GradientTransformation:
    """With steps of AdamW's size, so that one rate serves both of its parts."""
    params = jax.eval_shape(task.init, jax.random.key(0))
    weight_decay = 0.0 if task.weight_decay is None else task.weight_decay
    return optax.contrib.muon(
        schedule,
        weight_decay=weight_decay,
        adam_weight_decay=weight_decay,
        muon_weight_dimension_numbers=hidden_matrices(params, task.outputs),
        consistent_rms=0.2,
    )


def schedule_free(schedule: optax.Schedule, **options: Any) -> Any:
    return optax.contrib.schedule_free_adamw(schedule(0), **options)


class Averaged(NamedTuple):
    inner: optax.OptState
    average: optax.Params


def averaged(make: Factory, decay: float = 0.999) -> Factory:
    """As for diffusion: 200 steps of warm-up, and a moving average of the weights."""

    def wrapped(schedule: optax.Schedule, task: Task) -> optax.GradientTransformation:
        inner = make(lambda t: schedule(t) * jnp.minimum((t + 1) / 200, 1), task)

        def init(params: Any) -> Averaged:
            return Averaged(inner.init(params), optax.tree.scale(1.0, params))

        def update(gradients: Any, state: Averaged, params: Any) -> Any:
            updates, inner_state = inner.update(gradients, state.inner, params)
            params = optax.apply_updates(params, updates)
            average = optax.incremental_update(params, state.average, 1 - decay)
            return updates, Averaged(inner_state, average)

        return optax.GradientTransformation(init, update)

    return wrapped


# Each with the rate at which its sweep starts.
SWEPT = {
    "AdamW": 1e-2,
    "Muon": 1e-2,
    "Schedule-Free": 1e-2,
    "Adafactor": 3e-2,
    "SGD": 1e-1,
    "adagrad_norm": 3.0,
}
# A sweep is local. From its usual start, SGD kills the network on raw units, and
# finds every nearby rate as good. The other starts save time.
OTHER_STARTS = {
    ("diabetes", "SGD"): 1e-6,
    ("distilgpt2", "AdamW"): 3e-4,
    ("distilgpt2_long", "AdamW"): 1e-4,
    ("smollm2", "AdamW"): 1e-4,
    ("encoder", "AdamW"): 3e-4,
    ("vision", "AdamW"): 1e-2,
    ("width2048", "AdamW"): 3e-3,
    ("transformer128", "AdamW"): 3e-3,
    ("transformer256", "AdamW"): 3e-3,
    ("transformer256", "Muon"): 3e-3,
}
FROM_SCRATCH = 0.03  # The `initial_step` that the docs advise.
auto = partial(factory, auto_adagrad_norm)
FACTORIES = {
    "AdamW": factory(optax.adamw),
    "Muon": muon,
    "Schedule-Free": factory(schedule_free),
    "Adafactor": factory(optax.adafactor),
    "SGD": factory(optax.sgd, momentum=0.9),
    "adagrad_norm": factory(adagrad_norm),
    "Prodigy": factory(optax.contrib.prodigy),
    "DoG": factory(optax.contrib.dog),
    "auto": auto(),
    "auto, momentum": auto(momentum=0.9),
    "auto, initial_step": auto(initial_step=FROM_SCRATCH),
    "whiten": auto(whiten=True),
    "whiten, initial_step": auto(whiten=True, initial_step=FROM_SCRATCH),
    "auto, rounded": lambda *arguments: optax.chain(
        auto()(*arguments), round_stochastically()
    ),
}
