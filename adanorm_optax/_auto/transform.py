"""The transformation behind `auto_adagrad_norm`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import sampling, scaling
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import (
    AutoAdaGradNormState,
    LeafState,
    check_state,
    checked_layout,
    init_leaves,
)
from adanorm_optax._auto.step_rule import Estimate, Evidence
from adanorm_optax._core import checks, links, mesh
from adanorm_optax._core.precision import (
    blend,
    ratio,
    squared_magnitude,
    wide_zeros,
    widen,
)
from adanorm_optax._core.trees import slots_in_tuple

# Vectors are small, so they get momentum even when matrices do not.
VECTOR_MOMENTUM = 0.8


class Shared(NamedTuple):
    """What is the same for all arrays in one step."""

    step_size: Any
    moment_share: Any  # This step's share in the mean squares.
    path_share: Any  # Its share in the mean gradient.
    momentum: Any
    bypass: Any  # The share of the direction that skips momentum.


def descend_by_estimate(
    learning_rate: optax.ScalarOrSchedule,
    momentum: jax.typing.ArrayLike | None,
    weight_decay: optax.ScalarOrSchedule | None,
    mask: Any,
    axis_name: mesh.AxisName,
) -> optax.GradientTransformation:
    """Not a chain: the estimate must see the rate and the momentum it moved with."""
    rate_at = links.as_schedule("learning_rate", learning_rate)
    if weight_decay is not None:
        weight_decay = links.as_schedule("weight_decay", weight_decay)
    axes = mesh.as_axes(axis_name)
    has_momentum = momentum is not None
    if has_momentum:
        momentum = checks.non_negative_scalar("momentum", momentum, below=1)

    def init(params: optax.Params) -> AutoAdaGradNormState:
        unit, leaves = init_leaves(params, has_momentum, axes)
        count, estimate = jnp.zeros_like(unit, jnp.int32), Estimate.start(unit)
        average = wide_zeros(params) if has_momentum else None
        step = estimate.step(count)
        return AutoAdaGradNormState(count, step, estimate, leaves, average)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, AutoAdaGradNormState]:
        check_state(state, updates, has_momentum)
        rate = jnp.asarray(rate_at(state.count), jnp.result_type(state.step))
        estimate = Estimate(*map(jnp.asarray, state.estimate)).add_step(rate)
        step = estimate.step(jnp.asarray(state.count))
        shared = Shared(
            step_size=rate * step,
            moment_share=1 / estimate.moment_weight,
            path_share=ratio(rate, estimate.path_weight),
            momentum=jnp.asarray(momentum if has_momentum else 0, step.dtype),
            bypass=estimate.bypass(),
        )
        directions, leaves, average, evidence = _update_leaves(
            updates, state, params, shared, axes
        )
        if callable(weight_decay):
            link = links.decay_weights(weight_decay(state.count), mask)
            directions, _ = link.update(directions, link.init(params), params)
        return optax.tree.scale(-shared.step_size, directions), AutoAdaGradNormState(
            optax.safe_increment(state.count),
            step,
            estimate.revise(evidence, shared.path_share),
            leaves,
            average,
        )

    return optax.GradientTransformation(init, update)


def _update_leaves(
    updates: Any,
    state: AutoAdaGradNormState,
    params: Any,
    shared: Shared,
    axes: mesh.Axes,
) -> tuple[Any, Any, Any, Evidence]:
    """Every gradient's direction, the new `leaves` and `average`, and the sums."""
    structure: Any
    gradients, structure = jax.tree.flatten_with_path(updates)
    if not gradients:
        return updates, state.leaves, state.average, Evidence(0.0, 0.0, 0.0, 0.0, 0.0)
    leaves = list(state.leaves) if isinstance(state.leaves, tuple) else []
    averages = dict(jax.tree.leaves_with_path(state.average))
    slots, directions, evidence = slots_in_tuple(updates, params, len(leaves)), [], []
    for (path, gradient), slot in zip(gradients, slots, strict=True):
        layout = checked_layout(
            gradient, leaves[slot], axes, checks.describe(path), slot
        )
        parts = gradient, leaves[slot], averages.get(path)
        update = mesh.with_automatic_axes(update_leaf, gradient, (*parts, 0.0))
        direction, leaves[slot], averages[path], sums = update(*parts, shared, layout)
        directions.append(direction)
        evidence.append(jax.lax.psum(sums, layout.split))
    return (
        structure.unflatten(directions),
        tuple(leaves),
        jax.tree.map_with_path(lambda path, _: averages[path], state.average),
        Evidence(*sum(evidence)),
    )


@jax.jit
def update_leaf(
    gradient: jax.Array,
    state: LeafState,
    average: jax.Array | None,
    shared: Shared,
    layout: Layout,
) -> tuple[jax.Array, LeafState, jax.Array | None, jax.Array]:
    """The direction to descend, the new state and momentum, and stacked evidence."""
    shared = optax.tree.cast(shared, state.scale.dtype)
    row_factor, column_factor, moments = scaling.scaling_factors(
        gradient, state.moments, shared.moment_share, layout
    )
    direction = widen(gradient) * row_factor * column_factor
    sample = functools.partial(sampling.sample, picks=state.picks, layout=layout)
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
    length = float(layout.row_length)
    sums = length * jnp.stack(terms, -1).sum(range(gradient.ndim))
    displacement = state.displacement + shared.step_size * state.scale * moved
    picks = state.picks
    if picks is not None:
        # A value that is masked or dead says nothing about a row that is learning.
        is_idle = (displacement == 0) & (moved == 0) & (moments.rows > 0)
        picks = sampling.advance(picks, layout, is_idle)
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
