"""Optax's momentum, weight decay and learning rate, with their input checked."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._adagrad.transform import ScaleByAdaGradNormState
from adanorm_optax._core import checks, decay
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
            if not isinstance(like, ScaleByAdaGradNormState):  # It checks its own.
                checks.check_state_type(part, type(like), f"state[{index}]")
        return inner.update(updates, state, params)

    return optax.GradientTransformation(inner.init, update)


def average(momentum: jax.typing.ArrayLike | None) -> optax.GradientTransformation:
    """A moving average without debiasing, kept in float32 at least."""
    if momentum is None:
        return optax.identity()
    momentum = checks.momentum(momentum)
    inner = optax.ema(momentum, debias=False)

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
    inner = optax.add_decayed_weights(checks.checked_rate("weight_decay", weight_decay))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        decay.check_has_params(params)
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
        updates, _ = optax.masked(
            inner, decay.chosen_leaves(mask, updates, params)
        ).update(updates, optax.MaskedState(state), weights)
        return updates, advanced

    return optax.GradientTransformation(inner.init, update)


def descend(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Multiplies by minus the learning rate."""
    return optax.scale_by_learning_rate(
        checks.checked_rate("learning_rate", learning_rate)
    )
