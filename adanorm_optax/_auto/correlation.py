"""For how many updates the noise in the gradients stays the same.

Momentum earlier in the chain and repeated batches make it last. Its steps then add up,
and the estimate takes them for a distance. A gradient without noise also agrees with
the last one, but then the weights travel straight, or the gradient changes smoothly.
"""

import jax
import jax.numpy as jnp

from adanorm_optax._auto.state import RuleState

MAX_CORRELATION = 0.99
MAX_HARMLESS_TIME = 1.5  # Above 1, so that errors in the cosines do not move the step.
STRAIGHTNESS_POWER = 8  # So that only nearly all weights together count as straight.
_OF_NOISE = 0.25  # Successive differences of independent noise have a cosine of -½.


def step_factor(rule: RuleState) -> jax.Array:
    """Noise that lasts n updates takes the weights √n times as far."""
    excess = _correlation_time(_noise_correlation(rule)) / MAX_HARMLESS_TIME
    return 1 / jnp.sqrt(jnp.maximum(excess, 1))


def estimate_factor(rule: RuleState) -> jax.Array:
    """The factor on the estimate of the distance, which assumes independent noise."""
    correlation = _noise_correlation(rule)
    # Noise that alternates shows that the step is near the longest stable one. Near a
    # distance of 1, the step has a limit of its own.
    alternation = -correlation * jnp.maximum(1 - rule.distance, 0)
    return 1 / _correlation_time(jnp.maximum(correlation, alternation))


def _noise_correlation(rule: RuleState) -> jax.Array:
    straightness = jnp.maximum(rule.mean_outward_sign, 0) ** STRAIGHTNESS_POWER
    smoothness = (rule.difference_squared_cosine - _OF_NOISE) / (1 - _OF_NOISE)
    noise_fraction = 1 - jnp.maximum(straightness, smoothness)
    limit = jnp.asarray(MAX_CORRELATION, rule.recent_cosine.dtype)
    return noise_fraction * jnp.clip(rule.recent_cosine, -limit, limit)


def _correlation_time(correlation: jax.Array) -> jax.Array:
    """Of an autoregressive process of order 1."""
    return (1 + correlation) / (1 - correlation)
