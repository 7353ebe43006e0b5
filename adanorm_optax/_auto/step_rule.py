"""Estimating how far the weights have to go, and the step size that follows.

The estimate is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss
is convex, Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the largest distance from an
initial value to its optimum.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from adanorm_optax._core.precision import blend, inverse_root, ratio

# Distances and steps, in units of a typical initial weight.
FIRST_DISTANCE, LARGEST_DISTANCE = 1e-5, 1e15
# The usual step has fallen by √2 after this many updates.
USUAL_STEP_FADES = 2000
# No step is shorter than this many distances over √(count + HEAD_START).
SHORTEST_STEP, HEAD_START = 2.0, 25
# Without `params`, a distance is taken on trust up to a unit or to this length.
TRUSTED_DISTANCE, TRAVEL_GAIN = 0.3, 0.5
# At a constant rate the step has halved after this many updates, down to a floor.
DAMPING_HALVED, DAMPING_FLOOR = 100, 0.15
OVERSHOOT_GAIN, OVERSHOOT_COSINE, LEAST_DAMPING = 0.01, -0.5, 1e-10
PATH_DECAY, COHERENCE_DECAY = 0.9995, 0.98
# Gradients without noise need no long average, and they shrink fast.
NOISY_MOMENT_SHARE, COHERENT_MOMENT_SHARE = 0.001, 0.05
NOISY_BYPASS = 0.6


class Pace(NamedTuple):
    """The step is usual · (distance / unit)^power units, up to `longest` distances."""

    usual: float
    power: float
    longest: float


PLAIN_PACE = Pace(usual=0.08**0.5, power=1 / 2, longest=5)
# Whitened steps are not held back by the stiffest directions, so they vary less.
WHITENED_PACE = Pace(usual=0.105, power=1 / 6, longest=10)


class Evidence(NamedTuple):
    """Sums over the weights in one step."""

    progress: Any  # ⟨gradient, displacement⟩
    slope: Any  # ‖scale · sum of gradients‖₁
    agreement: Any  # ⟨direction, last direction⟩
    energy: Any  # ‖direction‖²
    last_energy: Any
    reach: Any  # ⟨|gradient|, |displacement|⟩, the most that `progress` could be.
    dissent: Any  # Positive if more than a few weights have stopped travelling.


class Shared(NamedTuple):
    """What is the same for all arrays in one step."""

    count: jax.Array  # type: ignore[assignment]
    rate: jax.Array
    step_size: jax.Array  # The rate is in it.
    unit_of_scales: jax.Array
    moment_share: jax.Array
    fading: jax.Array  # What the sums along the path keep.
    momentum: jax.Array
    bypass: jax.Array  # The share of the direction that skips momentum.
    has_origins: jax.Array


class StepRule(NamedTuple):
    """The scalars that all arrays share."""

    unit: jax.Array  # The size of a typical initial weight.
    distance: jax.Array
    progress: jax.Array  # The sum of `Evidence.progress` along the path.
    coherence: jax.Array  # The mean cos² of successive directions; 0 for noise.
    damping: jax.Array
    last_rate: jax.Array

    def step(self, count: jax.Array, whiten: bool) -> jax.Array:
        """On a log scale, between the distance and a network's usual step.

        Far from the start it is the distance over √count, as in AdaGrad-Norm.
        """
        near = jnp.minimum(self.distance, self.unit)
        pace = WHITENED_PACE if whiten else PLAIN_PACE
        usual = pace.usual * self.unit / jnp.sqrt(1 + count / USUAL_STEP_FADES)
        midway = jnp.minimum(
            usual * (near / self.unit) ** pace.power, pace.longest * near
        )
        shortest = SHORTEST_STEP * self.distance / jnp.sqrt(count + HEAD_START)
        # The second decays by itself, so it needs less damping.
        return jnp.maximum(self.damping * midway, jnp.sqrt(self.damping) * shortest)

    def bypass(self) -> jax.Array:
        """The share of the direction that skips momentum: most, if it is noisy."""
        return NOISY_BYPASS * (1 - self.coherence) ** 4

    def moment_share(self, count: jax.Array) -> jax.Array:
        """This gradient's share in the mean squares."""
        least = blend(NOISY_MOMENT_SHARE, COHERENT_MOMENT_SHARE, self.coherence)
        return jnp.maximum(1 / (count + 1), least)

    def revise(
        self,
        evidence: Evidence,
        fading: jax.Array,
        rate: jax.Array,
        count: jax.Array,
        sees_weights: bool,
    ) -> Self:
        """`evidence` has one entry for each array."""
        total = Evidence(*(sums.sum() for sums in evidence))
        norms = inverse_root(total.energy) * inverse_root(total.last_energy)
        cosine = total.agreement * norms
        progress = fading * self.progress + rate * total.progress
        bound = ratio(progress, total.slope) * self._trust(cosine, total)
        distance = jnp.maximum(self.distance, bound)
        distance = distance.clip(
            FIRST_DISTANCE * self.unit, LARGEST_DISTANCE * self.unit
        )
        if not sees_weights:
            travelling = (evidence.dissent <= 0).all()
            distance = jnp.minimum(
                distance, self._credible_distance(cosine, travelling)
            )
        return self._replace(
            distance=distance,
            progress=progress,
            coherence=blend(self.coherence, cosine**2, 1 - COHERENCE_DECAY),
            damping=self._next_damping(cosine, rate == self.last_rate, count),
            last_rate=rate,
        )

    def _trust(self, cosine: jax.Array, evidence: Evidence) -> jax.Array:
        """Directions that agree but lead nowhere are correlated noise, not travel."""
        straightness = jnp.maximum(ratio(evidence.progress, evidence.reach), 0)
        correlation = jnp.maximum(self.coherence, jnp.maximum(cosine, 0) ** 2)
        return jnp.maximum((1 - correlation) ** 2, straightness**16)

    def _credible_distance(self, cosine: jax.Array, travelling: jax.Array) -> jax.Array:
        """Unseen weights that are held back look as if they had far to go.

        So the distance grows only while all travel, and falls if they overshoot.
        """
        change = jnp.where(travelling | (cosine < OVERSHOOT_COSINE), cosine, 0)
        trusted = jnp.maximum(self.unit, TRUSTED_DISTANCE)
        return jnp.maximum(self.distance * jnp.exp(TRAVEL_GAIN * change), trusted)

    def _next_damping(
        self, cosine: jax.Array, rate_is_held: jax.Array, count: jax.Array
    ) -> jax.Array:
        """While the caller's rate stands still, this takes a schedule's place."""
        change = OVERSHOOT_GAIN * (cosine - OVERSHOOT_COSINE)
        change = jnp.where(rate_is_held, change, jnp.maximum(change, 0))
        decay = jnp.where(rate_is_held, 1 / (DAMPING_HALVED + count), 0)
        most = jnp.maximum(self.damping * (1 - decay), DAMPING_FLOOR)
        least = jnp.asarray(LEAST_DAMPING, most.dtype)
        return jnp.clip(self.damping * jnp.exp(change), least, most)


def path_fading(last_step: jax.Array, step: jax.Array) -> jax.Array:
    """What the sums along the path keep. Each update weighs its step size squared."""
    # The limit keeps the sums finite when a step falls by many orders of magnitude.
    return PATH_DECAY * jnp.minimum((last_step / step) ** 2, 1.05)
