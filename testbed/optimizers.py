"""The optimizers of all benchmarks, by name.

A name is a base, and then any options and wrappers, as in "whiten, initial_step,
rounded". Any other number is given as in "adagrad_norm, b0=10".
"""

import argparse
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import optax

import adanorm_optax
from adanorm_optax import adagrad_norm, auto_adagrad_norm

Optimizer = optax.GradientTransformation
SHORT_RUN_STEP = 0.03  # The `initial_step` that the docs advise for a very short run.


class Base(NamedTuple):
    alias: Callable[..., Optimizer]
    usual_rate: float  # A sweep starts here.
    is_swept: bool = True
    is_ours: bool = False


def _schedule_free(schedule: optax.Schedule, **options: Any) -> Optimizer:
    return optax.contrib.schedule_free_adamw(schedule(0), **options)


def _by_granularity(granularity: str, usual_rate: float) -> Base:
    alias = partial(adagrad_norm, granularity=granularity)
    return Base(alias, usual_rate, is_ours=True)


def _auto(whiten: bool) -> Base:
    alias = partial(auto_adagrad_norm, whiten=whiten)
    return Base(alias, usual_rate=1.0, is_swept=False, is_ours=True)


BASES = {
    "SGD": Base(optax.sgd, 0.1),
    "Adam": Base(optax.adam, 0.01),
    "AdamW": Base(optax.adamw, 0.01),
    "Adafactor": Base(optax.adafactor, 0.03),
    "Muon": Base(optax.contrib.muon, 0.01),
    "Schedule-Free": Base(_schedule_free, 0.01),
    "Prodigy": Base(optax.contrib.prodigy, 1.0, is_swept=False),
    "adagrad_norm": _by_granularity("global", 3.0),
    "global": _by_granularity("global", 3.0),
    "leaf": _by_granularity("leaf", 1.0),
    "row": _by_granularity("row", 0.3),
    "coordinate": _by_granularity("coordinate", 0.1),
    "auto": _auto(whiten=False),
    "whiten": _auto(whiten=True),
}
OPTIONS = {"initial_step": SHORT_RUN_STEP, "momentum": 0.9}


class Averaged(NamedTuple):
    inner: optax.OptState
    average: optax.Params


def _averaged(inner: Optimizer, decay: float = 0.999) -> Optimizer:
    """It keeps a moving average of the weights, as diffusion models do."""

    def init(params: Any) -> Averaged:
        return Averaged(inner=inner.init(params), average=optax.tree.scale(1.0, params))

    def update(gradients: Any, state: Averaged, params: Any) -> Any:
        updates, inner_state = inner.update(gradients, state.inner, params)
        params = optax.apply_updates(params, updates)
        average = optax.incremental_update(params, state.average, 1 - decay)
        return updates, Averaged(inner=inner_state, average=average)

    return optax.GradientTransformation(init, update)


WRAPPERS: dict[str, Callable[[Optimizer], Optimizer]] = {
    "rounded": lambda inner: optax.chain(inner, adanorm_optax.round_stochastically()),
    "guarded": lambda inner: optax.chain(adanorm_optax.zero_nonfinite(), inner),
    "clipped": lambda inner: optax.chain(optax.clip_by_global_norm(1), inner),
    "if finite": lambda inner: optax.apply_if_finite(inner, 5),
    "averaged": _averaged,
}
_OUR_WRAPPERS = {"rounded", "guarded"}


class Choice(NamedTuple):
    """What a name stands for."""

    base: Base
    options: dict[str, float]
    wrappers: list[str]

    @property
    def runs_our_code(self) -> bool:
        return self.base.is_ours or not _OUR_WRAPPERS.isdisjoint(self.wrappers)


def parse(name: str) -> Choice:
    """The base may be in any case, and "auto-momentum" is "auto, momentum"."""
    first, *words = re.split(r", *|-(?=[a-z])", name)
    base = {key.lower(): base for key, base in BASES.items()}.get(first.lower())
    numbers = re.findall(r"(\w+)=(\d+\.?\d*(?:e[+-]?\d+)?)(?:,|$)", name)
    options = {word: OPTIONS[word] for word in words if word in OPTIONS}
    options |= {key: float(number) for key, number in numbers}
    wrappers = [word for word in words if word in WRAPPERS]
    if base is None or len(options) + len(wrappers) != len(words):
        raise argparse.ArgumentTypeError(
            f"{name!r} names no optimizer. Pass one of {', '.join(BASES)}, and after "
            f"commas any of: {', '.join([*OPTIONS, *WRAPPERS])}."
        )
    return Choice(base=base, options=options, wrappers=wrappers)


def checked_name(name: str) -> str:
    """For the `type` of a command's argument."""
    parse(name)
    return name


def build(
    name: str, learning_rate: optax.ScalarOrSchedule | None = None, **options: Any
) -> Optimizer:
    choice = parse(name)
    rate = choice.base.usual_rate if learning_rate is None else learning_rate
    optimizer = choice.base.alias(rate, **options | choice.options)
    for wrapper in choice.wrappers:
        optimizer = WRAPPERS[wrapper](optimizer)
    return optimizer
