"""Step 6: from the evidence of all arrays to the next step size.

The distance is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss is
convex, Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the furthest that a weight has to go.
Here it is measured in each array's own size, and the step counts it as 1 at most.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core.precision import blend, ratio
from adanorm_optax._core.squares import geometric_mean

# The newest value's share in the moving averages.
SLOW_SHARE, FAST_SHARE, COHERENCE_SHARE = 0.001, 0.1, 0.02
# In sizes, a step is LONGEST_STEP · distance^POWER, and MOST_DISTANCES at most.
FIRST_DISTANCE, MOST_DISTANCES, LONGEST_STEP, POWER = 1.6e-4, 3.0, 0.22, 1 / 3
LEAST_SIZE = 0.25  # As a share of the usual size.
ONWARD_POWER = 8
# At a constant rate the step has halved after this many updates, down to a floor.
DAMPING_HALVED, DAMPING_FLOOR = 300, 0.15
STAIR = 0.01  # A rate that has fallen by more than this share may be held anew.
DAMPING_RISE = 0.01  # In each update, of a damping that was saved below the floor.


class Evidence(NamedTuple):
    """Sums over the weights in one step. d is their direction."""

    progress: Any  # ⟨g, w₀ - w⟩
    slope: Any  # size ‖Σ g‖₁
    agreement: Any  # ⟨d, the last d⟩
    energy: Any  # The mean of their squared norms.
    onward: Any  # How many more weights go on from their origin than turn back.
    moved: Any  # How many have left it.

    def cosine(self) -> jax.Array:
        return ratio(self.agreement, self.energy)

    def straightness(self) -> jax.Array:
        """1 if every weight keeps going away from its origin, and soon 0 if not."""
        return jnp.maximum(ratio(self.onward, self.moved), 0) ** ONWARD_POWER


class Pace(NamedTuple):
    """What is the same for all arrays in one step."""

    count: jax.Array  # type: ignore[assignment]
    rate: jax.Array
    momentum: jax.Array
    mean_own_size: jax.Array
    typical_size: jax.Array
    relative_step: jax.Array  # In sizes, before the rate.
    growth: jax.Array  # The factor by which a size may pass its ceiling.
    fading: jax.Array  # What the sums along the path keep.
    keeps_sums: jax.Array
    moment_share: jax.Array
    coherence: jax.Array

    def size(self, own: jax.Array, usual: jax.Array) -> jax.Array:
        return _size(own, usual, self.mean_own_size)

    def decay_size(self, size: jax.Array) -> jax.Array:
        """The same for all arrays, once a gradient has shown which of them count."""
        return jnp.where(self.mean_own_size > 0, self.typical_size, size)


class StepRule(NamedTuple):
    """The scalars that all arrays share."""

    step: jax.Array  # How far a weight of typical size last moved, before the rate.
    distance: jax.Array  # Above 1, it is only the latest estimate.
    progress: jax.Array  # The sum of `Evidence.progress` along the path.
    coherence: jax.Array  # The mean cos² of successive directions; 0 for noise.
    damping: jax.Array
    held_rate: jax.Array  # The highest rate since it last fell by a stair.
    keeps_sums: jax.Array  # 0 if the sums along the path start again, else 1.

    def pace(self, options: Any, mean_own_size: Any, typical_size: Any) -> Pace:
        count, rate, momentum, least_distance = options
        distance = jnp.maximum(self.distance, least_distance)
        relative_step = self.damping * relative_step_at(distance, count)
        # Each update weighs its step size squared, and no less than the one before.
        shrinkage = jnp.minimum(ratio(self.step, relative_step * typical_size), 1) ** 2
        # Gradients without noise need no long average, and they shrink fast.
        least_share = blend(SLOW_SHARE, FAST_SHARE, self.coherence)
        return Pace(
            count,
            rate,
            momentum,
            mean_own_size,
            typical_size,
            relative_step,
            growth=jnp.maximum(self.distance, 1),
            fading=self.keeps_sums * (1 - SLOW_SHARE) * shrinkage,
            keeps_sums=self.keeps_sums,
            moment_share=jnp.maximum(1 / (count + 1), least_share),
            coherence=self.coherence,
        )

    def revise(self, evidence: jax.Array, pace: Pace, sees_weights: bool) -> Self:
        """`evidence` has a row for each array, with the fields of `Evidence`."""
        each, total = Evidence(*evidence.T), Evidence(*evidence.sum(0))
        progress = pace.fading * self.progress + pace.rate * total.progress
        # Directions that agree are correlated noise, unless they lead onward.
        trust = jnp.maximum((1 - self.coherence) ** 2, total.straightness())
        estimate = trust * ratio(progress, total.slope)
        if not sees_weights:
            # Unseen weights that are held back look as if they had far to go.
            all_travel = jnp.all((each.straightness() > 1 / 2) | (each.moved == 0))
            estimate = jnp.where(all_travel, estimate, jnp.minimum(estimate, 1))
        return self._replace(
            step=pace.relative_step * pace.typical_size,
            distance=jnp.maximum(jnp.minimum(self.distance, 1), estimate),
            progress=progress,
            coherence=blend(self.coherence, total.cosine() ** 2, COHERENCE_SHARE),
            damping=self._next_damping(pace),
            held_rate=self._next_held_rate(pace.rate),
        )

    def _next_damping(self, pace: Pace) -> jax.Array:
        """It decays the step while the rate is held, and recovers while it changes."""
        is_held = (pace.rate == self.held_rate) & (pace.rate > 0)
        drift = jnp.where(is_held, -1, 1) / (DAMPING_HALVED + pace.count)
        least = jnp.minimum((1 + DAMPING_RISE) * self.damping, DAMPING_FLOOR)
        return jnp.clip(self.damping * (1 + drift), least, 1)

    def _next_held_rate(self, rate: jax.Array) -> jax.Array:
        # Not simply the last rate: a long cosine repeats its values in float32.
        has_fallen = rate < (1 - STAIR) * self.held_rate
        return jnp.where(has_fallen, rate, jnp.maximum(self.held_rate, rate))


def distance_for(step: Any) -> jax.Array:
    """The distance at which `relative_step_at` starts with this step."""
    return jnp.maximum(step / MOST_DISTANCES, (step / LONGEST_STEP) ** (1 / POWER))


def relative_step_at(distance: jax.Array, count: jax.Array) -> jax.Array:
    distance = jnp.minimum(distance, 1)
    step = jnp.minimum(MOST_DISTANCES * distance, LONGEST_STEP * distance**POWER)
    return step / jnp.sqrt(1 + SLOW_SHARE * count)


def mean_sizes(own_sizes: Sequence[Any], layouts: Sequence[Layout]) -> tuple[Any, Any]:
    """The mean own size and the mean size, of arrays that have had a gradient."""
    own = jnp.stack(own_sizes)
    usual = jnp.array([x.usual_size for x in layouts], own.dtype)
    counts = jnp.array([float(x.size) for x in layouts], own.dtype)
    mean_own = geometric_mean(own, counts)
    votes = jnp.where((own > 0) | (mean_own == 0), counts, 0)
    return mean_own, geometric_mean(_size(own, usual, mean_own), votes)


def _size(own: jax.Array, usual: jax.Array, mean_own: jax.Array) -> jax.Array:
    """An array's own size, raised towards the others' if it is small."""
    return jnp.maximum(own, jnp.clip(mean_own, LEAST_SIZE * usual, usual))
