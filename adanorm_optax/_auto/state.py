"""The state of `auto_adagrad_norm`. Zeros are a fresh one.

This is a checkpoint format, so `carry_over` must follow any change.
"""

from typing import NamedTuple

import jax
import optax

FORMAT = 5


class Sketch(NamedTuple):
    """The few strongest directions on each side of a matrix's gradients."""

    left: jax.Array  # An orthonormal basis along the array's longest axis.
    right: jax.Array  # Another, along the other axes.
    values: jax.Array  # The mean square along each direction: left first, then right.
    trace: jax.Array  # The mean squared norm, for each matrix of a stack.


class ArrayState(NamedTuple):
    row_moments: jax.Array  # The EMA of each row's mean squared gradient.
    column_moments: jax.Array | None  # A vector has none.
    sketch: Sketch | None  # Of a matrix, with `whiten`.
    small_average: jax.Array | None  # A small array's momentum, if the model has none.


class SampleTable(NamedTuple):
    """The sampled weights w. The first axis has the arrays, sorted by name."""

    # A value for each sample of each array.
    row_shift: jax.Array  # How far the sample has moved from its first position.
    column_shift: jax.Array
    origin: jax.Array  # w₀, the weight at its first gradient.
    displacement: jax.Array  # w₀ - w̄, where w̄ is the weight's EMA.
    gradient_sum: jax.Array  # Σ λ g, where λ is the learning rate.
    last_scaled: jax.Array  # The latest scaled gradient.
    last_difference: jax.Array  # That, less the one before it.
    # A value for each array.
    weight_rms: jax.Array  # It is 0 before any gradient.
    autocorrelation: jax.Array  # The EMA of the cosine of successive scaled gradients.
    numerator: jax.Array  # Of the estimate of the distance: Σ λ⟨g, w₀ - w̄⟩.
    expected_lag: jax.Array  # The mean |w - w̄|, if only this optimizer moves w.
    jump_count: jax.Array  # How often its weights were found replaced.
    array_distance: jax.Array  # It is below the run's while the array is late.
    array_step_size: jax.Array  # Of the latest update, before the learning rate.
    mean_square: jax.Array  # Of the recent gradients. Only `metrics` reads it.
    gradient_count: jax.Array  # How many gradients it has had that were not all 0.


class RuleState(NamedTuple):
    """The scalars from which the next relative step follows."""

    step_size: jax.Array  # Of the latest update, before the learning rate.
    # Not "learning_rate", or `optax.tree.get` would find it beside an injected one.
    last_rate: jax.Array
    held_rate: jax.Array  # The latest learning rate that moved the weights.
    held_for: jax.Array  # For how many updates in a row it has been the same.
    time: jax.Array  # `age.py` says how it differs from the count.
    time_floor: jax.Array  # It rises whenever the time is rewound.
    distance: jax.Array  # It never falls, but above 1 it is only the latest estimate.
    # EMAs of the cosine between successive scaled gradients.
    recent_cosine: jax.Array
    long_run_cosine: jax.Array
    squared_cosine: jax.Array  # It is 0 for noise, and 1 for gradients without any.
    difference_squared_cosine: jax.Array  # The same for the gradients' differences.
    mean_outward_sign: jax.Array  # 1 if all weights move away from w₀, 0 if half do.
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
