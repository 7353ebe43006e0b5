"""Optax's momentum, weight decay and learning rate, with their input checked."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._core import checks
from adanorm_optax._core.precision import (
    wide_zeros,
    widen,
)


def chain(*links: optax.GradientTransformation) -> optax.GradientTransformation:
    """`optax.chain`, which also rejects the state of another chain."""
    inner = optax.chain(*links)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        expected = jax.eval_shape(inner.init, None)
        if type(state) is not tuple or len(state) != len(expected):
            raise ValueError(
                f"`state` is not a tuple of {len(expected)} states: it belongs to "
                f"another optimizer. {checks.STATE_REMEDY}"
            )
        for index, (part, like) in enumerate(zip(state, expected, strict=True)):
            checks.check_state_type(part, type(like), f"state[{index}]")
        return inner.update(updates, state, params)

    return optax.GradientTransformation(inner.init, update)


def average(momentum: jax.typing.ArrayLike | None) -> optax.GradientTransformation:
    """A moving average without debiasing, kept in float32 at least."""
    if momentum is None:
        return optax.identity()
    decay = checks.non_negative_scalar("momentum", momentum, below=1)
    inner = optax.ema(decay, debias=False)

    def init(params: Any) -> Any:
        return inner.init(wide_zeros(params))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        checks.check_match(updates, state.ema, "state.ema", checks.STATE_REMEDY)
        return inner.update(updates, state, params)

    return optax.GradientTransformation(init, update)


def decay_weights(
    weight_decay: optax.ScalarOrSchedule | None, mask: Any
) -> optax.GradientTransformation:
    """Decoupled weight decay. Its state does not depend on the mask."""
    if weight_decay is None:
        return optax.identity()
    inner = optax.add_decayed_weights(checked_rate("weight_decay", weight_decay))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        check_decay_has_params(params)
        weights = jax.tree.map(
            lambda g, p: None if g is None else widen(jnp.asarray(p)),
            updates,
            params,
            is_leaf=checks.is_none,
        )
        # Optax 0.2.6 never advances this count.
        advanced = jax.tree.map(optax.safe_increment, state)
        if mask is None:
            return inner.update(updates, state, weights)[0], advanced
        updates, _ = optax.masked(inner, decay_mask(mask, updates, params)).update(
            updates, optax.MaskedState(state), weights
        )
        return updates, advanced

    return optax.GradientTransformation(inner.init, update)


def descend(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Multiplies by minus the learning rate."""
    return optax.scale_by_learning_rate(checked_rate("learning_rate", learning_rate))


def checked_rate(name: str, rate: optax.ScalarOrSchedule) -> Any:
    """A checked scalar, or a schedule that checks what it returns."""
    if callable(rate):
        return lambda count: checks.non_negative_scalar(name, rate(count))
    return checks.non_negative_scalar(name, rate)


def as_schedule(name: str, rate: optax.ScalarOrSchedule) -> optax.Schedule:
    """A checked schedule, which is constant if `rate` is a scalar."""
    checked = checked_rate(name, rate)
    return checked if callable(checked) else optax.constant_schedule(checked)


def decay_by_leaf(weight_decay: optax.ScalarOrSchedule | None, mask: Any) -> Callable:
    """From the count, updates and params to the decay of each leaf that has one."""
    if weight_decay is None:
        return lambda *_: {}
    schedule = as_schedule("weight_decay", weight_decay)

    def decays(count: jax.Array, updates: Any, params: Any) -> dict[Any, jax.Array]:
        check_decay_has_params(params)
        chosen = updates if mask is None else decay_mask(mask, updates, params)
        decay, named = schedule(count), jax.tree.leaves_with_path(chosen)
        return {path: decay for path, on in named if on is not False}

    return decays


def check_decay_has_params(params: Any) -> None:
    if params is None:
        raise ValueError(
            "`weight_decay` needs `params`, but `update` got none. "
            "Call `update(gradients, state, params)`."
        )


def decay_mask(mask: Any, updates: Any, params: Any) -> Any:
    """Whether to decay each leaf that has a gradient, as a tree like `updates`."""
    # `inject_hyperparams` calls a mask function on the step count, as a schedule.
    # The one boolean that results would decay every leaf, or none, in silence.
    if isinstance(mask, bool | jax.Array) and not isinstance(updates, jax.Array):
        raise ValueError(
            "`mask` is a single value, but `params` is a tree. Pass a tree of "
            "booleans. To pass a function through `optax.inject_hyperparams`, add "
            "`static_args='mask'`."
        )
    # An Equinox module is callable, even when it is a tree of booleans.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        # The function sees every array, the integer ones too.
        mask = mask(jax.tree.map(lambda p: p if checks.is_numeric(p) else None, params))

    def spread(decays: Any, part: Any) -> Any:
        return jax.tree.map(lambda _: bool(decays), part)

    try:
        return jax.tree.map(spread, mask, updates)
    except ValueError as error:
        raise ValueError(
            f"`mask` could not be applied to `params`: {error}\nPass a tree of "
            "booleans with their structure, or a function that returns one."
        ) from error
