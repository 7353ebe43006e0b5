"""The state of `auto_adagrad_norm`: its layout, first value and checks."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto import sampling, scaling, sizes
from adanorm_optax._auto.estimate import Estimate
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.sketch import SMALL_MATRIX, Sketch, first_sketch
from adanorm_optax._auto.step_rule import FIRST_DISTANCE, StepRule
from adanorm_optax._core import checks, mesh
from adanorm_optax._core.precision import wide_zeros, working_dtype
from adanorm_optax._core.trees import trainable_leaves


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

    scale: jax.Array  # The array's initial root mean square.
    moments: scaling.Moments
    picks: jax.Array | None  # Which value of a matrix's row is followed.
    displacement: jax.Array  # This and the next two are a `Path`.
    mean_gradient: jax.Array
    last_direction: jax.Array
    average: jax.Array | None  # A small array's momentum, if the model keeps none.


class WhitenedLeafState(NamedTuple):
    """A checkpoint format: what takes a `LeafState`'s place with `whiten`."""

    plain: LeafState
    sketch: Sketch | None


def init_state(
    params: Any, has_momentum: bool, whiten: bool, axes: mesh.Axes
) -> AutoAdaGradNormState:
    arrays = [
        jnp.zeros_like(p) if isinstance(p, jax.ShapeDtypeStruct) else jnp.asarray(p)
        for p in trainable_leaves(params)
    ]
    axes = mesh.bound_axes(axes)
    layouts = [Layout.of(p.shape, _split_over(p, axes)) for p in arrays]
    leaves: tuple[Any, ...] = tuple(
        _init_leaf(*pair, has_momentum, whiten)
        for pair in zip(arrays, layouts, strict=True)
    )
    zero = mesh.scalar_zero(arrays, axes)
    unit = smallest = zero + sizes.UNIT_OF_ZEROS
    if leaves:
        found = jnp.stack([leaf.scale for leaf in leaves])
        counts = jnp.array(
            [(float(x.row_count), x.row_length) for x in layouts], found.dtype
        )
        votes = sizes.vote(*counts.T)
        unit = zero + sizes.typical_size(found, votes, unit)
        # Nothing tells yet which arrays are constants, so the first step suits all.
        smallest = jnp.where(found > 0, found, unit).min()
    if whiten:
        leaves = tuple(
            map(WhitenedLeafState, leaves, map(first_sketch, arrays, layouts))
        )
    rule = StepRule(
        unit=unit,
        distance=FIRST_DISTANCE * smallest,
        progress=jnp.zeros_like(zero),
        coherence=zero,
        damping=zero + 1,
        last_rate=zero - 1,
    )
    return AutoAdaGradNormState(
        count=jnp.zeros_like(zero, jnp.int32),
        step=rule.step(zero, whiten),
        estimate=Estimate.save(rule, has_origins=False, is_upgraded=False),
        # `optax.tree.map_params` needs a leaf in the place of an empty tuple.
        leaves=leaves or zero,
        average=wide_zeros(params) if has_momentum else None,
    )


def always_has_momentum(layout: Layout, whiten: bool) -> bool:
    """Whether an average costs little beside the array's other state."""
    is_small = layout.row_count * layout.row_length <= SMALL_MATRIX
    return not layout.row_axes or (whiten and is_small)


def _init_leaf(
    param: jax.Array, layout: Layout, has_momentum: bool, whiten: bool
) -> LeafState:
    moments = scaling.zero_moments(param, layout)
    dtype = working_dtype(param)
    zeros = functools.partial(jnp.zeros_like, moments.rows, dtype)
    picks = sampling.first_picks(layout, moments.rows) if layout.row_axes else None
    keeps_average = always_has_momentum(layout, whiten) and not has_momentum
    average = wide_zeros(param) if keeps_average else None
    scale = sizes.initial_size(param, layout)
    return LeafState(scale, moments, picks, zeros(), zeros(), zeros(), average)


def _split_over(x: jax.Array, axes: mesh.Axes) -> mesh.Axes:
    varying = mesh.untracked_axes(axes) | mesh.varying_axes(x)
    return tuple(a for a in axes if a in varying)


def checked_layout(
    gradient: jax.Array, state: LeafState, axes: mesh.Axes, name: str, slot: int
) -> Layout:
    """Raises unless the state was made for this gradient, and is split as it is."""
    layout = Layout.of(gradient.shape, _split_over(gradient, axes))
    rows, columns = state.moments
    if layout.split and columns is not None:
        # A shard's longest axis may not be the array's, but the state knows.
        spanned = (a for a, n in enumerate(columns.shape[: gradient.ndim]) if n > 1)
        layout = Layout(gradient.shape, tuple(spanned), layout.split)
    tracked = set(layout.split) - mesh.untracked_axes(axes)
    if tracked - mesh.varying_axes(rows) or (
        columns is not None and tracked & mesh.varying_axes(columns)
    ):
        raise ValueError(
            f"`axis_name` needs whole rows, but {name} and `state.leaves[{slot}]` are "
            "not split by rows alike. Shard the array along its longest axis only, "
            "shard the state's arrays that have that axis in the same way, and "
            "replicate the others. Or use `jit` with sharded arrays."
        )
    found = tuple(map(jnp.shape, jax.tree.leaves(state.moments)))
    if found != layout.moment_shapes:
        raise ValueError(
            f"`state.leaves[{slot}]` has moments of shapes {found}, but {name} needs "
            f"{layout.moment_shapes}: the state was made for another model. "
            f"{checks.STATE_REMEDY}"
        )
    return layout


def check_state(state: Any, updates: Any, has_momentum: bool, whiten: bool) -> None:
    checks.check_state_type(state, AutoAdaGradNormState)
    checks.check_not_narrowed(state.estimate, "state.estimate")
    if jax.tree.leaves(updates) and (state.average is not None) != has_momentum:
        raise ValueError(
            f"`state` was made {'without' if has_momentum else 'with'} `momentum`, "
            f"unlike this optimizer. {checks.STATE_REMEDY}"
        )
    if isinstance(state.leaves, tuple) and any(
        isinstance(leaf, WhitenedLeafState) != whiten for leaf in state.leaves
    ):
        raise ValueError(
            f"`state` was made {'without' if whiten else 'with'} `whiten`, unlike "
            f"this optimizer. {checks.STATE_REMEDY}"
        )
    if has_momentum:
        checks.check_match(updates, state.average, "state.average", checks.STATE_REMEDY)
