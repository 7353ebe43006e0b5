"""What `auto_adagrad_norm` keeps and does for each array."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax import _arithmetic, _checks, _factored, _mesh, _sampling
from adanorm_optax._arithmetic import blend, squared_magnitude, widen
from adanorm_optax._distance import Evidence
from adanorm_optax._grouping import trainable_leaves

# Vectors are small, so they get momentum even when matrices do not.
VECTOR_MOMENTUM = 0.8
# Biases and norm scales set the unit only where no matrix does.
VECTOR_VOTE = 1e-6
UNIT_OF_ZEROS = 1e-3


class LeafState(NamedTuple):
    """A checkpoint format. From `picks` on, each field holds one value a row."""

    scale: jax.Array  # The array's initial size in units, and 1 at least.
    moments: _factored.Moments
    picks: jax.Array | None  # Which value of a matrix's row is followed.
    displacement: jax.Array  # The initial value minus the current one.
    mean_gradient: jax.Array
    last_direction: jax.Array
    average: jax.Array | None  # A vector's momentum, if the model keeps none.


class Shared(NamedTuple):
    """What is the same for all arrays in one step."""

    step_size: Any
    moment_share: Any  # This step's share in the mean squares.
    path_share: Any  # Its share in the mean gradient.
    momentum: Any
    bypass: Any  # The share of the direction that skips momentum.


def init_leaves(params: Any, has_momentum: bool) -> tuple[jax.Array, Any]:
    """The unit, a geometric mean of the arrays' sizes, and the arrays' states."""
    arrays = [
        jnp.zeros_like(p) if isinstance(p, jax.ShapeDtypeStruct) else jnp.asarray(p)
        for p in trainable_leaves(params)
    ]
    zero = _mesh.scalar_zero(arrays, ())
    if not arrays:
        # `optax.tree.map_params` needs a leaf in the tuple's place.
        return zero + UNIT_OF_ZEROS, zero
    squares = jnp.stack([_mean_square(p).astype(zero.dtype) for p in arrays])
    votes = [
        p.size * (1 if _factored.row_axes(p.shape) else VECTOR_VOTE) for p in arrays
    ]
    weights = jnp.where(squares > 0, jnp.array(votes, zero.dtype), 0)
    log_sizes = jnp.log(jnp.where(squares > 0, squares, 1)) / 2
    mean = _arithmetic.ratio((weights * log_sizes).sum(), weights.sum())
    unit = jnp.where(weights.any(), jnp.exp(mean), UNIT_OF_ZEROS)
    scales = jnp.where(squares > 0, jnp.maximum(jnp.exp(log_sizes) / unit, 1), 1)
    return unit, tuple(
        _init_leaf(*pair, has_momentum) for pair in zip(arrays, scales, strict=True)
    )


@jax.jit
def _mean_square(param: jax.Array) -> jax.Array:
    """0 if it is not finite, as in a stored attention mask."""
    mean = _arithmetic.sum_of_squares(param) / float(max(param.size, 1))
    return jnp.where(jnp.isfinite(mean), mean, 0)


def _init_leaf(param: jax.Array, scale: jax.Array, has_momentum: bool) -> LeafState:
    moments = _factored.zero_moments(param)
    dtype = _arithmetic.working_dtype(param)
    zeros = functools.partial(jnp.zeros_like, moments.rows, dtype)
    is_vector = moments.columns is None
    picks = None if is_vector else _sampling.first_picks(param.shape, moments.rows)
    average = zeros() if is_vector and not has_momentum else None
    scale = scale.astype(moments.rows.dtype)
    return LeafState(scale, moments, picks, zeros(), zeros(), zeros(), average)


def check_leaf(
    state: LeafState, slot: int, gradient: jax.Array, path: jax.tree_util.KeyPath
) -> None:
    """Raises unless the state was made for an array of this gradient's shape."""
    found = tuple(map(jnp.shape, jax.tree.leaves(state.moments)))
    if found != (needed := _factored.moment_shapes(gradient.shape)):
        raise ValueError(
            f"`state.leaves[{slot}]` has moments of shapes {found}, but "
            f"{_checks.describe(path)} needs {needed}: the state was made for "
            f"another model. {_checks.STATE_REMEDY}"
        )


@jax.jit
def update_leaf(
    gradient: jax.Array, state: LeafState, average: jax.Array | None, shared: Shared
) -> tuple[jax.Array, LeafState, jax.Array | None, jax.Array]:
    """The direction to descend, the new state and momentum, and stacked evidence."""
    shared = optax.tree.cast(shared, state.scale.dtype)
    row_factor, column_factor, moments = _factored.scaling_factors(
        gradient, state.moments, shared.moment_share
    )
    direction = widen(gradient) * row_factor * column_factor
    sample = functools.partial(_sampling.sample, picks=state.picks)
    # Sampling `direction` would fetch the gradient's scattered values again.
    sampled_gradient = widen(sample(gradient))
    column_factor = sample(jnp.broadcast_to(column_factor, gradient.shape))
    sampled_direction = moved = sampled_gradient * row_factor * column_factor

    own_average = state.average
    if moments.columns is None:
        shared = shared._replace(momentum=jnp.maximum(shared.momentum, VECTOR_MOMENTUM))
    if average is not None:
        direction, average = _add_momentum(direction, average, shared)
        moved = sample(direction)
    elif own_average is not None:
        direction, own_average = _add_momentum(direction, own_average, shared)
        moved = direction

    mean_gradient = blend(state.mean_gradient, sampled_gradient, shared.path_share)
    terms = Evidence(
        progress=(sampled_gradient.conj() * state.displacement).real,
        slope=state.scale * jnp.abs(mean_gradient),
        agreement=(sampled_direction.conj() * state.last_direction).real,
        energy=squared_magnitude(sampled_direction),
        last_energy=squared_magnitude(state.last_direction),
    )
    # Each sampled value stands for its whole row.
    length = float(_factored.row_length(gradient.shape))
    sums = length * jnp.stack(terms, -1).sum(range(gradient.ndim))
    displacement = state.displacement + shared.step_size * state.scale * moved
    picks = state.picks
    if picks is not None:
        # A value that is masked or dead says nothing about a row that is learning.
        is_idle = (displacement == 0) & (moved == 0) & (moments.rows > 0)
        picks = _sampling.advance(picks, gradient.shape, is_idle)
    state = state._replace(
        moments=moments,
        picks=picks,
        displacement=displacement,
        mean_gradient=mean_gradient,
        last_direction=sampled_direction,
        average=own_average,
    )
    return state.scale * direction, state, average, sums


def _add_momentum(
    direction: jax.Array, average: jax.Array, shared: Shared
) -> tuple[jax.Array, jax.Array]:
    average = blend(average, direction, 1 - shared.momentum)
    return blend(average, direction, shared.bypass), average
