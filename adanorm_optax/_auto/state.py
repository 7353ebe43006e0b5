"""The state of `auto_adagrad_norm`: its layout, first value and checks."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto import sampling, scaling
from adanorm_optax._auto.step_rule import Estimate
from adanorm_optax._core import checks, mesh
from adanorm_optax._core.precision import (
    ratio,
    working_dtype,
)
from adanorm_optax._core.squares import sum_of_squares
from adanorm_optax._core.trees import trainable_leaves

# Biases and norm scales set the unit only where no matrix does.
VECTOR_VOTE = 1e-6
UNIT_OF_ZEROS = 1e-3


class AutoAdaGradNormState(NamedTuple):
    """The state of `auto_adagrad_norm`. A checkpoint format.

    Attributes:
        count: The number of updates so far.
        step: The latest step size, before the learning rate multiplied it.
        estimate: What the step size is computed from.
        leaves: A `LeafState` for each floating-point leaf, in a flat tuple.
        average: The momentum, a tree like the parameters, or None.
    """

    count: jax.Array  # type: ignore[assignment]
    step: jax.Array
    estimate: Estimate
    leaves: Any
    average: Any


class LeafState(NamedTuple):
    """A checkpoint format. From `picks` on, each field holds one value a row."""

    scale: jax.Array  # The array's initial size in units, and 1 at least.
    moments: scaling.Moments
    picks: jax.Array | None  # Which value of a matrix's row is followed.
    displacement: jax.Array  # The initial value minus the current one.
    mean_gradient: jax.Array
    last_direction: jax.Array
    average: jax.Array | None  # A vector's momentum, if the model keeps none.


def init_leaves(params: Any, has_momentum: bool) -> tuple[jax.Array, Any]:
    """The unit, a geometric mean of the arrays' sizes, and the arrays' states."""
    arrays = [
        jnp.zeros_like(p) if isinstance(p, jax.ShapeDtypeStruct) else jnp.asarray(p)
        for p in trainable_leaves(params)
    ]
    zero = mesh.scalar_zero(arrays, ())
    if not arrays:
        # `optax.tree.map_params` needs a leaf in the tuple's place.
        return zero + UNIT_OF_ZEROS, zero
    squares = jnp.stack([_mean_square(p).astype(zero.dtype) for p in arrays])
    votes = [p.size * (1 if scaling.row_axes(p.shape) else VECTOR_VOTE) for p in arrays]
    weights = jnp.where(squares > 0, jnp.array(votes, zero.dtype), 0)
    log_sizes = jnp.log(jnp.where(squares > 0, squares, 1)) / 2
    mean = ratio((weights * log_sizes).sum(), weights.sum())
    unit = jnp.where(weights.any(), jnp.exp(mean), UNIT_OF_ZEROS)
    scales = jnp.where(squares > 0, jnp.maximum(jnp.exp(log_sizes) / unit, 1), 1)
    return unit, tuple(
        _init_leaf(*pair, has_momentum) for pair in zip(arrays, scales, strict=True)
    )


@jax.jit
def _mean_square(param: jax.Array) -> jax.Array:
    """0 if it is not finite, as in a stored attention mask."""
    mean = sum_of_squares(param) / float(max(param.size, 1))
    return jnp.where(jnp.isfinite(mean), mean, 0)


def _init_leaf(param: jax.Array, scale: jax.Array, has_momentum: bool) -> LeafState:
    moments = scaling.zero_moments(param)
    dtype = working_dtype(param)
    zeros = functools.partial(jnp.zeros_like, moments.rows, dtype)
    is_vector = moments.columns is None
    picks = None if is_vector else sampling.first_picks(param.shape, moments.rows)
    average = zeros() if is_vector and not has_momentum else None
    scale = scale.astype(moments.rows.dtype)
    return LeafState(scale, moments, picks, zeros(), zeros(), zeros(), average)


def check_leaf(
    state: LeafState, slot: int, gradient: jax.Array, path: jax.tree_util.KeyPath
) -> None:
    """Raises unless the state was made for an array of this gradient's shape."""
    found = tuple(map(jnp.shape, jax.tree.leaves(state.moments)))
    if found != (needed := scaling.moment_shapes(gradient.shape)):
        raise ValueError(
            f"`state.leaves[{slot}]` has moments of shapes {found}, but "
            f"{checks.describe(path)} needs {needed}: the state was made for "
            f"another model. {checks.STATE_REMEDY}"
        )


def check_state(state: Any, updates: Any, has_momentum: bool) -> None:
    checks.check_state_type(state, AutoAdaGradNormState)
    if jax.tree.leaves(updates) and (state.average is not None) != has_momentum:
        raise ValueError(
            f"`state` was made {'without' if has_momentum else 'with'} `momentum`, "
            f"unlike this optimizer. {checks.STATE_REMEDY}"
        )
    if has_momentum:
        checks.check_match(updates, state.average, "state.average", checks.STATE_REMEDY)
