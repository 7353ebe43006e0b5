"""Step 6: from the evidence of all arrays to the next update's plan.

The distance is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss is
convex, Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the furthest that a weight has to go, where
λ is the learning rate. Here it is in magnitudes, and the step counts it as 1 at most.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import age, damping, magnitudes
from adanorm_optax._auto.age import Aged
from adanorm_optax._auto.arithmetic import blend, divide, ratio
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import SampleTable, StepRule

FIRST_DISTANCE = 9.6e-5  # Without `initial_step`. Pretrained models need it this short.
LONGEST_STEP = 0.22  # The relative step at a distance of 1.
DISTANCE_POWER = 1 / 3  # Below 1, the step follows this power of the distance,
MOST_DISTANCES = 5.0  # but it is never longer than this many distances.

RECENT_SHARE = 0.02  # What is recent is remembered for some 50 updates.
FADING_SHARE = 0.001  # What each sum over time forgets in an update.
STRAIGHTNESS_POWER = 8  # So that only nearly all weights together count as straight.


class Hyperparameters(NamedTuple):
    """Their values in this update."""

    learning_rate: jax.Array
    momentum: jax.Array
    least_distance: jax.Array  # What `initial_step` stands for.


class Plan(NamedTuple):
    """What the previous update settles for this one."""

    learning_rate: jax.Array
    momentum: jax.Array
    step_size: jax.Array  # Before the learning rate.
    oscillation: jax.Array  # The coherence that is not steady agreement.
    fading: jax.Array  # The part of itself that each sum over time keeps.
    aged: Aged
    # A value for each array.
    times: jax.Array  # The run's time, or its count of gradients if that is less.
    magnitudes: jax.Array
    ceilings: jax.Array  # How far its measured magnitude may rise.
    steps: jax.Array  # The factor on its direction.
    decay_steps: jax.Array  # The factor on its weight decay.


class Evidence(NamedTuple):
    """Sums over the weights w, with gradient g and scaled gradient x, by array."""

    progress: jax.Array  # Σ λ⟨g, w₀ - w⟩
    slope: jax.Array  # magnitude · ‖Σ λ g‖₁
    say: jax.Array  # The factor with which the array counts in those two.
    agreement: jax.Array  # ⟨x, the last x⟩
    energy: jax.Array  # The mean of those two's squared norms.
    outward: jax.Array  # How many more weights go away from their origin than back.
    moved: jax.Array  # How many have left their origin.
    has_gradient: jax.Array  # Whether any value of the whole array is not 0.


def plan(
    rule: StepRule,
    table: SampleTable,
    layouts: Sequence[Layout],
    weight_decays: Sequence[jax.Array | None],
    hyperparameters: Hyperparameters,
) -> Plan:
    """For the arrays that have a gradient, whose part of the table this is."""
    magnitude = magnitudes.from_measured(table.measured_magnitude, layouts)
    distance = jnp.maximum(rule.distance, hyperparameters.least_distance)
    undamped = relative_step_at(distance, age.lasting_time(rule))
    relative_step = jnp.exp(rule.log_damping) * undamped
    step_size = relative_step * magnitude.mean
    shrinkage = step_size * _mean_decay(weight_decays, layouts)
    aged = age.aged(rule, shrinkage)

    # An old run slows its large weights to the mean step size.
    paces = jnp.clip(divide(magnitude.mean, magnitude.each), aged.least_pace, 1)
    shares = hyperparameters.learning_rate * relative_step * paces
    # All arrays decay alike, once a gradient has shown which of them count.
    is_measured = jnp.any(table.measured_magnitude > 0)
    # The sums weigh each update by its squared step size: a rise fades the past.
    last_over_next = ratio(rule.step_size, step_size)
    # A rate above 1 lengthens the steps already, so only a distance beyond it counts.
    excess_rate = jnp.maximum(hyperparameters.learning_rate, 1)
    growth = jnp.maximum(rule.distance / excess_rate, 1)
    agreement = jnp.maximum(rule.recent_cosine, 0)
    return Plan(
        learning_rate=hyperparameters.learning_rate,
        momentum=hyperparameters.momentum,
        step_size=step_size,
        oscillation=jnp.maximum(rule.coherence - agreement**2, 0),
        fading=(1 - FADING_SHARE) * jnp.minimum(last_over_next, 1) ** 2,
        aged=aged,
        times=jnp.minimum(rule.time, table.gradient_count),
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


def relative_step_at(distance: jax.Array, time: jax.Array) -> jax.Array:
    """Before the damping."""
    distance = jnp.minimum(distance, 1)
    step = LONGEST_STEP * distance**DISTANCE_POWER
    step = jnp.minimum(step, MOST_DISTANCES * distance)
    return step / jnp.sqrt(1 + time / age.YOUTH)


def distance_for(relative_step: jax.Array) -> jax.Array:
    """The inverse of `relative_step_at`, at a time of 0."""
    by_the_power = (relative_step / LONGEST_STEP) ** (1 / DISTANCE_POWER)
    return jnp.maximum(by_the_power, relative_step / MOST_DISTANCES)


def revise(rule: StepRule, evidence: Evidence, plan: Plan) -> StepRule:
    total, rate = jax.tree.map(jnp.sum, evidence), plan.learning_rate
    # Gradients that agree are correlated noise, unless the weights travel straight.
    trust = jnp.maximum((1 - rule.coherence) ** 2, _straightness(total))
    progress, slope = (
        jnp.sum(evidence.say * x) for x in (evidence.progress, evidence.slope)
    )
    estimate = plan.aged.evidence_weight * trust * ratio(progress, slope)
    cosine = ratio(total.agreement, total.energy)
    rule = rule._replace(step_size=plan.step_size, last_rate=rate)
    revised = rule._replace(
        held_rate=rate,
        held_for=jnp.where(rate == rule.held_rate, rule.held_for, 0) + 1,
        time=age.next_time(rule),
        least_time=age.next_least_time(rule),
        distance=jnp.maximum(jnp.minimum(rule.distance, 1), estimate),
        coherence=blend(rule.coherence, cosine**2, RECENT_SHARE),
        recent_cosine=blend(rule.recent_cosine, cosine, RECENT_SHARE),
        usual_cosine=blend(rule.usual_cosine, cosine, FADING_SHARE),
        log_damping=damping.next_log_damping(rule, rate),
    )
    is_idle = (rate == 0) | (total.has_gradient == 0)
    return optax.tree.where(is_idle, rule, revised)


def _straightness(evidence: Evidence) -> jax.Array:
    return jnp.maximum(ratio(evidence.outward, evidence.moved), 0) ** STRAIGHTNESS_POWER
