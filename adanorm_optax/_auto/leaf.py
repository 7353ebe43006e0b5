"""One array's update: the numbered steps of docs/auto.md."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import path, pinning, sampling, scaling, whitening
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.sketch import SMALL_MATRIX, Sketch
from adanorm_optax._auto.state import LeafState
from adanorm_optax._auto.step_rule import Evidence
from adanorm_optax._core.precision import blend, inverse_root, widen

# Small arrays get momentum even when the model does not.
SMALL_MOMENTUM = 0.8


class Shared(NamedTuple):
    """What is the same for all arrays in one step."""

    count: jax.Array  # type: ignore[assignment]
    rate: jax.Array
    step_size: jax.Array  # The rate is in it.
    unit: jax.Array
    moment_share: jax.Array
    fading: jax.Array  # What the sums along the path keep.
    momentum: jax.Array
    bypass: jax.Array  # The share of the direction that skips momentum.
    has_origins: jax.Array
    to_sizes: jax.Array  # 1, unless the state is of format 1.


class Leaf(NamedTuple):
    """What differs. The result of an update has the update in `values`."""

    values: jax.Array
    state: LeafState
    average: jax.Array | None
    sketch: Sketch | None


@jax.jit
def update_leaf(
    leaf: Leaf,
    param: jax.Array | None,
    decay: jax.Array | None,
    shared: Shared,
    layout: Layout,
) -> tuple[Leaf, jax.Array]:
    """From a gradient to its update, with the stacked sums of `Evidence`."""
    gradient, state, average, sketch = leaf
    shared, decay = optax.tree.cast((shared, decay), state.scale.dtype)
    sample = functools.partial(sampling.sample, picks=state.picks, layout=layout)
    state = state._replace(scale=shared.to_sizes * state.scale)
    scale = jnp.maximum(state.scale / shared.unit, 1)

    # 1. Normalise.
    weight, sampled_average = samples = jax.tree.map(sample, (param, average))
    scaled = scaling.normalise(
        gradient, state.moments, shared.moment_share, layout, jax.tree.leaves(samples)
    )
    direction = scaled.direction
    if average is not None:  # Two loops read it, and XLA would store it for its root.
        direction = widen(gradient) * scaled.row_factor * scaled.column_factor
    # Sampling `direction` itself would make XLA compute it twice.
    columns = sample(scaled.column_factor)
    sampled = widen(sample(gradient)) * scaled.row_factor * columns

    # 2. Whiten.
    if sketch is not None:
        gain, share, correction, sketch = whitening.whiten(
            widen(gradient), scaled, sketch, shared.count, layout
        )
        # A value without a gradient may be masked on purpose, so it stays put.
        direction = jnp.where(gradient == 0, 0, gain * direction - share * correction)
        whitened = sample(gain) * sampled - sample(share) * sample(correction)
        sampled = jnp.where(sampled == 0, 0, whitened)

    # 3. Smooth.
    size = layout.row_count * layout.row_length
    if not layout.row_axes or (sketch is not None and size <= SMALL_MATRIX):
        shared = shared._replace(momentum=jnp.maximum(shared.momentum, SMALL_MOMENTUM))
    smoothed, own_average, sampled_smoothed = direction, state.average, sampled
    if average is not None:
        average, smoothed = _smooth(average, direction, shared)
        sampled_smoothed = _smooth(sampled_average, sampled, shared)[1]
    elif own_average is not None:
        own_average, smoothed = _smooth(own_average, direction, shared)
        sampled_smoothed = sample(smoothed)

    # 4. Move.
    update = -(shared.step_size * scale) * smoothed
    if decay is not None and param is not None:
        update -= shared.step_size * decay * widen(param)

    # 5. Gather evidence for the next step size.
    move = shared.step_size * scale * sampled_smoothed
    if sketch is not None and weight is not None:
        sketch = pinning.watch(sketch, weight, move, layout)
    state, sums = _follow_path(
        state._replace(moments=scaled.moments, average=own_average),
        weight=weight,
        direction=sampled,
        move=move,
        decay=None if decay is None else decay / scale,
        shared=shared._replace(fading=shared.fading * jnp.sqrt(scaled.past_share)),
        layout=layout,
    )
    # Each sampled value stands for its whole row.
    weights = layout.row_length * jnp.stack(Evidence(1, scale, 1, 1, 1, 1, 1))
    return Leaf(update, state, average, sketch), weights * sums


def skip_leaf(state: LeafState, shared: Shared) -> LeafState:
    """Keeps the state of an array without a gradient in step with the others'."""
    # A blank path will take its origin from wherever the weights then are.
    kept = jnp.where(shared.has_origins, 1, 0)
    return state._replace(
        scale=shared.to_sizes * state.scale,
        mean_gradient=kept * shared.fading * state.mean_gradient,
        last_direction=kept * state.last_direction,
    )


def _smooth(
    average: jax.Array, direction: jax.Array, shared: Shared
) -> tuple[jax.Array, jax.Array]:
    """The new moving average, and its mix with the direction."""
    average = blend(average, direction, 1 - shared.momentum)
    return average, blend(average, direction, shared.bypass)


def _follow_path(
    state: LeafState,
    weight: jax.Array | None,
    direction: jax.Array,
    move: jax.Array,
    decay: jax.Array | None,
    shared: Shared,
    layout: Layout,
) -> tuple[LeafState, jax.Array]:
    before = path.Path(state.displacement, state.mean_gradient, state.last_direction)
    if weight is not None:  # A stored mask may be infinite.
        weight = jnp.where(jnp.isfinite(weight), weight, 0)
    displacement, follows, anchor = path.locate(
        before, weight, move, shared.has_origins > 0
    )
    is_idle = before.is_blank() & (direction == 0)
    rows = state.moments.rows
    gradient_size = jnp.where(follows & ~is_idle, rows * inverse_root(rows), 0)
    # Where decay balances the gradient, a weight has arrived.
    pull = direction if decay is None or weight is None else direction + decay * weight
    gradient = gradient_size * pull
    gradient_sum = shared.fading * before.gradient_sum + shared.rate * gradient
    summed = before._replace(gradient_sum=gradient_sum)
    sums = path.weigh(gradient, direction, displacement, gradient_size, summed)

    picks = state.picks
    if picks is not None:
        # A value that is masked or dead says nothing about a row that is learning.
        picks = sampling.advance(picks, layout, is_idle & (rows > 0))
    return state._replace(
        picks=picks,
        displacement=anchor,
        mean_gradient=gradient_sum,
        last_direction=direction,
    ), sums
