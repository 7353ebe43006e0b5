"""A guard against gradients that would ruin a run."""

import functools
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from adanorm_optax._core import checks, xla_hints
from adanorm_optax._core.mapped_axes import scalar_zero, varying_axes
from adanorm_optax._core.placement import placed_like
from adanorm_optax._core.precision import is_inexact, sum_dtype, widen
from adanorm_optax._core.trees import path_name, slots_in_tuple, trainable_leaves


class ZeroNonfiniteState(NamedTuple):
    """The state of `zero_nonfinite`, which `metrics` reads.

    Each vector has an entry for each floating-point leaf, and a last one for the whole
    tree. An update is bad if it had a value that was set to 0.

    Attributes:
        updates: The number of updates so far.
        bad_updates: How many of them were bad.
        last_bad_update: The latest of those, counted from 1. It is 0 before any.
        path_digests: They tell which leaves these are, if a mask hides others.
    """

    updates: jax.Array
    bad_updates: jax.Array
    last_bad_update: jax.Array
    path_digests: jax.Array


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

    def init(params: optax.Params) -> ZeroNonfiniteState:
        digests = np.array([*map(digest, array_names(params)), 0], np.int32)
        zero = scalar_zero(trainable_leaves(params), ())
        zero = _on_any_shard(zero != 0).astype(jnp.int32)
        return ZeroNonfiniteState(
            updates=zero,
            bad_updates=zero + np.zeros_like(digests),
            last_bad_update=zero + np.zeros_like(digests),
            path_digests=zero + digests,
        )

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ZeroNonfiniteState]:
        del extra_args
        checks.check_state_type(state, ZeroNonfiniteState)
        checks.check_gradients(updates, params)
        gradients = jax.tree.map(lambda x: x if is_inexact(x) else None, updates)
        leaves, structure = jax.tree.flatten(gradients)
        slots = slots_in_tuple(gradients, params, len(state.bad_updates) - 1)
        with np.errstate(over="ignore"):  # A limit beyond the dtype's range is none.
            typed_limit = jnp.asarray(limit, sum_dtype(*leaves))
        with jax.numpy_dtype_promotion("standard"):
            leaves, state = _step(leaves, state, typed_limit, tuple(slots))
        guarded = jax.tree.map(
            lambda new, old: old if new is None else new,
            jax.tree.unflatten(structure, leaves),
            updates,
            is_leaf=checks.is_none,
        )
        return guarded, state

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnames="slots")
def _step(
    gradients: list[jax.Array],
    state: ZeroNonfiniteState,
    limit: jax.Array,
    slots: tuple[int, ...],
) -> tuple[list[jax.Array], ZeroNonfiniteState]:
    guarded, flags = [], [jnp.zeros((), bool)] * (len(state.bad_updates) - 1)
    for slot, gradient in zip(slots, gradients, strict=True):
        gradient, flags[slot] = _zero_bad_values(gradient, limit)
        guarded.append(gradient)
    by_leaf = jnp.array(flags, bool)
    is_bad = jnp.append(by_leaf, by_leaf.any())
    number = optax.safe_increment(state.updates)
    counted = optax.safe_increment(state.bad_updates)
    new_state = state._replace(
        updates=number,
        bad_updates=jnp.where(is_bad, counted, state.bad_updates),
        last_bad_update=jnp.where(is_bad, number, state.last_bad_update),
    )
    return guarded, jax.tree.map(placed_like, new_state, state)


@jax.jit  # Traced once for all arrays of a shape.
def _zero_bad_values(x: jax.Array, limit: jax.Array) -> tuple[jax.Array, jax.Array]:
    sizes = jnp.abs(widen(x))
    largest = jnp.asarray(jnp.finfo(sizes.dtype).max, sizes.dtype)
    is_good = sizes <= jnp.minimum(limit.astype(sizes.dtype), largest)  # Not NaN.
    are_all_good = is_good.all()
    zero = xla_hints.zero_after(are_all_good, x.dtype)
    return jnp.where(is_good, x, zero), _on_any_shard(~are_all_good)


def _on_any_shard(flag: jax.Array) -> jax.Array:
    """Under `shard_map`, so that the state is the same on all devices."""
    axes = tuple(sorted(varying_axes(flag), key=str))
    return lax.psum(flag.astype(jnp.int32), axes) > 0


def array_names(params: optax.Params) -> list[str]:
    """Those of the leaves that get an entry in the state."""
    leaves = jax.tree.leaves_with_path(params)
    return [path_name(path) for path, leaf in leaves if is_inexact(leaf)]


def digest(name: str) -> int:
    return zlib.crc32(name.encode()) >> 1
