"""What the six steps pass to one another. None of these is saved as it is."""

from typing import NamedTuple, Self

import jax
import optax

from adanorm_optax._auto.layout import Layout


class Hyperparameters(NamedTuple):
    """Their values in this update."""

    learning_rate: jax.Array
    momentum: jax.Array
    least_distance: jax.Array  # What `initial_step` stands for.


class Weights(NamedTuple):
    """One array of `params`, if `update` got them."""

    values: jax.Array
    decay: jax.Array | None


class Sketch(NamedTuple):
    left: jax.Array  # An orthonormal basis along the array's longest axis.
    right: jax.Array  # Another, along the other axes.
    values: jax.Array  # The mean square along each direction: left first, then right.
    trace: jax.Array  # The mean squared norm, for each matrix of a stack.


class Trajectory(NamedTuple):
    """Where one array's followed weights have been. All but two have a value a row."""

    picks: jax.Array  # All 0 in a vector.
    origin: jax.Array  # w₀. Without `params`, w₀ - w as the moves add up.
    gradient_sum: jax.Array
    last_direction: jax.Array
    measured_magnitude: jax.Array  # A scalar, which is 0 before any gradient.
    persistence: jax.Array  # A scalar, which only a matrix with a sketch saves.


class ArrayState(NamedTuple):
    layout: Layout
    row_moments: jax.Array
    column_moments: jax.Array | None  # A vector has none.
    sketch: Sketch | None
    average: jax.Array | None  # The momentum.
    trajectory: Trajectory


class StepRule(NamedTuple):
    """The scalars from which the next relative step follows."""

    step_size: jax.Array  # Of the latest update.
    distance: jax.Array  # It never falls, but above 1 it is only the latest estimate.
    progress: jax.Array  # The fading sum of `Evidence.progress`.
    coherence: jax.Array
    damping: jax.Array
    held_rate: jax.Array  # The highest learning rate since it last fell by a stair.


class WorkingState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    keeps_sums: jax.Array  # 0 if the trajectories start again, else 1.
    rule: StepRule
    arrays: list[ArrayState]  # Those that have a gradient.


class Aged(NamedTuple):
    """All that changes as a run grows old."""

    rising_share: jax.Array  # In a moment, of a square that is above it.
    falling_share: jax.Array  # Of one that is below.
    slack: jax.Array  # The factor by which the limit on a mean square has opened.
    evidence_weight: jax.Array  # The factor on the estimate of the distance.
    least_pace: jax.Array  # The factor by which large weights may be slowed.


class Shared(NamedTuple):
    """The scalars that are the same for all arrays in one update."""

    count: jax.Array  # type: ignore[assignment]
    learning_rate: jax.Array
    momentum: jax.Array
    relative_step: jax.Array
    mean_magnitude: jax.Array
    mean_measured_magnitude: jax.Array
    aged: Aged
    coherence: jax.Array
    ceiling_growth: jax.Array  # The factor by which a magnitude may rise.
    fading: jax.Array  # The part of itself that each sum over time keeps.
    keeps_sums: jax.Array

    def like(self, real: jax.Array) -> Self:
        """In the dtype of this array, for a model that mixes float32 and float64."""
        return optax.tree.cast(self, real.dtype)


class Evidence(NamedTuple):
    """Sums over the weights w, with gradient g and direction d, one for each array."""

    progress: jax.Array  # ⟨g, w₀ - w⟩
    slope: jax.Array  # magnitude · ‖Σ g‖₁
    agreement: jax.Array  # ⟨d, the last d⟩
    energy: jax.Array  # The mean of those two directions' squared norms.
    outward: jax.Array  # How many more weights go away from their origin than back.
    moved: jax.Array  # How many have left their origin.
