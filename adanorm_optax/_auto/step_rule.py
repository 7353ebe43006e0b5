"""Step 6: from the evidence of all arrays to the next update's plan.

The distance is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss is
convex, Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the furthest that a weight has to go, where
λ is the learning rate. Here it is in magnitudes, and the step counts it as 1 at most.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto import magnitudes
from adanorm_optax._auto.arithmetic import blend, divide, ratio
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import AutoState, StepRule, Table

FIRST_DISTANCE = 1.6e-4  # Without `initial_step`. Pretrained models need it this short.
LONGEST_STEP = 0.22  # The relative step at a distance of 1.
DISTANCE_POWER = 1 / 3  # Below 1, the step follows this power of the distance,
MOST_DISTANCES = 3.0  # but it is never longer than this many distances.
DECAY_UPDATES = 1000  # The step falls as 1 / √(1 + count / this).

NOISY_MOMENT_SHARE = 0.001  # Noise needs a long average.
COHERENT_MOMENT_SHARE = 0.1  # Gradients without noise shrink fast, and need none.
COHERENCE_SHARE = 0.02  # The coherence remembers some 50 updates.
FADING_SHARE = 0.001  # What each sum over time forgets in an update.
STRAIGHTNESS_POWER = 8  # So that only nearly all weights together count as straight.

DAMPING_UPDATES = 300  # At a constant rate, the step has halved after this many.
LEAST_DAMPING = 0.15  # So that a run can still follow a change.
STAIR = 0.01  # A rate that has fallen by more than this share may be held anew.


class Hyperparameters(NamedTuple):
    """Their values in this update."""

    learning_rate: jax.Array
    momentum: jax.Array
    least_distance: jax.Array  # What `initial_step` stands for.


class Aged(NamedTuple):
    """All that changes as a run grows old."""

    rising_share: jax.Array  # In a moment, of a square that is above it.
    falling_share: jax.Array  # Of one that is below.
    slack: jax.Array  # The factor by which the limit on a mean square has opened.
    evidence_weight: jax.Array  # The factor on the estimate of the distance.
    least_pace: jax.Array  # The factor by which large weights may be slowed.


class Plan(NamedTuple):
    """What the previous update settles for this one."""

    count: jax.Array  # type: ignore[assignment]
    learning_rate: jax.Array
    momentum: jax.Array
    step_size: jax.Array  # Before the learning rate.
    coherence: jax.Array
    fading: jax.Array  # The part of itself that each sum over time keeps.
    aged: Aged
    # A value for each array.
    magnitudes: jax.Array
    ceilings: jax.Array  # How far its measured magnitude may rise.
    steps: jax.Array  # The factor on its direction.
    decay_steps: jax.Array  # The factor on its weight decay.


class Evidence(NamedTuple):
    """Sums over the weights w, with gradient g and direction d, one for each array."""

    progress: jax.Array  # ⟨g, w₀ - w⟩
    slope: jax.Array  # magnitude · ‖Σ g‖₁
    agreement: jax.Array  # ⟨d, the last d⟩
    energy: jax.Array  # The mean of those two directions' squared norms.
    outward: jax.Array  # How many more weights go away from their origin than back.
    moved: jax.Array  # How many have left their origin.


def plan(
    state: AutoState,
    table: Table,
    layouts: Sequence[Layout],
    weight_decays: Sequence[jax.Array | None],
    hyperparameters: Hyperparameters,
) -> Plan:
    """For the arrays that have a gradient, whose part of the table this is."""
    rule, count = state.rule, state.count.astype(state.rule.step_size.dtype)
    magnitude = magnitudes.from_measured(table.measured_magnitude, layouts)
    distance = jnp.maximum(rule.distance, hyperparameters.least_distance)
    relative_step = jnp.exp(rule.log_damping) * relative_step_at(distance, count)
    step_size = relative_step * magnitude.mean
    aged = _aged(count, rule.coherence, step_size * _mean_decay(weight_decays, layouts))

    # An old run slows its large weights to the mean step size.
    paces = jnp.clip(divide(magnitude.mean, magnitude.each), aged.least_pace, 1)
    shares = hyperparameters.learning_rate * relative_step * paces
    # All arrays decay alike, once a gradient has shown which of them count.
    is_measured = jnp.any(table.measured_magnitude > 0)
    # The sums weigh each update by its squared step size: a rise fades the past.
    last_over_next = ratio(rule.step_size, step_size)
    growth = jnp.maximum(rule.distance, 1)
    return Plan(
        count=count,
        learning_rate=hyperparameters.learning_rate,
        momentum=hyperparameters.momentum,
        step_size=step_size,
        coherence=rule.coherence,
        fading=(1 - FADING_SHARE) * jnp.minimum(last_over_next, 1) ** 2,
        aged=aged,
        magnitudes=magnitude.each,
        ceilings=jnp.maximum(magnitude.standard, growth * magnitude.each),
        steps=shares * magnitude.each,
        decay_steps=shares * jnp.where(is_measured, magnitude.mean, magnitude.each),
    )


def _mean_decay(
    weight_decays: Sequence[jax.Array | None], layouts: Sequence[Layout]
) -> jax.Array | float:
    """The weight decay, times the share of all weights that it applies to."""
    decay, decayed = None, 0
    for given, layout in zip(weight_decays, layouts, strict=True):
        if given is not None:
            decay, decayed = given, decayed + layout.size
    total = sum(layout.size for layout in layouts)
    return 0.0 if decay is None else decay * (decayed / total)


def _aged(count: jax.Array, coherence: jax.Array, shrinkage: jax.Array) -> Aged:
    """A young run's rule would let the weights of an old one grow without end."""
    age = jnp.maximum(count / DECAY_UPDATES, 1)
    share = blend(NOISY_MOMENT_SHARE, COHERENT_MOMENT_SHARE, coherence)
    # As in AdaGrad, gradients that vanish must get steps that vanish. But moments that
    # outlast the squares of decaying weights would let the decay outweigh the gradient.
    falling_share = jnp.clip(2 * shrinkage, share / age**2, share)
    share_in_a_mean = 1 / (count + 1)
    return Aged(
        # A layer that is unfrozen late starts from 0, so moments always rise quickly.
        rising_share=jnp.maximum(share_in_a_mean, share),
        falling_share=jnp.maximum(share_in_a_mean, falling_share),
        # A tight limit clips a rare class's large gradients and never its small,
        # opposite ones, so the weights drift. It opens as the step decays.
        slack=age,
        # Over a long time, drift and noise add up to look like a distance.
        evidence_weight=1 / age,
        # Long steps let a norm's scale wander, wherever the loss does not hold it.
        least_pace=1 / age,
    )


def relative_step_at(distance: jax.Array, count: jax.Array) -> jax.Array:
    """Before the damping."""
    distance = jnp.minimum(distance, 1)
    step = LONGEST_STEP * distance**DISTANCE_POWER
    step = jnp.minimum(step, MOST_DISTANCES * distance)
    return step / jnp.sqrt(1 + count / DECAY_UPDATES)


def distance_for(relative_step: jax.Array) -> jax.Array:
    """The inverse of `relative_step_at`, at a count of 0."""
    by_the_power = (relative_step / LONGEST_STEP) ** (1 / DISTANCE_POWER)
    return jnp.maximum(by_the_power, relative_step / MOST_DISTANCES)


def revise(rule: StepRule, evidence: Evidence, plan: Plan) -> StepRule:
    total = jax.tree.map(jnp.sum, evidence)
    progress = plan.fading * rule.progress + plan.learning_rate * total.progress
    # Directions that agree are correlated noise, unless the weights travel straight.
    trust = jnp.maximum((1 - rule.coherence) ** 2, _straightness(total))
    estimate = plan.aged.evidence_weight * trust * ratio(progress, total.slope)
    cosine = ratio(total.agreement, total.energy)
    return StepRule(
        step_size=plan.step_size,
        last_rate=plan.learning_rate,
        held_rate=_next_held_rate(rule.held_rate, plan.learning_rate),
        distance=jnp.maximum(jnp.minimum(rule.distance, 1), estimate),
        progress=progress,
        coherence=blend(rule.coherence, cosine**2, COHERENCE_SHARE),
        log_damping=_next_log_damping(rule, plan),
    )


def _straightness(evidence: Evidence) -> jax.Array:
    return jnp.maximum(ratio(evidence.outward, evidence.moved), 0) ** STRAIGHTNESS_POWER


def _next_log_damping(rule: StepRule, plan: Plan) -> jax.Array:
    """It decays while the learning rate is held, and recovers while that changes."""
    is_held = (plan.learning_rate == rule.held_rate) & (plan.learning_rate > 0)
    drift = jnp.where(is_held, -1, 1) / (DAMPING_UPDATES + plan.count)
    least = jnp.full_like(drift, math.log(LEAST_DAMPING))
    return jnp.clip(rule.log_damping + jnp.log1p(drift), least, 0)


def _next_held_rate(held_rate: jax.Array, rate: jax.Array) -> jax.Array:
    # Not simply the last rate: a long cosine repeats its values in float32.
    has_fallen = rate < (1 - STAIR) * held_rate
    return jnp.where(has_fallen, rate, jnp.maximum(held_rate, rate))
