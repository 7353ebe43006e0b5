"""Step 6: from the evidence of all arrays to the next update's plan."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import age, correlation, damping, distance, magnitudes
from adanorm_optax._auto.age import Aged
from adanorm_optax._auto.arithmetic import blend, divide, geometric_mean, ratio
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import RuleState, SampleTable

FIRST_DISTANCE = 1.6e-4  # Without `initial_step`. Pretrained models need it this short.
LONGEST_STEP = 0.22  # The relative step at a distance of 1.
DISTANCE_POWER = 1 / 3  # Below 1, the step follows this power of the distance,
MOST_DISTANCES = 3.0  # but it is never longer than this many distances.

RECENT_SHARE = 0.02  # What is recent is remembered for some 50 updates.
FADING_SHARE = 0.001  # What each sum over time forgets in an update.


class Hyperparameters(NamedTuple):
    """Their values in this update."""

    learning_rate: jax.Array
    momentum: jax.Array
    least_distance: jax.Array  # What `initial_step` stands for.
    max_step_size: jax.Array | None


class Plan(NamedTuple):
    """What the previous update settles for this one."""

    learning_rate: jax.Array
    momentum: jax.Array
    least_distance: jax.Array
    step_size: jax.Array  # Before the learning rate.
    oscillation: jax.Array  # The coherence that is not steady agreement.
    aged: Aged
    # A value for each array.
    times: jax.Array  # The run's time, or its count of gradients if that is less.
    fadings: jax.Array  # The part of itself that each sum over time keeps.
    average_rates: jax.Array  # The share of the newest weight in its moving average.
    magnitudes: jax.Array
    counts: jax.Array  # Its weight in a mean over the model.
    ceilings: jax.Array  # How far its measured magnitude may rise.
    late_factors: jax.Array  # Its relative step over the run's, if it is late, or 1.
    step_sizes: jax.Array  # Before the learning rate.
    steps: jax.Array  # The factor on its direction.
    decay_steps: jax.Array  # The factor on its weight decay.


class Evidence(NamedTuple):
    """Sums over the weights w, with gradient g and scaled gradient x, by array."""

    sums: distance.Sums
    agreement: jax.Array  # ⟨x, the last x⟩
    energy: jax.Array  # The mean of those two's squared norms.
    change_agreement: jax.Array  # The same two, for the changes of x.
    change_energy: jax.Array
    outward: jax.Array  # How many more weights go away from their origin than back.
    moved: jax.Array  # How many have left their origin.
    has_gradient: jax.Array  # Whether any value of the whole array is not 0.


def plan(
    rule: RuleState,
    table: SampleTable,
    layouts: Sequence[Layout],
    weight_decays: Sequence[jax.Array | None],
    hyperparameters: Hyperparameters,
) -> Plan:
    """For the arrays that have a gradient, whose part of the table this is."""
    rate, limit = hyperparameters.learning_rate, hyperparameters.max_step_size

    def limited(step_size: jax.Array) -> jax.Array:
        return step_size if limit is None else jnp.minimum(step_size, limit)

    magnitude = magnitudes.from_measured(table.measured_magnitude, layouts)
    times = jnp.minimum(rule.time, table.gradient_count)
    run_distance = jnp.maximum(rule.distance, hyperparameters.least_distance)
    own_distances = jnp.maximum(table.own_distance, hyperparameters.least_distance)
    run_step = jnp.exp(rule.log_damping) * relative_step_at(
        run_distance, age.lasting_time(rule)
    )
    # A late array steps as in a run of its own, but no further than this run does.
    is_late = distance.is_late(own_distances, run_distance)
    own_factors = jnp.minimum(relative_step_at(own_distances, times) / run_step, 1)
    factors = jnp.where(is_late, own_factors, jnp.exp(rule.log_late_factor))
    run_step *= correlation.step_factor(rule)

    unlimited = run_step * magnitude.each
    kept = divide(limited(factors * unlimited), unlimited)
    step_size = run_step * magnitude.mean * geometric_mean(kept, magnitude.counts)
    step_size = limited(step_size)  # Its rounding may have passed it.
    aged = age.aged(rule, step_size * _mean_decay(weight_decays, layouts))

    # An old run slows its large weights to the mean step size.
    paces = jnp.clip(divide(magnitude.mean, magnitude.each), aged.least_pace, 1)
    relative_steps = run_step * factors * paces
    step_sizes = limited(relative_steps * magnitude.each)
    # All arrays decay alike, once a gradient has shown which of them count.
    is_measured = jnp.any(table.measured_magnitude > 0)
    decay_magnitudes = jnp.where(is_measured, magnitude.mean, magnitude.each)
    # The sums weigh each update by its squared step size: a rise fades the past.
    last_over_next = ratio(table.own_step_size, step_sizes)
    agreement = jnp.maximum(rule.recent_cosine, 0)
    return Plan(
        learning_rate=rate,
        momentum=hyperparameters.momentum,
        least_distance=hyperparameters.least_distance,
        step_size=step_size,
        oscillation=jnp.maximum(rule.coherence - agreement**2, 0),
        aged=aged,
        times=times,
        fadings=(1 - FADING_SHARE) * jnp.minimum(last_over_next, 1) ** 2,
        average_rates=distance.average_rates(own_distances, rule.outwardness),
        magnitudes=magnitude.each,
        counts=magnitude.counts,
        ceilings=jnp.maximum(magnitude.standard, _growth(rule) * magnitude.each),
        late_factors=jnp.where(is_late, own_factors, 1),
        step_sizes=step_sizes,
        steps=rate * step_sizes,
        decay_steps=rate * limited(relative_steps * decay_magnitudes),
    )


def _growth(rule: RuleState) -> jax.Array:
    """The factor by which the magnitudes may rise, since the weights have far to go."""
    excess = jnp.maximum(rule.distance - 1, 0)
    # Weights that grow by their own noise go no more outwards than back.
    return 1 + excess * jnp.maximum(rule.outwardness, 0) ** 2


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
    """Before the damping, and for independent noise."""
    distance = jnp.minimum(distance, 1)
    step = LONGEST_STEP * distance**DISTANCE_POWER
    step = jnp.minimum(step, MOST_DISTANCES * distance)
    return step / jnp.sqrt(1 + time / age.YOUTH)


def distance_for(relative_step: jax.Array) -> jax.Array:
    """The inverse of `relative_step_at`, at a time of 0."""
    by_the_power = (relative_step / LONGEST_STEP) ** (1 / DISTANCE_POWER)
    return jnp.maximum(by_the_power, relative_step / MOST_DISTANCES)


def _trust(rule: RuleState, rate: jax.Array) -> jax.Array:
    # A rate above 1 takes the weights further, and so would lengthen the step twice.
    return correlation.trust(rule) / jnp.maximum(rate, 1)


def revise(
    rule: RuleState, table: SampleTable, evidence: Evidence, plan: Plan
) -> tuple[RuleState, SampleTable]:
    total, rate = jax.tree.map(jnp.sum, evidence), plan.learning_rate
    trust = _trust(rule, rate)
    # Weak evidence adds to the first distance, so it need not outweigh it to count.
    first = jnp.minimum(plan.least_distance, FIRST_DISTANCE)
    found = plan.aged.evidence_weight * trust * distance.estimate(evidence.sums)
    cosine = ratio(total.agreement, total.energy)
    change_cosine = ratio(total.change_agreement, total.change_energy)
    # Had all arrays started together, they would have had one step, between the two.
    # An array that is at rest or frozen can never catch up, and holds no other back.
    is_moving = evidence.has_gradient & (evidence.moved > 0)
    log_factors = jnp.log(jnp.where(is_moving, plan.late_factors, 1))

    rule = rule._replace(step_size=plan.step_size, last_rate=rate)
    revised = rule._replace(
        held_rate=rate,
        held_for=jnp.where(rate == rule.held_rate, rule.held_for, 0) + 1,
        time=age.next_time(rule),
        least_time=age.next_least_time(rule),
        distance=jnp.maximum(jnp.minimum(rule.distance, 1), first + found),
        coherence=blend(rule.coherence, cosine**2, RECENT_SHARE),
        recent_cosine=blend(rule.recent_cosine, cosine, RECENT_SHARE),
        usual_cosine=blend(rule.usual_cosine, cosine, FADING_SHARE),
        smoothness=blend(
            rule.smoothness, change_cosine**2, age.unbiased(RECENT_SHARE, rule.time)
        ),
        outwardness=ratio(total.outward, total.moved),
        log_damping=damping.next_log_damping(rule, rate),
        log_late_factor=jnp.average(log_factors, weights=plan.counts),
    )

    own = jnp.maximum(table.own_distance, plan.least_distance)
    estimates = trust * distance.own_estimates(evidence.sums, own)
    risen = jnp.maximum(table.own_distance, first + estimates / age.age_at(plan.times))
    risen = jnp.where(distance.is_late(own, rule.distance), risen, 1)
    caught_up = jnp.minimum(risen, jnp.minimum(revised.distance, 1))

    is_idle = (rate == 0) | (total.has_gradient == 0)
    is_waiting = is_idle | (table.gradient_count == 0)
    return optax.tree.where(is_idle, rule, revised), table._replace(
        own_distance=jnp.where(is_waiting, table.own_distance, caught_up),
        own_step_size=plan.step_sizes,
    )
