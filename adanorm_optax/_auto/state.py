"""The state of `auto_adagrad_norm`. Zeros are a fresh one.

This is a checkpoint format, so `carry_over` must follow any change.
"""

from typing import NamedTuple

import jax
import optax

FORMAT = 5


class Sketch(NamedTuple):
    left: jax.Array  # An orthonormal basis along the array's longest axis.
    right: jax.Array  # Another, along the other axes.
    values: jax.Array  # The mean square along each direction: left first, then right.
    trace: jax.Array  # The mean squared norm, for each matrix of a stack.


class ArrayState(NamedTuple):
    row_moments: jax.Array
    column_moments: jax.Array | None  # A vector has none.
    sketch: Sketch | None  # Of a matrix, with `whiten`.
    small_average: jax.Array | None  # A small array's momentum, if the model has none.


class SampleTable(NamedTuple):
    """The followed weights. The first axis has the arrays, sorted by name."""

    # A value for each slot of each array.
    row_shift: jax.Array  # How far the slot has moved from its first place.
    column_shift: jax.Array
    origin: jax.Array  # w₀, the weight at its first gradient.
    displacement: jax.Array  # w₀ - w̄, where w̄ is the weight's moving average.
    gradient_sum: jax.Array
    last_scaled: jax.Array  # The latest gradient, after step 1.
    last_change: jax.Array  # That, less the one before it.
    # A value for each array.
    measured_magnitude: jax.Array  # It is 0 before any gradient.
    persistence: jax.Array
    progress: jax.Array  # The fading sum of ⟨g, w₀ - w̄⟩, times the learning rate.
    expected_lag: jax.Array  # The mean |w - w̄|, if only this optimizer moves w.
    jump_count: jax.Array  # How often its weights were found replaced.
    own_distance: jax.Array  # It is below the run's while the array is late.
    own_step_size: jax.Array  # Of the latest update, before the learning rate.
    mean_square: jax.Array  # Of the recent gradients.
    gradient_count: jax.Array  # How many gradients it has had that were not all 0.


class RuleState(NamedTuple):
    """The scalars from which the next relative step follows."""

    step_size: jax.Array  # Of the latest update, before the learning rate.
    # Not "learning_rate", or `optax.tree.get` would find it beside an injected one.
    last_rate: jax.Array
    held_rate: jax.Array  # The rate of the latest update that was not idle.
    held_for: jax.Array  # How many such updates in a row have had that rate.
    time: jax.Array  # `age.py` says how it differs from the count.
    least_time: jax.Array  # It rises whenever the time goes back.
    distance: jax.Array  # It never falls, but above 1 it is only the latest estimate.
    coherence: jax.Array
    recent_cosine: jax.Array  # Of successive gradients, with its sign.
    usual_cosine: jax.Array  # The same, over a far longer time.
    smoothness: jax.Array  # The mean cos² of successive changes of the gradient.
    outwardness: jax.Array  # The mean sign of the weights' moves from their origins.
    log_damping: jax.Array
    log_late_factor: jax.Array  # By this factor, late arrays slow the others.


class AutoAdaGradState(NamedTuple):
    """The state of `auto_adagrad_norm`."""

    format: jax.Array  # `FORMAT`, once an update has written the state.
    count: jax.Array  # type: ignore[assignment]  # Only schedules read it.
    rule: RuleState
    table: SampleTable
    arrays: dict[str, ArrayState]  # By name, for each floating-point array with values.
    # The momentum. As a tree like the parameters, it gets their sharding from Flax.
    average: optax.Params | None
