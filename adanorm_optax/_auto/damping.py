"""The decay of the step size that stands in for a schedule, where there is none."""

import math

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import safe_divide
from adanorm_optax._auto.state import RuleState

DAMPING_UPDATES = 300  # At a constant rate, the step has halved after this many.
MIN_DAMPING = 0.15  # So that a run can still follow a change.
SHORT_HOLD = 0.125  # A rate held for a smaller fraction of the time is no constant.


def next_log_damping(rule: RuleState, rate: jax.Array) -> jax.Array:
    """It decays while the learning rate is constant, and recovers while it changes."""
    # A long cosine repeats its values in float32. So when a short hold ends, its decay
    # is undone, and its updates count as changes.
    was_short = rule.held_for < SHORT_HOLD * rule.time
    recovery = jnp.where(was_short, jnp.maximum(2 * rule.held_for - 1, 0), 0)
    updates = jnp.where(rate == rule.held_rate, -1, recovery)
    drift = jnp.log1p(updates / (DAMPING_UPDATES + rule.time))
    floor = jnp.full_like(drift, math.log(MIN_DAMPING))
    return jnp.clip(_after_warm_up(rule, rate) + drift, floor, 0)


def _after_warm_up(rule: RuleState, rate: jax.Array) -> jax.Array:
    """A new warm-up starts afresh: the part of the rate that is new is not damped."""
    rise = safe_divide(jnp.maximum(rate - rule.held_rate, 0), rate)
    return jnp.log1p((1 - rise) * jnp.expm1(rule.log_damping))
