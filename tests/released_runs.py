"""The runs whose states are in the `format-*` folders of `contract/saved_states`.

Each file holds the weights and the state after `steps` updates on a noisy bowl, the
next update and the next 20 step sizes. So no run here may change. Those named
"no-params" were saved by a loop that did not pass `params`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from support import random_tree

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    round_stochastically,
    step_size,
    zero_nonfinite,
)

# "wide" is too large for whitening's own momentum.
SHAPES = {"bias": (4,), "scale": (), "stack": (2, 4, 6), "wide": (36, 60)}
DECAY = optax.linear_schedule(1.0, 0.0, 600)
MASK = {name: len(shape) > 1 for name, shape in SHAPES.items()}


class Run(NamedTuple):
    optimizer: optax.GradientTransformation
    steps: int = 300
    dtype: str = "float32"
    noise: float = 1.0
    nan_step: int = -1  # The update in which "stack" has a gradient of NaN.


RUNS = {
    "auto": Run(auto_adagrad_norm(DECAY)),
    "auto-unused": Run(auto_adagrad_norm(DECAY), steps=0),
    "auto-early": Run(auto_adagrad_norm(DECAY), steps=4),
    "auto-constant": Run(auto_adagrad_norm()),
    "auto-no-params": Run(auto_adagrad_norm(DECAY)),
    "auto-extras": Run(
        auto_adagrad_norm(DECAY, momentum=0.9, weight_decay=DECAY, mask=MASK)
    ),
    "auto-rounded": Run(
        optax.chain(auto_adagrad_norm(DECAY), round_stochastically()), dtype="bfloat16"
    ),
    "whiten": Run(auto_adagrad_norm(DECAY, whiten=True)),
    "whiten-extras": Run(
        auto_adagrad_norm(momentum=0.9, weight_decay=0.1, whiten=True)
    ),
    "leaf-schedules": Run(
        adagrad_norm(
            DECAY, granularity="leaf", momentum=0.9, weight_decay=DECAY, mask=MASK
        )
    ),
}
LONG_DECAY = optax.warmup_cosine_decay_schedule(0.0, 1.0, 500, 10_000)
LATE_RUNS = {
    "auto": Run(auto_adagrad_norm(LONG_DECAY, initial_step=0.03)),
    "auto-constant": Run(auto_adagrad_norm()),
    "auto-no-params": Run(auto_adagrad_norm(LONG_DECAY)),
    "auto-noiseless": Run(auto_adagrad_norm(LONG_DECAY), noise=0.0),
    "whiten-extras": Run(
        auto_adagrad_norm(LONG_DECAY, momentum=0.9, weight_decay=0.1, whiten=True)
    ),
}
GUARDED = optax.chain(zero_nonfinite(), auto_adagrad_norm(LONG_DECAY, momentum=0.9))
LAST_RUNS = {
    **{
        name: Run(adagrad_norm(LONG_DECAY, granularity=name))
        for name in ("global", "leaf", "row", "coordinate")
    },
    "auto": Run(auto_adagrad_norm(LONG_DECAY)),
    "auto-momentum": Run(auto_adagrad_norm(LONG_DECAY, momentum=0.9)),
    "whiten": Run(auto_adagrad_norm(LONG_DECAY, whiten=True)),
    "whiten-momentum": Run(auto_adagrad_norm(LONG_DECAY, momentum=0.9, whiten=True)),
    "bfloat16": Run(
        optax.chain(auto_adagrad_norm(LONG_DECAY), round_stochastically()),
        dtype="bfloat16",
    ),
    "guarded": Run(GUARDED, nan_step=150),
}
RUNS_BY_FOLDER = {
    "format-2": RUNS,
    "format-3": {
        **RUNS,
        "auto-injected": Run(optax.inject_hyperparams(auto_adagrad_norm)(DECAY)),
        # Its rate is below its peak.
        "auto-stairs": Run(auto_adagrad_norm(lambda t: jnp.where(t < 200, 1.0, 0.5))),
        # Its damping is far below the floor.
        "auto-at-rest": Run(auto_adagrad_norm(), steps=1000, noise=0.0),
    },
    "format-3-late": {n: run._replace(steps=5000) for n, run in LATE_RUNS.items()},
    **{
        f"format-3-after-{steps}": {
            name: run._replace(steps=steps) for name, run in LAST_RUNS.items()
        }
        for steps in (200, 5000)
    },
    "format-4": {
        name: LAST_RUNS[name]._replace(steps=5000)
        for name in ("leaf", "row", "whiten", "bfloat16", "guarded")
    },
    "format-5": {
        **{
            name: LAST_RUNS[name]._replace(steps=5000)
            for name in ("whiten", "bfloat16", "guarded")
        },
        "auto-early": RUNS["auto-early"],
        "auto-capped": Run(
            optax.inject_hyperparams(auto_adagrad_norm)(DECAY, max_step_size=1e-3)
        ),
    },
}


def start(dtype):
    return optax.tree.scale(0.25, random_tree(0, dtype, SHAPES))


def descend(run, params, state, first, count):
    """The weights and state after `count` steps, and each step's size and updates."""
    target, rng = random_tree(1, shapes=SHAPES), np.random.default_rng(first)
    noise = {
        name: jnp.float32(run.noise * rng.normal(size=(count, *shape)))
        for name, shape in SHAPES.items()
    }

    is_bad = np.arange(first, first + count) == run.nan_step
    noise["stack"] = jnp.where(is_bad[:, None, None, None], jnp.nan, noise["stack"])

    def body(carry, noise):
        params, state = carry
        gradients = jax.tree.map(
            lambda p, t, n: (p - t / 4 + n).astype(p.dtype), params, target, noise
        )
        updates, state = run.optimizer.update(gradients, state, params)
        carry = optax.apply_updates(params, updates), state
        return carry, (step_size(state, 1.0), updates)

    return jax.lax.scan(body, (params, state), noise)


def nnx_pair():
    """Eleven equal layers, so that the names "10" and "2" sort unlike the numbers."""
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(*(nnx.Linear(3, 3, rngs=rngs) for _ in range(11)))
    return model, nnx.Optimizer(model, GUARDED, wrt=nnx.Param)


def descend_with_nnx(model, optimizer, first, count):
    """Each step's size. Layer n's gradients are n + 1 times as large as layer 0's."""

    @nnx.jit
    def step(model, optimizer, number):
        def gradient(path, w):
            key = jax.random.fold_in(jax.random.key(path[1].key), number)
            return (path[1].key + 1) * (w - 0.5 + jax.random.normal(key, w.shape))

        params = nnx.state(model, nnx.Param)
        optimizer.update(model, jax.tree.map_with_path(gradient, params))
        return step_size(optimizer.opt_state, 1.0)

    return np.array([step(model, optimizer, n) for n in range(first, first + count)])
