"""Estimating how far the weights have to go, and the step size that follows.

The estimate is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss
is convex, Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the largest distance from an
initial value to its optimum.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._arithmetic import blend, ratio

# Distances and steps, in units of a typical initial weight.
FIRST_DISTANCE, LARGEST_DISTANCE = 1e-5, 1e15
USUAL_STEP, USUAL_STEP_HORIZON = 0.06, 2000
# The limits of a step, in units of the distance.
SHORTEST_STEP, LONGEST_STEP = 0.25, 5.0
MOMENT_DECAY, PATH_DECAY, COHERENCE_DECAY = 0.999, 0.9995, 0.98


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
        """The step that suits most networks, if the distance allows it."""
        age = count.astype(self.unit.dtype) / USUAL_STEP_HORIZON
        usual = USUAL_STEP * self.unit * lax.rsqrt(1 + age)
        shortest = (SHORTEST_STEP + self.coherence) * self.distance
        return jnp.clip(usual, shortest, LONGEST_STEP * self.distance)

    def add_step(self, rate: Any) -> Self:
        """Makes room in the means for a step that is taken at this rate."""
        return self._replace(
            moment_weight=MOMENT_DECAY * self.moment_weight + 1,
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
