"""Which leaves get weight decay."""

from typing import Any

import jax

from adanorm_optax._core import checks


def check_has_params(params: Any) -> None:
    if params is None:
        raise ValueError(
            "`weight_decay` needs `params`, but `update` got none. "
            "Call `update(gradients, state, params)`."
        )


def chosen_leaves(mask: Any, updates: Any, params: Any) -> Any:
    """Whether to decay each leaf that has a gradient, as a tree like `updates`."""
    if mask is None:
        return jax.tree.map(lambda _: True, updates)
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
