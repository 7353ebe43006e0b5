"""Step 6: from the statistics of all arrays to the next update's step sizes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import age, correlation, damping, distance, param_scale
from adanorm_optax._auto.age import AgeFactors
from adanorm_optax._auto.arithmetic import divide, geometric_mean, lerp, safe_divide
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import RuleState, SampleTable

INITIAL_DISTANCE = 1.6e-4  # Prodigy's d₀. Pretrained models need it this small.
MAX_RELATIVE_STEP = 0.22  # The relative step at a distance of 1.
DISTANCE_POWER = 1 / 3  # Below 1, the relative step follows this power of the distance.
MAX_STEP_PER_DISTANCE = 3.0  # It is never more than this many times the distance.

RECENT_RATE = 0.02  # Of the EMAs that remember some 50 updates.
LONG_RUN_RATE = 0.001  # Of those that remember some 1,000, and of Prodigy's sums.


class Hyperparameters(NamedTuple):
    """Their values in this update."""

    learning_rate: jax.Array
    momentum: jax.Array
    min_distance: jax.Array  # The distance that gives `initial_step`.
    max_step_size: jax.Array | None


class Plan(NamedTuple):
    """All of an update that does not depend on its gradients."""

    learning_rate: jax.Array
    momentum: jax.Array
    min_distance: jax.Array
    step_size: jax.Array  # Before the learning rate.
    oscillation: jax.Array  # The variance of successive gradients' cosine.
    age_factors: AgeFactors
    # A value for each array.
    times: jax.Array  # The run's time, or its count of gradients if that is less.
    sum_decays: jax.Array  # The factor on the past of Prodigy's two sums.
    ema_rates: jax.Array  # Of its sampled weights.
    param_scales: jax.Array
    sizes: jax.Array  # Its weight in a mean over the model.
    max_rms: jax.Array  # How far its `weight_rms` may rise.
    late_factors: jax.Array  # Its relative step over the run's, if it is late, or 1.
    step_sizes: jax.Array  # Before the learning rate.
    steps: jax.Array  # The factor on its direction.
    decay_steps: jax.Array  # The factor on its weight decay.


class Statistics(NamedTuple):
    """For each array, sums over its weights. x is the scaled gradient."""

    sums: distance.Sums
    inner_product: jax.Array  # ⟨x, the last x⟩
    squared_norm: jax.Array  # The mean of those two's squared norms.
    difference_inner_product: jax.Array  # The same two, for the differences of x.
    difference_squared_norm: jax.Array
    outward_signs: jax.Array  # How many more weights leave their origin than return.
    moved_count: jax.Array  # How many are not at their origin.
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

    scales = param_scale.from_rms(table.weight_rms, layouts)
    times = jnp.minimum(rule.time, table.gradient_count)
    run_distance = jnp.maximum(rule.distance, hyperparameters.min_distance)
    array_distances = jnp.maximum(table.array_distance, hyperparameters.min_distance)
    run_step = jnp.exp(rule.log_damping) * relative_step_at(
        run_distance, age.floored_time(rule)
    )
    # A late array steps as in a run of its own, but no further than this run does.
    is_late = distance.is_late(array_distances, run_distance)
    late_factors = jnp.minimum(relative_step_at(array_distances, times) / run_step, 1)
    factors = jnp.where(is_late, late_factors, jnp.exp(rule.log_late_factor))
    run_step *= correlation.step_factor(rule)

    # The step size that is reported is a mean of the arrays'.
    unlimited = run_step * scales.each
    fractions = divide(limited(factors * unlimited), unlimited)
    step_size = run_step * scales.mean * geometric_mean(fractions, scales.sizes)
    step_size = limited(step_size)  # Rounding may have taken it past the limit.
    age_factors = age.factors(rule, step_size * _mean_decay(weight_decays, layouts))

    # An old run slows its large weights to the mean step size.
    to_the_mean = divide(scales.mean, scales.each)
    step_scales = jnp.clip(to_the_mean, age_factors.min_step_scale, 1)
    relative_steps = run_step * factors * step_scales
    step_sizes = limited(relative_steps * scales.each)
    # All arrays decay alike, once a gradient has shown which of them train.
    is_measured = jnp.any(table.weight_rms > 0)
    decay_scales = jnp.where(is_measured, scales.mean, scales.each)
    # As in Prodigy, the sums weigh each update by its squared step size.
    last_over_next = safe_divide(table.array_step_size, step_sizes)
    steady_cosine = jnp.maximum(rule.recent_cosine, 0)
    return Plan(
        learning_rate=rate,
        momentum=hyperparameters.momentum,
        min_distance=hyperparameters.min_distance,
        step_size=step_size,
        oscillation=jnp.maximum(rule.squared_cosine - steady_cosine**2, 0),
        age_factors=age_factors,
        times=times,
        sum_decays=(1 - LONG_RUN_RATE) * jnp.minimum(last_over_next, 1) ** 2,
        ema_rates=distance.ema_rates(array_distances),
        param_scales=scales.each,
        sizes=scales.sizes,
        max_rms=jnp.maximum(scales.init_rms, _max_growth(rule) * scales.each),
        late_factors=jnp.where(is_late, late_factors, 1),
        step_sizes=step_sizes,
        steps=rate * step_sizes,
        decay_steps=rate * limited(relative_steps * decay_scales),
    )


def _max_growth(rule: RuleState) -> jax.Array:
    """The parameter scales may rise only while the weights have far to go."""
    excess = jnp.maximum(rule.distance - 1, 0)
    # Weights that grow by their own noise move back as often as outwards.
    return 1 + excess * jnp.maximum(rule.mean_outward_sign, 0) ** 2


def _mean_decay(
    weight_decays: Sequence[jax.Array | None], layouts: Sequence[Layout]
) -> jax.Array | float:
    """The weight decay, times the fraction of all weights that it applies to."""
    decay, decayed = None, 0
    for given, layout in zip(weight_decays, layouts, strict=True):
        if given is not None:
            decay, decayed = given, decayed + layout.size
    total = sum(layout.size for layout in layouts)
    return 0.0 if decay is None else decay * (decayed / total)


def relative_step_at(distance: jax.Array, time: jax.Array) -> jax.Array:
    """Before the damping, and for independent noise."""
    distance = jnp.minimum(distance, 1)
    step = MAX_RELATIVE_STEP * distance**DISTANCE_POWER
    step = jnp.minimum(step, MAX_STEP_PER_DISTANCE * distance)
    return step / jnp.sqrt(1 + time / age.AGE_UNIT)


def distance_for(relative_step: jax.Array) -> jax.Array:
    """The inverse of `relative_step_at`, at a time of 0."""
    by_the_power = (relative_step / MAX_RELATIVE_STEP) ** (1 / DISTANCE_POWER)
    return jnp.maximum(by_the_power, relative_step / MAX_STEP_PER_DISTANCE)


def revise(
    rule: RuleState, table: SampleTable, statistics: Statistics, plan: Plan
) -> tuple[RuleState, SampleTable]:
    """Takes in this update's statistics, for the next update's plan."""
    total, rate = jax.tree.map(jnp.sum, statistics), plan.learning_rate
    discount = correlation.estimate_factor(rule)
    # The estimate adds to the initial distance, so that even a small one raises it.
    initial = jnp.minimum(plan.min_distance, INITIAL_DISTANCE)
    estimate_scale = plan.age_factors.estimate_scale
    estimate = estimate_scale * discount * distance.estimate(statistics.sums)
    cosine = safe_divide(total.inner_product, total.squared_norm)
    difference_cosine = safe_divide(
        total.difference_inner_product, total.difference_squared_norm
    )
    # Had all arrays started together, they would have one step, between the two. An
    # array that is at rest or frozen can never catch up, so it slows no other.
    is_moving = statistics.has_gradient & (statistics.moved_count > 0)
    log_factors = jnp.log(jnp.where(is_moving, plan.late_factors, 1))

    rule = rule._replace(step_size=plan.step_size, last_rate=rate)
    revised = rule._replace(
        held_rate=rate,
        held_for=jnp.where(rate == rule.held_rate, rule.held_for, 0) + 1,
        time=age.next_time(rule),
        time_floor=age.next_time_floor(rule),
        distance=jnp.maximum(jnp.minimum(rule.distance, 1), initial + estimate),
        recent_cosine=lerp(rule.recent_cosine, cosine, RECENT_RATE),
        long_run_cosine=lerp(rule.long_run_cosine, cosine, LONG_RUN_RATE),
        squared_cosine=lerp(rule.squared_cosine, cosine**2, RECENT_RATE),
        difference_squared_cosine=lerp(
            rule.difference_squared_cosine,
            difference_cosine**2,
            age.debiased(RECENT_RATE, rule.time),
        ),
        mean_outward_sign=safe_divide(total.outward_signs, total.moved_count),
        log_damping=damping.next_log_damping(rule, rate),
        log_late_factor=jnp.average(log_factors, weights=plan.sizes),
    )

    # A late array's distance rises by its own estimate, until it reaches the run's.
    before = jnp.maximum(table.array_distance, plan.min_distance)
    estimates = discount * distance.array_estimates(statistics.sums, before)
    estimates /= age.age_at(plan.times)
    risen = jnp.maximum(table.array_distance, initial + estimates)
    risen = jnp.where(distance.is_late(before, rule.distance), risen, 1)
    array_distance = jnp.minimum(risen, jnp.minimum(revised.distance, 1))

    is_idle = (rate == 0) | (total.has_gradient == 0)
    is_waiting = is_idle | (table.gradient_count == 0)
    return optax.tree.where(is_idle, rule, revised), table._replace(
        array_distance=jnp.where(is_waiting, table.array_distance, array_distance),
        array_step_size=plan.step_sizes,
    )
