"""A guard against gradients that would ruin a run."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from adanorm_optax._core import checks, names, xla_hints
from adanorm_optax._core.mapped_axes import axes_that_split, scalar_zero
from adanorm_optax._core.placement import placed_like
from adanorm_optax._core.precision import is_inexact, sum_dtype, widen


class Faults(NamedTuple):
    """An update is bad if it had a value that was set to 0."""

    bad_updates: jax.Array
    last_bad_update: jax.Array  # Counted from 1. It is 0 before any.


class GuardState(NamedTuple):
    """The state of `zero_nonfinite`, which `metrics` reads."""

    updates: jax.Array  # How many there have been.
    anywhere: Faults
    faults: dict[str, Faults]  # Those of each array, by its name.


def zero_nonfinite(
    limit: jax.typing.ArrayLike = 1e12,
) -> optax.GradientTransformationExtraArgs:
    """Sets to 0 each value of a gradient that is NaN, infinite or beyond a limit.

    Put it first in any chain. No array waits for another, so it takes hardly any
    memory. It never gives up and never raises: watch its counts with `metrics`.

    Put it before `optax.MultiSteps` too. That keeps a NaN in its own mean for good, so
    a guard inside it would see that value as bad in every later update.

    Args:
        limit: The largest absolute value that passes. Squares of values above 1e19
            overflow in float32, and sums of smaller ones can.

    Example:
        >>> guard, gradient = zero_nonfinite(), jnp.array([2.0, jnp.nan, -1e20])
        >>> guard.update(gradient, guard.init(gradient))[0].tolist()
        [2.0, 0.0, 0.0]
    """
    limit = checks.positive_scalar("limit", limit, may_be_infinite=True)

    def init(params: optax.Params) -> GuardState:
        arrays = names.trainable(_differentiated(params))
        zero = scalar_zero(list(arrays.values()), ())
        zero = _on_any_shard(zero != 0).astype(jnp.int32)

        def no_faults() -> Faults:
            # Each count gets a buffer of its own, so that all can be donated.
            return Faults(bad_updates=zero.copy(), last_bad_update=zero.copy())

        return GuardState(
            updates=zero,
            anywhere=no_faults(),
            faults=names.keyed_or_zero({name: no_faults() for name in arrays}, zero),
        )

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, GuardState]:
        del extra_args
        checks.check_state_type(state, GuardState)
        # Any shape will do: a later link may take a gradient for each example.
        checks.check_arrays(updates)
        gradients = {n: x for n, x in names.by_name(updates).items() if is_inexact(x)}
        _check_names(state, gradients, _differentiated(params))
        with np.errstate(over="ignore"):  # A limit beyond the dtype's range is none.
            typed_limit = jnp.asarray(limit, sum_dtype(*gradients.values()))
        with jax.numpy_dtype_promotion("standard"):
            guarded, state = _step(gradients, state, typed_limit)
        return names.replaced(updates, guarded), state

    return optax.GradientTransformationExtraArgs(init, update)


def _differentiated(params: Any) -> Any:
    """The part of the parameters that has gradients."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def _check_names(state: GuardState, gradients: Collection[str], params: Any) -> None:
    """An integer leaf has no counts, though its gradient may be zeros of a float."""
    trained = names.entries(state.faults) if params is None else names.trainable(params)
    counted = [name for name in gradients if name in trained]
    checks.check_names(
        state.faults, counted or gradients, params, "state", checks.ANOTHER_MODEL
    )


@jax.jit
def _step(
    gradients: dict[str, jax.Array], state: GuardState, limit: jax.Array
) -> tuple[dict[str, jax.Array], GuardState]:
    number = optax.safe_increment(state.updates)
    guarded, faults, flags = {}, dict(names.entries(state.faults)), []
    for name, gradient in gradients.items():
        guarded[name], is_bad = _zero_bad_values(gradient, limit)
        if name in faults:
            faults[name] = _counted(faults[name], is_bad, number)
        flags.append(is_bad)
    new_state = GuardState(
        updates=number,
        anywhere=_counted(state.anywhere, jnp.array(flags, bool).any(), number),
        faults=faults or state.faults,
    )
    return guarded, jax.tree.map(placed_like, new_state, state)


def _counted(faults: Faults, is_bad: jax.Array, number: jax.Array) -> Faults:
    if_bad = Faults(
        bad_updates=optax.safe_increment(faults.bad_updates), last_bad_update=number
    )
    return optax.tree.where(is_bad, if_bad, faults)


@jax.jit  # Traced once for all arrays of a shape.
def _zero_bad_values(x: jax.Array, limit: jax.Array) -> tuple[jax.Array, jax.Array]:
    sizes = jnp.abs(widen(x))
    largest = jnp.asarray(jnp.finfo(sizes.dtype).max, sizes.dtype)
    is_good = sizes <= jnp.minimum(limit.astype(sizes.dtype), largest)  # Not NaN.
    are_all_good = is_good.all()
    zero = xla_hints.zero_after(are_all_good, x.dtype)
    return jnp.where(is_good, x, zero), _on_any_shard(~are_all_good)


def _on_any_shard(flag: jax.Array) -> jax.Array:
    """Under `shard_map` and `pmap`, so that the state is the same on all devices."""
    axes = axes_that_split(flag, jax.sharding.get_abstract_mesh().manual_axes)
    return lax.psum(flag.astype(jnp.int32), axes) > 0
