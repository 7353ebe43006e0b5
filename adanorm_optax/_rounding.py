"""Stochastic rounding for 16-bit weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from adanorm_optax._core import checks
from adanorm_optax._core.positions import GOLDEN_STRIDE, golden_sequence
from adanorm_optax._core.precision import is_inexact

# The multipliers of Appleby's MurmurHash3.
_FIRST, _SECOND = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)
# A raw key shows its generator by its shape alone.
_GENERATORS = {(2,): "threefry2x32", (4,): "rbg"}


class RoundStochasticallyState(NamedTuple):
    """A checkpoint format. It holds no PRNG key, which Flax could not save."""

    seed: jax.Array
    draws: jax.Array  # The number of updates so far. It wraps, and never sticks.


def round_stochastically(
    key: int | jax.Array = 0,
) -> optax.GradientTransformationExtraArgs:
    """Keeps the small updates that 16-bit weights would lose, on average.

    Put it last in any chain. It changes each update to a bfloat16 or float16
    weight so that `optax.apply_updates` lands on one of the two values next to
    weight + update, each with the probability that makes the mean exact. Other
    leaves pass unchanged, as does a 16-bit update that is larger than its weight.

    Args:
        key: An integer seed or a PRNG key. Give every host the same one.

    Example:
        >>> optimizer = optax.chain(optax.sgd(1e-3), round_stochastically())
        >>> params = jnp.ones(100_000, jnp.bfloat16)
        >>> updates, _ = optimizer.update(params, optimizer.init(params), params)
        >>> params = optax.apply_updates(params, updates).astype(jnp.float32)
        >>> jnp.unique(params).tolist(), round(params.mean().item(), 4)
        ([0.99609375, 1.0], 0.999)
    """
    _check_key(key)

    def init(params: optax.Params) -> RoundStochasticallyState:
        del params
        seed = jax.random.bits(_as_typed_key(key), dtype=jnp.uint32)
        return RoundStochasticallyState(seed, jnp.zeros_like(seed))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, RoundStochasticallyState]:
        del extra_args
        if params is None:
            raise ValueError(
                "`round_stochastically` needs `params`, but `update` got none. "
                "Call `update(gradients, state, params)`."
            )
        checks.check_state_type(state, RoundStochasticallyState)
        checks.check_gradients(updates, params)
        seed, draws = map(jnp.asarray, state)
        structure: Any
        leaves, structure = jax.tree.flatten(updates, is_leaf=checks.is_none)
        numbers = jnp.arange(len(leaves), dtype=jnp.uint32)
        salts = _hash(_hash(seed + draws * GOLDEN_STRIDE) + numbers * GOLDEN_STRIDE)
        rounded = [
            _round(u, p, salts[index]) if is_inexact(u) and _is_narrow(p) else u
            for index, (u, p) in enumerate(
                zip(leaves, structure.flatten_up_to(params), strict=True)
            )
        ]
        return structure.unflatten(rounded), RoundStochasticallyState(seed, draws + 1)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.custom_jvp
@jax.jit
def _round(update: jax.Array, param: jax.Array, salt: jax.Array) -> jax.Array:
    kind = jnp.finfo(param.dtype)
    is_as_narrow = update.dtype == param.dtype
    weight, change = param.astype(jnp.float32), update.astype(jnp.float32)
    exact = weight + change
    offset = jnp.zeros((), jnp.float32)
    if param.dtype == jnp.float16:
        # Its subnormals are spaced as its smallest normal values are.
        least = float(kind.smallest_normal)
        offset = jnp.where(jnp.abs(exact) < least, jnp.copysign(least, exact), 0)
    # Random bits carry into the part that is kept with just the right probability.
    dropped = jnp.finfo(jnp.float32).nmant - kind.nmant
    bits = lax.bitcast_convert_type(exact + offset, jnp.uint32)
    # The salt makes each draw uniform, so one round to part the positions will do.
    bits += _stir(golden_sequence(param.shape, start=salt)) >> (32 - dropped)
    chosen = lax.bitcast_convert_type(bits >> dropped << dropped, jnp.float32) - offset

    is_safe = jnp.abs(exact) <= float(kind.max)  # False for NaN.
    if is_as_narrow:  # A larger update is too coarse to tell the neighbours apart.
        is_safe &= jnp.abs(change) <= jnp.abs(weight)
    wider = update.dtype if is_as_narrow or update.itemsize > 2 else jnp.float32
    return jnp.where(is_safe, chosen - weight, change).astype(wider)


@_round.defjvp
def _round_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The derivative of the mean, which is the update itself."""
    rounded = _round(*primals)
    return rounded, tangents[0].astype(rounded.dtype)


def _stir(x: jax.Array) -> jax.Array:
    return (x ^ x >> 16) * _FIRST


def _hash(x: jax.Array) -> jax.Array:
    x = _stir(x)
    return (x ^ x >> 13) * _SECOND


def _is_narrow(param: Any) -> bool:
    return is_inexact(param) and jnp.result_type(param).itemsize == 2


def _is_seed(key: Any) -> bool:
    is_integer = checks.is_numeric(key) and jnp.issubdtype(
        jnp.result_type(key), jnp.integer
    )
    return is_integer and jnp.ndim(key) == 0


def _as_typed_key(key: Any) -> jax.Array:
    if _is_seed(key):
        return jax.random.key(key)
    if checks.is_key(key):
        return jax.random.clone(key)  # Every `init` is meant to draw the same seed.
    return jax.random.wrap_key_data(key, impl=_GENERATORS[key.shape])


def _check_key(key: Any) -> None:
    is_array = isinstance(key, jax.Array | np.ndarray)
    if checks.is_key(key):
        is_valid = key.shape == ()
    else:
        is_raw_key = is_array and key.dtype == jnp.uint32 and key.shape in _GENERATORS
        is_valid = is_raw_key or _is_seed(key)
    if not is_valid:
        raise ValueError(
            f"`key` is {key!r}, which is neither an integer nor one PRNG key. "
            "Pass a seed such as 0, or `jax.random.key(0)`."
        )
