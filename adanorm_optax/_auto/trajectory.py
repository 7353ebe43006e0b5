"""Step 5: following one weight of each row, to learn how far there is to go.

No weight waits for this step, so it runs last, and on a CPU on the rows of many arrays
joined together. A field then holds a value for each row, or for each array.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import batches, magnitudes, sampling
from adanorm_optax._auto.arithmetic import blend, ratio, real_product
from adanorm_optax._auto.batches import Batch
from adanorm_optax._auto.records import (
    ArrayState,
    Evidence,
    Shared,
    Trajectory,
    Weights,
)
from adanorm_optax._auto.whitening import Direction
from adanorm_optax._core.precision import inverse_root

PERSISTENCE_SHARE = 0.02  # The persistence remembers some 50 updates.
_RMS_OVER_MEAN = math.sqrt(math.pi / 2)  # Of normally distributed weights.
_LARGEST_MAGNITUDE = 1e15  # It only keeps the arithmetic finite.


class Sample(NamedTuple):
    """One array's update, as seen at the followed weights."""

    picks: jax.Array
    weight: jax.Array | None  # None if `update` got no `params`.
    direction: jax.Array
    row_moments: jax.Array


class _Position(NamedTuple):
    """Where the followed weights are before this update."""

    saved_origin: jax.Array  # The next `Trajectory.origin`.
    displacement: jax.Array  # w₀ - w
    weight: jax.Array
    first_weight: jax.Array


class _Census(NamedTuple):
    """Sums over each array's followed weights that have had a gradient."""

    active: jax.Array  # How many there are.
    at_zero: jax.Array  # How many of them are 0.
    weight: jax.Array  # Σ |w|
    first_weight: jax.Array  # Σ |w₀|


def pick(
    weights: Sequence[Weights | None], arrays: Sequence[ArrayState], shared: Shared
) -> tuple[list[jax.Array | None], list[ArrayState]]:
    """The followed weights before they move, and the states with their picks."""
    followed: list[jax.Array | None] = []
    new_arrays = []
    for given, array in zip(weights, arrays, strict=True):
        picks = sampling.start(array.trajectory.picks, shared.count, array.layout)
        if given is None:
            followed.append(None)
        else:
            followed.append(sampling.read(given.values, picks, array.layout))
        trajectory = array.trajectory._replace(picks=picks)
        new_arrays.append(array._replace(trajectory=trajectory))
    return followed, new_arrays


def follow(
    samples: Sequence[Sample], arrays: Sequence[ArrayState], shared: Shared
) -> tuple[Evidence, list[ArrayState]]:
    """The arrays' evidence in any order, and the states with their new trajectories."""
    trajectories, evidence = batches.map_joined(
        functools.partial(_follow_joined, shared=shared),
        [array.trajectory for array in arrays],
        samples,
        [array.layout for array in arrays],
    )
    return evidence, [
        array._replace(trajectory=trajectory)
        for array, trajectory in zip(arrays, trajectories, strict=True)
    ]


@jax.jit
def sample_of(
    direction: Direction, weight: jax.Array | None, array: ArrayState
) -> Sample:
    picks = array.trajectory.picks
    read = functools.partial(sampling.read, picks=picks, layout=array.layout)
    return Sample(
        picks=picks,
        weight=weight,
        direction=direction.values(read),
        row_moments=array.row_moments,
    )


@jax.jit
def _follow_joined(
    past: Trajectory, sample: Sample, batch: Batch, shared: Shared
) -> tuple[Trajectory, Evidence]:
    dtype, direction = past.measured_magnitude.dtype, sample.direction
    shared, layouts = shared.like(past.measured_magnitude), batch.layouts
    row_lengths = jnp.array([layout.row_length for layout in layouts], jnp.uint32)
    standard = jnp.array([layout.standard_magnitude for layout in layouts], dtype)
    magnitude = magnitudes.magnitude(
        past.measured_magnitude, standard, shared.mean_measured_magnitude
    )

    # Find where each weight stands. Its trajectory starts at its first gradient.
    past_sum = shared.keeps_sums * past.gradient_sum
    last_direction = shared.keeps_sums * past.last_direction
    is_new = (past_sum == 0) & (last_direction == 0)
    is_active = ~is_new | (direction != 0)
    move = (
        shared.learning_rate
        * shared.relative_step
        * batch.by_row(magnitude * magnitudes.pace(magnitude, shared))
        * direction
    )
    if sample.weight is None:
        position = _position_from_moves(
            past.origin, move, is_new, batch.by_row(standard)
        )
    else:
        position = _position_from_weights(past.origin, move, is_new, sample.weight)

    # Add up what it shows. The gradient is the direction at its row's scale.
    scale = is_active * sample.row_moments * inverse_root(sample.row_moments)
    gradient_sum = shared.fading * past_sum + shared.learning_rate * scale * direction
    terms = (
        _evidence_terms(direction, last_direction, position, gradient_sum, scale),
        _census_terms(position, is_active),
    )
    evidence, census = batch.sums(terms)
    evidence = evidence._replace(slope=magnitude * evidence.slope)

    # A value that is masked or dead says nothing about a row that is learning.
    is_idle = ~is_active & (sample.row_moments > 0)
    ceiling = jnp.maximum(standard, shared.ceiling_growth * magnitude)
    trajectory = Trajectory(
        picks=sampling.advance(sample.picks, batch.by_row(row_lengths), is_idle),
        origin=position.saved_origin,
        gradient_sum=gradient_sum,
        last_direction=direction,
        measured_magnitude=_measure_magnitude(census, ceiling),
        persistence=_next_persistence(past, evidence, census),
    )
    # Each followed weight stands for its whole row.
    return trajectory, optax.tree.scale(row_lengths.astype(dtype), evidence)


def _position_from_weights(
    origin: jax.Array, move: jax.Array, is_new: jax.Array, weight: jax.Array
) -> _Position:
    precision = float(jnp.finfo(weight.dtype).eps)
    # A model may keep an attention mask of -∞ among its parameters.
    weight = jnp.where(jnp.isfinite(weight), weight, 0).astype(origin.dtype)
    origin = jnp.where(is_new, weight, origin)
    displacement, spacing = origin - weight, precision * jnp.abs(weight)
    # A 16-bit weight ignores the first small moves, and would never show that it has
    # further to go. So those count as made, up to two gaps between 16-bit values.
    is_credited = (jnp.abs(move) < spacing / 2) & (jnp.abs(displacement) < 2 * spacing)
    origin += jnp.where(is_credited, move, 0)
    return _Position(
        saved_origin=origin,
        displacement=displacement,
        weight=origin - displacement,
        first_weight=origin,
    )


def _position_from_moves(
    moves: jax.Array, move: jax.Array, is_new: jax.Array, standard: jax.Array
) -> _Position:
    """Unseen weights are taken to start at 0, and to be at least standard."""
    displacement = jnp.where(is_new, 0, moves)
    return _Position(
        saved_origin=displacement + move,
        displacement=displacement,
        weight=jnp.maximum(jnp.abs(displacement), standard),
        first_weight=jnp.zeros_like(displacement),
    )


def _evidence_terms(
    direction: jax.Array,
    last_direction: jax.Array,
    position: _Position,
    gradient_sum: jax.Array,
    scale: jax.Array,
) -> Evidence:
    along = real_product(direction, position.displacement)
    energy = sum(real_product(d, d) for d in (direction, last_direction)) / 2
    return Evidence(
        progress=scale * along,
        slope=jnp.abs(gradient_sum),
        # Weighted by the scale, so that rows with a large gradient outvote idle ones.
        agreement=scale * real_product(direction, last_direction),
        energy=scale * energy,
        outward=jnp.sign(along),
        moved=position.displacement != 0,
    )


def _census_terms(position: _Position, is_active: jax.Array) -> _Census:
    return _Census(
        active=is_active,
        at_zero=is_active & (position.weight == 0),
        weight=is_active * jnp.abs(position.weight),
        first_weight=is_active * jnp.abs(position.first_weight),
    )


def _measure_magnitude(census: _Census, ceiling: jax.Array) -> jax.Array:
    """Longer steps give larger weights, so without a ceiling the two would run away."""
    now, first = (
        _RMS_OVER_MEAN * ratio(total, census.active)
        for total in (census.weight, census.first_weight)
    )
    ceiling = jnp.minimum(ceiling, _LARGEST_MAGNITUDE)
    return jnp.minimum(now, jnp.maximum(first, ceiling))


def _next_persistence(
    past: Trajectory, evidence: Evidence, census: _Census
) -> jax.Array:
    cosine = ratio(evidence.agreement, evidence.energy)
    # The pull on a pruned or clamped weight persists too, though noise hides it.
    lasting = jnp.minimum(cosine + ratio(census.at_zero, census.active), 1)
    persistence = blend(past.persistence, lasting, PERSISTENCE_SHARE)
    return jnp.where(past.measured_magnitude > 0, persistence, 1)
