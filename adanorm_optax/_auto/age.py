"""A run's time, and all that changes as it grows old.

The time stands still while the learning rate or every gradient is 0. It is rewound when
successive gradients agree more than usual, as on new data. The step size must still
decay if the data keeps changing, so each rewind raises a floor under the time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import lerp
from adanorm_optax._auto.state import RuleState

AGE_UNIT = 1000  # The age is the time over this, and at least 1.
NOISY_MOMENT_RATE = 0.001  # The moments' EMA rate, as Adam's 1 - β₂.
NOISELESS_MOMENT_RATE = 0.1  # Gradients without noise shrink fast.
REWIND_POWER = 3  # So that the noise in the cosines rewinds hardly any time.
TIME_FLOOR_INCREMENT = 32.0  # For each squared excess of the cosine.


class AgeFactors(NamedTuple):
    rising_rate: jax.Array  # A moment's EMA rate, for a square that is above it.
    falling_rate: jax.Array  # For one that is below.
    clip_scale: jax.Array  # The factor on the limit of a column's mean square.
    estimate_scale: jax.Array  # The factor on the estimate of the distance.
    min_step_scale: jax.Array  # The factor by which large weights may be slowed.


def factors(rule: RuleState, decay_rate: jax.Array) -> AgeFactors:
    """They keep a long run's weights from growing without end.

    `decay_rate` is the fraction of the weights that weight decay takes in an update.
    """
    age = age_at(floored_time(rule))
    rate = lerp(NOISY_MOMENT_RATE, NOISELESS_MOMENT_RATE, rule.squared_cosine)
    # As in AdaGrad, vanishing gradients must get vanishing steps. The time's floor is
    # left out: however many bursts of bad data a run has seen, it must forget the next.
    slow_rate = rate / age_at(rule.time) ** 2
    # If the moments fell slower than decaying weights' squares, the decay would win.
    falling_rate = jnp.clip(2 * decay_rate, slow_rate, rate)
    return AgeFactors(
        # A row that is first used late starts from 0, so moments always rise quickly.
        rising_rate=debiased(rate, rule.time),
        falling_rate=debiased(falling_rate, rule.time),
        # A tight limit clips a rare class's large gradients and never its small,
        # opposite ones, so the weights drift. It loosens as the step decays.
        clip_scale=age,
        # Over a long time, drift and noise add up to look like a distance.
        estimate_scale=1 / age,
        # Long steps let a normalisation layer's scale wander.
        min_step_scale=1 / age,
    )


def for_array(factors: AgeFactors, array_time: jax.Array) -> AgeFactors:
    """An array that joins an old run has no moments yet, so they start as means."""
    rising_rate = debiased(factors.rising_rate, array_time)
    # The old arrays' moments fall slower than they rise, and so lie above the mean. In
    # their ratio, a new array would never forget its first gradients. So go halfway.
    in_their_ratio = factors.falling_rate * (rising_rate / factors.rising_rate)
    as_a_mean = debiased(factors.falling_rate, array_time)
    return factors._replace(
        rising_rate=rising_rate,
        falling_rate=jnp.sqrt(in_their_ratio * as_a_mean),
    )


def age_at(time: jax.Array) -> jax.Array:
    return jnp.maximum(time / AGE_UNIT, 1)


def debiased(rate: jax.Array | float, time: jax.Array) -> jax.Array:
    """The rate with which an EMA starts as a plain mean."""
    return jnp.maximum(rate, 1 / (time + 1))


def floored_time(rule: RuleState) -> jax.Array:
    return jnp.maximum(rule.time, rule.time_floor)


def next_time(rule: RuleState) -> jax.Array:
    fraction = _excess_cosine(rule) ** REWIND_POWER
    rewound = fraction * jnp.maximum(rule.time - AGE_UNIT, 0)
    return rule.time + 1 - rewound


def next_time_floor(rule: RuleState) -> jax.Array:
    increment = TIME_FLOOR_INCREMENT * _excess_cosine(rule) ** 2
    return rule.time_floor + jnp.where(rule.time > AGE_UNIT, increment, 0)


def _excess_cosine(rule: RuleState) -> jax.Array:
    # Repeated batches always agree, and that is no sign of new data.
    return jnp.maximum(rule.recent_cosine - jnp.maximum(rule.long_run_cosine, 0), 0)
