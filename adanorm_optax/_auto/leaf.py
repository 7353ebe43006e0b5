"""One array's update: the numbered steps of docs/auto.md."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import record, sampling, scaling, whitening
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.path import Path
from adanorm_optax._auto.pinning import Pins
from adanorm_optax._auto.sketch import Sketch
from adanorm_optax._auto.state import LeafState, always_has_momentum
from adanorm_optax._auto.step_rule import Shared
from adanorm_optax._core.precision import blend, widen
from adanorm_optax._core.squares import keep_narrow

# Small arrays get momentum even when the model does not.
SMALL_MOMENTUM = 0.8


class Leaf(NamedTuple):
    """An array's gradient, or afterwards its update, with its state."""

    values: jax.Array
    state: LeafState
    average: jax.Array | None
    sketch: Sketch | None


class Job(NamedTuple):
    """All that differs between arrays."""

    leaf: Leaf
    param: jax.Array | None
    decay: jax.Array | None
    layout: Layout


class Moved(NamedTuple):
    """An array that has its update, but has yet to record it."""

    leaf: Leaf
    column_squares: jax.Array
    observation: record.Observation


@jax.jit
def update_leaf(job: Job, shared: Shared) -> tuple[Leaf, record.Report]:
    """Steps 1 to 5."""
    moved = move(job, shared)
    recorded, report = record.record(moved.observation, shared)
    return finish(moved, recorded), report


@jax.jit
def move(job: Job, shared: Shared) -> Moved:
    """Steps 1 to 4, which are all that reads the whole gradient."""
    (gradient, state, average, sketch), param, decay, layout = job
    gradient = keep_narrow(gradient)
    shared, decay = optax.tree.cast((shared, decay), state.scale.dtype)
    sample = functools.partial(sampling.sample, picks=state.picks, layout=layout)
    weight, sampled_average = samples = jax.tree.map(sample, (param, average))
    scale = jnp.maximum(state.scale / shared.unit_of_scales, 1)

    # 1. Normalise.
    scaled = scaling.normalise(
        gradient, state.moments, shared.moment_share, layout, jax.tree.leaves(samples)
    )
    direction = widen(gradient) * scaled.row_factor * scaled.column_factor
    # Sampling `direction` itself would make XLA compute it twice.
    sampled = widen(sample(gradient)) * scaled.row_factor * sample(scaled.column_factor)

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
    if always_has_momentum(layout, whiten=sketch is not None):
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

    observation = record.Observation(
        past=_rows_of(state, sketch),
        squares=scaled.row_squares,
        weight=weight,
        direction=sampled,
        smoothed=sampled_smoothed,
        size=state.scale,
        decay=decay,
        row_length=jnp.uint32(layout.row_length),
        layout=Layout.of((state.displacement.size,), layout.split),
    )
    leaf = Leaf(update, state._replace(average=own_average), average, sketch)
    flat = jax.tree.map(lambda x: x.ravel() if x.ndim else x, observation)
    return Moved(leaf, scaled.column_squares, flat)


@jax.jit
def finish(moved: Moved, recorded: record.Recorded) -> Leaf:
    """Puts what step 5 recorded into the array's state."""
    leaf, state, sketch = moved.leaf, moved.leaf.state, moved.leaf.sketch
    rows = jax.tree.map(
        lambda new, old: new.reshape(old.shape), recorded.rows, _rows_of(state, sketch)
    )
    columns = state.moments.columns
    if columns is not None:
        columns = blend(columns, moved.column_squares, recorded.moment_share)
    if sketch is not None:
        sketch = sketch._replace(marks=rows.pins.marks, pinned=rows.pins.pinned)
    state = state._replace(
        moments=scaling.Moments(rows.moments, columns),
        picks=rows.picks,
        displacement=rows.path.anchor,
        mean_gradient=rows.path.gradient_sum,
        last_direction=rows.path.last_direction,
    )
    return leaf._replace(state=state, sketch=sketch)


def skip_leaf(state: LeafState, shared: Shared) -> LeafState:
    """Keeps the state of an array without a gradient in step with the others'."""
    # A blank path will take its origin from wherever the weights then are.
    kept = jnp.where(shared.has_origins, 1, 0)
    return state._replace(
        mean_gradient=kept * shared.fading * state.mean_gradient,
        last_direction=kept * state.last_direction,
    )


def _smooth(
    average: jax.Array, direction: jax.Array, shared: Shared
) -> tuple[jax.Array, jax.Array]:
    """The new moving average, and its mix with the direction."""
    average = blend(average, direction, 1 - shared.momentum)
    return average, blend(average, direction, shared.bypass)


def _rows_of(state: LeafState, sketch: Sketch | None) -> record.Rows:
    path = Path(state.displacement, state.mean_gradient, state.last_direction)
    pins = None if sketch is None else Pins(sketch.marks, sketch.pinned)
    return record.Rows(state.moments.rows, state.picks, path, pins)
