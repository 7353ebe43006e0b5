"""For how many updates the noise in the gradients stays the same.

Momentum earlier in the chain and repeated batches make it last. Its steps then add up,
and look like a way to go. A gradient without noise also agrees with the last one, but
then the weights travel straight, or the gradient changes smoothly.
"""

import jax
import jax.numpy as jnp

from adanorm_optax._auto.state import RuleState

MAX_CORRELATION = 0.99
MAX_HARMLESS_TIME = 1.5  # Above 1, so that the error of the estimate shakes no step.
STRAIGHTNESS_POWER = 8  # So that only nearly all weights together count as straight.
_SMOOTHNESS_OF_NOISE = 0.25  # Successive changes of independent noise have a cos of -½.


def step_factor(rule: RuleState) -> jax.Array:
    """Noise that lasts n updates takes the weights √n times as far."""
    excess = _time_at(_correlation(rule)) / MAX_HARMLESS_TIME
    return 1 / jnp.sqrt(jnp.maximum(excess, 1))


def trust(rule: RuleState) -> jax.Array:
    """The factor on the evidence for a distance, which assumes independent noise."""
    correlation = _correlation(rule)
    # Noise that alternates shows that the step is near the longest stable one. Near a
    # distance of 1, the step has a limit of its own.
    alternation = -correlation * jnp.maximum(1 - rule.distance, 0)
    return 1 / _time_at(jnp.maximum(correlation, alternation))


def _correlation(rule: RuleState) -> jax.Array:
    straightness = jnp.maximum(rule.outwardness, 0) ** STRAIGHTNESS_POWER
    smoothness = (rule.smoothness - _SMOOTHNESS_OF_NOISE) / (1 - _SMOOTHNESS_OF_NOISE)
    noise_share = 1 - jnp.maximum(straightness, smoothness)
    limit = jnp.asarray(MAX_CORRELATION, rule.recent_cosine.dtype)
    return noise_share * jnp.clip(rule.recent_cosine, -limit, limit)


def _time_at(correlation: jax.Array) -> jax.Array:
    """The correlation time of an autoregressive process of order 1."""
    return (1 + correlation) / (1 - correlation)
