"""The saved state, and the way from it to the working one and back.

Every release saves the same tree, shapes and dtypes, under the first one's names.
So no field here may be renamed, moved or removed, and some names no longer fit. Zeros
are a fresh state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import KeyPath

from adanorm_optax._auto import momentum, whitening
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.options import Options
from adanorm_optax._auto.records import (
    ArrayState,
    Sketch,
    StepRule,
    Trajectory,
    WorkingState,
)
from adanorm_optax._core.mapped_axes import bound_axes, scalar_zero
from adanorm_optax._core.precision import wide_zeros, working_dtype
from adanorm_optax._core.rows import reduced_zeros
from adanorm_optax._core.trees import slots_in_tuple, trainable_leaves

# What `Estimate.unit` holds after an update that did, or did not, get `params`.
_SAW_WEIGHTS = -1
_SAW_NO_WEIGHTS = -2


class Estimate(NamedTuple):
    unit: jax.Array  # 0 at first, and then one of the two marks above.
    distance: jax.Array
    progress: jax.Array
    coherence: jax.Array
    moment_weight: jax.Array  # The damping, where 0 stands for 1.
    path_weight: jax.Array  # The held rate.


class Moments(NamedTuple):
    rows: jax.Array
    columns: jax.Array | None


class LeafState(NamedTuple):
    scale: jax.Array  # The measured magnitude.
    moments: Moments
    picks: jax.Array | None  # A vector has none.
    displacement: jax.Array  # `Trajectory.origin`.
    mean_gradient: jax.Array  # `Trajectory.gradient_sum`.
    last_direction: jax.Array
    average: jax.Array | None  # A small array's momentum, if the model keeps none.


class SavedSketch(NamedTuple):
    left: jax.Array
    right: jax.Array
    values: jax.Array
    trace: jax.Array
    marks: jax.Array  # Unused.
    pinned: jax.Array  # The persistence.


class WhitenedLeafState(NamedTuple):
    plain: LeafState
    sketch: SavedSketch | None  # A vector has none.


SavedLeaf = LeafState | WhitenedLeafState


class AutoAdaGradNormState(NamedTuple):
    """The state of `auto_adagrad_norm`."""

    count: jax.Array  # type: ignore[assignment]
    step: jax.Array  # The latest step size, before the learning rate multiplied it.
    estimate: Estimate
    # One for each floating-point leaf. If there is none, a zero takes the empty
    # tuple's place, which `optax.tree.map_params` needs.
    leaves: tuple[SavedLeaf, ...] | jax.Array
    average: optax.Params | None  # The momentum, in a tree like the parameters.


class Place(NamedTuple):
    """Where an array that has a gradient is found."""

    key_path: KeyPath  # In the parameters.
    slot: int  # In `AutoAdaGradNormState.leaves`.


def init(options: Options, params: optax.Params) -> AutoAdaGradNormState:
    """Zeros, for which only the types of `params` count."""
    arrays, axes = trainable_leaves(params), bound_axes(options.axes)
    leaves = tuple(_init_leaf(options, x, Layout.of(x, axes)) for x in arrays)
    zero = scalar_zero(arrays, axes)
    # Each field gets a buffer of its own, so that all can be donated.
    return AutoAdaGradNormState(
        count=jnp.zeros_like(zero, jnp.int32),
        step=jnp.zeros_like(zero),
        estimate=Estimate(**{name: jnp.zeros_like(zero) for name in Estimate._fields}),
        leaves=leaves or zero,
        average=None if options.momentum is None else wide_zeros(params),
    )


def _init_leaf(options: Options, param: jax.Array, layout: Layout) -> SavedLeaf:
    rows = reduced_zeros(param, layout.row_axes)
    scalar = scalar_zero([param], layout.split)
    columns = picks = average = sketch = None
    if not layout.is_vector:
        columns = reduced_zeros(param, layout.column_axes, layout.split)
        picks = jnp.zeros_like(rows, jnp.uint32)
    if options.momentum is None and momentum.is_small(layout, options.whiten):
        average = wide_zeros(param)
    if options.whiten and not layout.is_vector:
        sketch = SavedSketch(
            **whitening.init(param, layout)._asdict(),
            marks=jnp.zeros_like(rows, jnp.bfloat16),
            pinned=jnp.zeros_like(scalar),
        )
    plain = LeafState(
        scale=scalar,
        moments=Moments(rows=rows, columns=columns),
        picks=picks,
        displacement=jnp.zeros_like(rows, working_dtype(param)),
        mean_gradient=jnp.zeros_like(rows, working_dtype(param)),
        last_direction=jnp.zeros_like(rows, working_dtype(param)),
        average=average,
    )
    return WhitenedLeafState(plain=plain, sketch=sketch) if options.whiten else plain


def leaves_of(saved: AutoAdaGradNormState) -> tuple[SavedLeaf, ...]:
    return saved.leaves if isinstance(saved.leaves, tuple) else ()


def parts_of(leaf: SavedLeaf) -> tuple[LeafState, SavedSketch | None]:
    if isinstance(leaf, WhitenedLeafState):
        return leaf.plain, leaf.sketch
    return leaf, None


def places(
    saved: AutoAdaGradNormState, updates: optax.Updates, params: optax.Params | None
) -> list[Place]:
    slots = slots_in_tuple(updates, params, len(leaves_of(saved)))
    gradients = jax.tree.leaves_with_path(updates)
    return [
        Place(key_path=key_path, slot=slot)
        for (key_path, _), slot in zip(gradients, slots, strict=True)
    ]


def to_working(
    saved: AutoAdaGradNormState,
    places: Sequence[Place],
    layouts: Sequence[Layout],
    sees_weights: bool,
) -> WorkingState:
    estimate = jax.tree.map(jnp.asarray, saved.estimate)
    leaves, averages = leaves_of(saved), dict(jax.tree.leaves_with_path(saved.average))
    return WorkingState(
        count=jnp.asarray(saved.count),
        # `Trajectory.origin` means one thing with the weights and another without.
        keeps_sums=(estimate.unit == _mark(sees_weights)).astype(estimate.unit.dtype),
        rule=StepRule(
            step_size=jnp.asarray(saved.step),
            distance=estimate.distance,
            progress=estimate.progress,
            coherence=estimate.coherence,
            damping=jnp.where(estimate.moment_weight == 0, 1, estimate.moment_weight),
            held_rate=estimate.path_weight,
        ),
        arrays=[
            _to_array(leaves[place.slot], layout, averages.get(place.key_path))
            for place, layout in zip(places, layouts, strict=True)
        ],
    )


def to_saved(
    working: WorkingState,
    old: AutoAdaGradNormState,
    places: Sequence[Place],
    sees_weights: bool,
) -> AutoAdaGradNormState:
    """The state that follows `old`, from which `working` was made."""
    rule, pairs = working.rule, list(zip(places, working.arrays, strict=True))
    arrays = {place.slot: array for place, array in pairs}
    averages = {place.key_path: array.average for place, array in pairs}
    return AutoAdaGradNormState(
        count=optax.safe_increment(old.count),
        step=rule.step_size,
        estimate=Estimate(
            unit=jnp.full_like(old.step, _mark(sees_weights)),
            distance=rule.distance,
            progress=rule.progress,
            coherence=rule.coherence,
            moment_weight=rule.damping,
            path_weight=rule.held_rate,
        ),
        leaves=tuple(
            _to_leaf(arrays[slot], leaf)
            if slot in arrays
            else _rested(leaf, working.keeps_sums)
            for slot, leaf in enumerate(leaves_of(old))
        ),
        average=jax.tree.map_with_path(averages.get, old.average),
    )


def _mark(sees_weights: bool) -> int:
    return _SAW_WEIGHTS if sees_weights else _SAW_NO_WEIGHTS


def _to_array(leaf: SavedLeaf, layout: Layout, average: jax.Array | None) -> ArrayState:
    plain, saved_sketch = parts_of(leaf)
    picks, sketch, persistence = plain.picks, None, jnp.zeros_like(plain.scale)
    if picks is None:
        picks = jnp.zeros_like(plain.moments.rows, jnp.uint32)
    if saved_sketch is not None:
        persistence = saved_sketch.pinned
        sketch = Sketch(**{x: getattr(saved_sketch, x) for x in Sketch._fields})
    return ArrayState(
        layout=layout,
        row_moments=plain.moments.rows,
        column_moments=plain.moments.columns,
        sketch=sketch,
        average=plain.average if average is None else average,
        trajectory=Trajectory(
            picks=picks,
            origin=plain.displacement,
            gradient_sum=plain.mean_gradient,
            last_direction=plain.last_direction,
            measured_magnitude=plain.scale,
            persistence=persistence,
        ),
    )


def _to_leaf(array: ArrayState, old: SavedLeaf) -> SavedLeaf:
    """It has just those fields that `old` has."""
    (old_plain, sketch), trajectory = parts_of(old), array.trajectory
    plain = LeafState(
        scale=trajectory.measured_magnitude,
        moments=Moments(rows=array.row_moments, columns=array.column_moments),
        picks=None if old_plain.picks is None else trajectory.picks,
        displacement=trajectory.origin,
        mean_gradient=trajectory.gradient_sum,
        last_direction=trajectory.last_direction,
        average=None if old_plain.average is None else array.average,
    )
    if isinstance(old, LeafState):
        return plain
    if sketch is not None and array.sketch is not None:
        sketch = sketch._replace(
            **array.sketch._asdict(), pinned=trajectory.persistence
        )
    return WhitenedLeafState(plain=plain, sketch=sketch)


def _rested(leaf: SavedLeaf, keeps_sums: jax.Array) -> SavedLeaf:
    """A leaf without a gradient stays as it is, unless all trajectories start again."""
    if isinstance(leaf, WhitenedLeafState):
        return leaf._replace(plain=_rested_plain(leaf.plain, keeps_sums))
    return _rested_plain(leaf, keeps_sums)


def _rested_plain(plain: LeafState, keeps_sums: jax.Array) -> LeafState:
    return plain._replace(
        scale=keeps_sums * plain.scale,
        mean_gradient=keeps_sums * plain.mean_gradient,
        last_direction=keeps_sums * plain.last_direction,
    )
