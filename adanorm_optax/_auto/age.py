"""A run's time, and all that changes as it grows old.

The time is not the count of updates. It stands still while the optimizer is idle, and
it goes back when the gradients show that the model has somewhere new to go. But change
that goes on for ever must not keep a run young, or its weights would grow without end.
So each renewal raises a least time, below which only the moments can go.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import blend
from adanorm_optax._auto.state import RuleState

YOUTH = 1000  # The age is the time over this, and at least 1.
NOISY_MOMENT_SHARE = 0.001  # Noise needs a long average.
COHERENT_MOMENT_SHARE = 0.1  # Gradients without noise shrink fast, and need none.
RENEWAL_POWER = 3  # So that the noise in the cosines takes back hardly any time.
RENEWAL_PRICE = 32.0  # The least time rises by this for each squared surprise.


class Aged(NamedTuple):
    rising_share: jax.Array  # In a moment, of a square that is above it.
    falling_share: jax.Array  # Of one that is below.
    stale_share: jax.Array  # The same, if the whole array's are far below.
    slack: jax.Array  # The factor by which the limit on a mean square has opened.
    evidence_weight: jax.Array  # The factor on the estimate of the distance.
    least_pace: jax.Array  # The factor by which large weights may be slowed.


def aged(rule: RuleState, shrinkage: jax.Array) -> Aged:
    """A young run's rule would let the weights of an old one grow without end."""
    age = age_at(lasting_time(rule))
    share = blend(NOISY_MOMENT_SHARE, COHERENT_MOMENT_SHARE, rule.coherence)

    # As in AdaGrad, gradients that vanish must get steps that vanish. But moments that
    # outlast the squares of decaying weights would let the decay outweigh the gradient.
    def falling_share(age: jax.Array) -> jax.Array:
        return unbiased(jnp.clip(2 * shrinkage, share / age**2, share), rule.time)

    return Aged(
        # A row that is first used late starts from 0, so moments always rise quickly.
        rising_share=unbiased(share, rule.time),
        falling_share=falling_share(age),
        # However many bursts of bad data a run has seen, it must forget the next.
        stale_share=falling_share(age_at(rule.time)),
        # A tight limit clips a rare class's large gradients and never its small,
        # opposite ones, so the weights drift. It opens as the step decays.
        slack=age,
        # Over a long time, drift and noise add up to look like a distance.
        evidence_weight=1 / age,
        # Long steps let a norm's scale wander, wherever the loss does not hold it.
        least_pace=1 / age,
    )


def for_array(aged: Aged, array_time: jax.Array) -> Aged:
    """An array that joins an old run has no moments yet, so they start as means."""
    rising_share = unbiased(aged.rising_share, array_time)
    # The old arrays' moments fall slower than they rise, and so lie above the mean. In
    # their ratio, a new array would never forget its first gradients. So go halfway.
    in_their_ratio = aged.falling_share * (rising_share / aged.rising_share)
    as_a_mean = unbiased(aged.falling_share, array_time)
    return aged._replace(
        rising_share=rising_share,
        falling_share=jnp.sqrt(in_their_ratio * as_a_mean),
        stale_share=unbiased(aged.stale_share, array_time),
    )


def age_at(time: jax.Array) -> jax.Array:
    return jnp.maximum(time / YOUTH, 1)


def unbiased(share: jax.Array | float, time: jax.Array) -> jax.Array:
    """The share with which a moving average starts as a plain mean."""
    return jnp.maximum(share, 1 / (time + 1))


def lasting_time(rule: RuleState) -> jax.Array:
    return jnp.maximum(rule.time, rule.least_time)


def next_time(rule: RuleState) -> jax.Array:
    taken_back = _surprise(rule) ** RENEWAL_POWER * jnp.maximum(rule.time - YOUTH, 0)
    return rule.time + 1 - taken_back


def next_least_time(rule: RuleState) -> jax.Array:
    price = RENEWAL_PRICE * _surprise(rule) ** 2
    return rule.least_time + jnp.where(rule.time > YOUTH, price, 0)


def _surprise(rule: RuleState) -> jax.Array:
    """How much more successive gradients agree than they used to."""
    # Repeated batches always agree.
    return jnp.maximum(rule.recent_cosine - jnp.maximum(rule.usual_cosine, 0), 0)
