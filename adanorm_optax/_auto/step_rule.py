"""Estimating how far the weights have to go, and the step size that follows.

The estimate is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss
is convex, Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the largest distance from an
initial value to its optimum.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from adanorm_optax._core.precision import (
    blend,
    ratio,
)

# Distances and steps, in units of a typical initial weight.
FIRST_DISTANCE, LARGEST_DISTANCE = 1e-5, 1e15
USUAL_STEP = 0.08
# The usual step has halved after this many steps.
USUAL_STEP_HALVED = 2000
# The limits of a step, in units of the distance.
SHORTEST_STEP, LONGEST_STEP = 0.25, 5.0
PATH_DECAY, COHERENCE_DECAY = 0.9995, 0.98
# Gradients without noise need no long average, and they shrink fast.
NOISY_MOMENT_DECAY, COHERENT_MOMENT_DECAY = 0.999, 0.95
NOISY_BYPASS = 0.6


class Evidence(NamedTuple):
    """Sums over the weights in one step."""

    progress: Any  # ⟨gradient, displacement⟩
    slope: Any  # ‖scale · mean gradient‖₁
    agreement: Any  # ⟨direction, last direction⟩
    energy: Any  # ‖direction‖²
    last_energy: Any


class Estimate(NamedTuple):
    """The scalars that all arrays share. A checkpoint format."""

    unit: jax.Array  # The size of a typical initial weight.
    distance: jax.Array
    progress: jax.Array  # The mean of `Evidence.progress` along the path.
    coherence: jax.Array  # The mean cos² of successive directions; 0 for noise.
    moment_weight: jax.Array  # How many steps the mean squares stand for.
    path_weight: jax.Array  # The same for the means along the path.

    @classmethod
    def start(cls, unit: jax.Array) -> Self:
        zeros = (jnp.zeros_like(unit) for _ in range(4))
        return cls(unit, FIRST_DISTANCE * unit, *zeros)

    def step(self, count: jax.Array) -> jax.Array:
        """Midway, on a log scale, between the distance and a network's usual step."""
        usual = USUAL_STEP / (1 + count.astype(self.unit.dtype) / USUAL_STEP_HALVED)
        midway = self.distance * jnp.sqrt(usual * self.unit / self.distance)
        limits = SHORTEST_STEP * self.distance, LONGEST_STEP * self.distance
        return jnp.clip(midway, *limits)

    def bypass(self) -> jax.Array:
        """The share of the direction that skips momentum: most, if it is noisy."""
        return NOISY_BYPASS * (1 - self.coherence) ** 4

    def add_step(self, rate: Any) -> Self:
        """Makes room in the means for a step that is taken at this rate."""
        decay = blend(NOISY_MOMENT_DECAY, COHERENT_MOMENT_DECAY, self.coherence)
        return self._replace(
            moment_weight=decay * self.moment_weight + 1,
            path_weight=PATH_DECAY * self.path_weight + rate,
        )

    def revise(self, evidence: Evidence, path_share: jax.Array) -> Self:
        progress = blend(self.progress, evidence.progress, path_share)
        bound = ratio(progress, evidence.slope)
        distance = jnp.clip(bound, self.distance, LARGEST_DISTANCE * self.unit)
        squared_cosine = ratio(
            evidence.agreement**2, evidence.energy * evidence.last_energy
        )
        # Steps count by distance², so the timid first ones are soon forgotten.
        fading = (self.distance / distance) ** 2
        return self._replace(
            distance=distance,
            progress=progress,
            coherence=blend(self.coherence, squared_cosine, 1 - COHERENCE_DECAY),
            moment_weight=fading * self.moment_weight,
            path_weight=fading * self.path_weight,
        )
