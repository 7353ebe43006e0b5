"""Step 6: from the evidence of all arrays to the next relative step.

The distance is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss is
convex, Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the furthest that a weight has to go, where
λ is the learning rate. Here it is in magnitudes, and the step counts it as 1 at most.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from adanorm_optax._auto import magnitudes
from adanorm_optax._auto.arithmetic import blend, ratio
from adanorm_optax._auto.records import (
    Aged,
    ArrayState,
    Evidence,
    Hyperparameters,
    Shared,
    StepRule,
    Weights,
    WorkingState,
)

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
DAMPING_RISE = 0.01  # In each update, of a damping that was saved below the least.
STAIR = 0.01  # A rate that has fallen by more than this share may be held anew.


def shared_scalars(
    state: WorkingState,
    weights: Sequence[Weights | None],
    hyperparameters: Hyperparameters,
) -> Shared:
    """They need no gradient of this update, so no array has to wait for another."""
    rule, count = state.rule, state.count.astype(state.rule.step_size.dtype)
    means = magnitudes.means(state.arrays)
    distance = jnp.maximum(rule.distance, hyperparameters.least_distance)
    relative_step = rule.damping * relative_step_at(distance, count)
    step_size = relative_step * means.magnitude
    # The sums weigh each update by its squared step size: a rise fades the past.
    last_over_next = ratio(rule.step_size, step_size)
    fading = (1 - FADING_SHARE) * jnp.minimum(last_over_next, 1) ** 2
    shrinkage = step_size * _mean_decay(weights, state.arrays)
    return Shared(
        count=count,
        learning_rate=hyperparameters.learning_rate,
        momentum=hyperparameters.momentum,
        relative_step=relative_step,
        mean_magnitude=means.magnitude,
        mean_measured_magnitude=means.measured_magnitude,
        aged=_aged(count, rule.coherence, shrinkage, weights[0] is not None),
        coherence=rule.coherence,
        ceiling_growth=jnp.maximum(rule.distance, 1),
        fading=state.keeps_sums * fading,
        keeps_sums=state.keeps_sums,
    )


def _mean_decay(
    weights: Sequence[Weights | None], arrays: Sequence[ArrayState]
) -> jax.Array | float:
    """The weight decay, times the share of all weights that it applies to."""
    decay, decayed = None, 0
    for given, array in zip(weights, arrays, strict=True):
        if given is not None and given.decay is not None:
            decay, decayed = given.decay, decayed + array.layout.size
    total = max(sum(array.layout.size for array in arrays), 1)
    return 0.0 if decay is None else decay * (decayed / total)


def _aged(
    count: jax.Array, coherence: jax.Array, shrinkage: jax.Array, sees_weights: bool
) -> Aged:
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
        # Unseen weights are taken to start at 0, so no scale gets such steps.
        least_pace=1 / age if sees_weights else jnp.ones_like(age),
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


def revise(
    rule: StepRule, evidence: Evidence, shared: Shared, sees_weights: bool
) -> StepRule:
    total = jax.tree.map(jnp.sum, evidence)
    progress = shared.fading * rule.progress + shared.learning_rate * total.progress
    # Directions that agree are correlated noise, unless the weights travel straight.
    trust = jnp.maximum((1 - rule.coherence) ** 2, _straightness(total))
    estimate = shared.aged.evidence_weight * trust * ratio(progress, total.slope)
    if not sees_weights:
        # A frozen array's proposed moves add up as if it had far to go.
        all_travel = jnp.all((_straightness(evidence) > 1 / 2) | (evidence.moved == 0))
        estimate = jnp.where(all_travel, estimate, jnp.minimum(estimate, 1))
    cosine = ratio(total.agreement, total.energy)
    return StepRule(
        step_size=shared.relative_step * shared.mean_magnitude,
        distance=jnp.maximum(jnp.minimum(rule.distance, 1), estimate),
        progress=progress,
        coherence=blend(rule.coherence, cosine**2, COHERENCE_SHARE),
        damping=_next_damping(rule, shared),
        held_rate=_next_held_rate(rule.held_rate, shared.learning_rate),
    )


def _straightness(evidence: Evidence) -> jax.Array:
    return jnp.maximum(ratio(evidence.outward, evidence.moved), 0) ** STRAIGHTNESS_POWER


def _next_damping(rule: StepRule, shared: Shared) -> jax.Array:
    """It decays while the learning rate is held, and recovers while that changes."""
    is_held = (shared.learning_rate == rule.held_rate) & (shared.learning_rate > 0)
    drift = jnp.where(is_held, -1, 1) / (DAMPING_UPDATES + shared.count)
    least = jnp.minimum((1 + DAMPING_RISE) * rule.damping, LEAST_DAMPING)
    return jnp.clip(rule.damping * (1 + drift), least, 1)


def _next_held_rate(held_rate: jax.Array, rate: jax.Array) -> jax.Array:
    # Not simply the last rate: a long cosine repeats its values in float32.
    has_fallen = rate < (1 - STAIR) * held_rate
    return jnp.where(has_fallen, rate, jnp.maximum(held_rate, rate))
