"""The contestants. Each factory takes a schedule."""

from functools import partial

import optax

from adanorm_optax import adagrad_norm, auto_adagrad_norm

# Each with the rate at which its sweep starts.
SWEPT = {"AdamW": 1e-2, "Adafactor": 3e-2, "SGD": 1e-1, "adagrad_norm": 3.0}
# A sweep is local. From its usual start, SGD kills the network on raw units, and
# finds every nearby rate as good.
OTHER_STARTS = {("diabetes", "SGD"): 1e-6, ("distilgpt2", "AdamW"): 1e-4}
FACTORIES = {
    "AdamW": optax.adamw,
    "Adafactor": optax.adafactor,
    "SGD": partial(optax.sgd, momentum=0.9),
    "adagrad_norm": adagrad_norm,
    "Prodigy": optax.contrib.prodigy,
    "DoG": optax.contrib.dog,
    "auto": auto_adagrad_norm,
    "auto, momentum": partial(auto_adagrad_norm, momentum=0.9),
}
