"""The update of `auto_adagrad_norm`. `_step` and `_step_array` take its six steps."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from adanorm_optax._auto import (
    age,
    jumps,
    momentum,
    sampling,
    scaling,
    step_rule,
    trajectory,
    validation,
    whitening,
)
from adanorm_optax._auto.explicit_mesh import with_automatic_axes
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.options import Options
from adanorm_optax._auto.state import FORMAT, ArrayState, AutoAdaGradState
from adanorm_optax._auto.step_rule import Hyperparameters, Plan
from adanorm_optax._auto.trajectory import Sample
from adanorm_optax._core import names, xla_hints
from adanorm_optax._core.precision import widen


class _ArrayInputs(NamedTuple):
    """What `update` was given for one array."""

    gradient: jax.Array
    weights: jax.Array
    weight_decay: jax.Array | None
    layout: Layout


class _ArrayPlan(NamedTuple):
    """One array's entries in the plan and the table."""

    step: jax.Array  # The factor on its direction.
    decay_step: jax.Array  # The factor on its weight decay.
    time: jax.Array
    autocorrelation: jax.Array
    indices: sampling.Indices


class _ArrayOutputs(NamedTuple):
    """What one array's steps give."""

    move: jax.Array
    scaled: jax.Array  # At the sampled weights.
    # Their row moments, and last the row total. In one vector, they share a kernel.
    squares: jax.Array
    state: ArrayState
    average: jax.Array | None
    raw_sketch: whitening.RawSketch | None


def update(
    options: Options,
    updates: optax.Updates,
    state: AutoAdaGradState,
    params: optax.Params | None = None,
) -> tuple[optax.Updates, AutoAdaGradState]:
    """Not a chain: the estimate must see the rate that the weights moved by."""
    layouts = validation.checked_layouts(options, updates, state, params)
    if not layouts:
        return updates, state._replace(count=optax.safe_increment(state.count))
    gradients = {n: x for n, x in names.by_name(updates).items() if n in layouts}
    dtype, weights = state.rule.step_size.dtype, names.by_name(params)
    decays = options.weight_decays(state.count, updates, params, dtype)
    inputs = {
        name: _ArrayInputs(
            gradient=gradients[name],
            weights=weights[name],
            weight_decay=decays.get(name),
            layout=layout,
        )
        for name, layout in sorted(layouts.items())  # As the table has them.
    }
    step = with_automatic_axes(_step, gradients, state)
    moves, state = step(inputs, state, options.hyperparameters(state.count, dtype))
    return names.replaced(updates, moves), state


@jax.jit
def _step(
    inputs: dict[str, _ArrayInputs],
    state: AutoAdaGradState,
    hyperparameters: Hyperparameters,
) -> tuple[dict[str, jax.Array], AutoAdaGradState]:
    # An array whose gradient is None takes no part, and its state stays as it is.
    has_gradient = [name in inputs for name in sorted(state.arrays)]
    table = trajectory.take(state.table, has_gradient)
    layouts = [x.layout for x in inputs.values()]
    decays = [x.weight_decay for x in inputs.values()]

    # Read the sampled weights, and see whether someone has replaced them.
    indices = sampling.indices(table, layouts)
    weight, spacing = _sampled_weights(
        list(inputs.values()), indices, table.numerator.dtype
    )
    table, lags = jumps.restart_jumped(table, weight, spacing, layouts)

    # The plan needs no gradient of this update, so no array has to wait for another.
    plan = step_rule.plan(state.rule, table, layouts, decays, hyperparameters)
    array_plans = _ArrayPlan(
        step=plan.steps,
        decay_step=plan.decay_steps,
        time=plan.times,
        autocorrelation=table.autocorrelation,
        indices=indices,
    )

    # Steps 1 to 4.
    averages = names.by_name(state.average)
    outputs = {
        name: _step_array(x, state.arrays[name], averages.get(name), array_plan, plan)
        for (name, x), array_plan in zip(
            inputs.items(), xla_hints.unstacked(array_plans), strict=True
        )
    }
    sketches = whitening.orthonormalise(
        {name: x.raw_sketch for name, x in outputs.items()}
    )

    # 5. Track the sampled weights of each array.
    squares = jnp.stack([x.squares for x in outputs.values()])
    row_moments, row_totals = squares[:, :-1], squares[:, -1]
    sample = Sample(
        weight=weight,
        spacing=spacing,
        scaled=jnp.stack([x.scaled for x in outputs.values()]),
        row_moment=row_moments,
    )
    table, statistics = trajectory.track(table, sample, row_totals, lags, layouts, plan)

    # 6. Revise the relative step.
    rule, table = step_rule.revise(state.rule, table, statistics, plan)

    arrays = {n: x.state._replace(sketch=sketches.get(n)) for n, x in outputs.items()}
    averages = {name: x.average for name, x in outputs.items()}
    return {name: x.move for name, x in outputs.items()}, AutoAdaGradState(
        format=jnp.full_like(state.format, FORMAT),
        count=optax.safe_increment(state.count),
        rule=rule,
        table=trajectory.put_back(table, state.table, has_gradient),
        arrays=state.arrays | arrays,
        average=names.replaced(state.average, averages),
    )


def _sampled_weights(
    inputs: list[_ArrayInputs], indices: sampling.Indices, dtype: DTypeLike
) -> tuple[jax.Array, jax.Array]:
    """Their values, and the spacing from each to the next value of its dtype."""
    weight = jnp.stack(
        [
            _read_weights(x.weights, own_indices, x.layout)
            for x, own_indices in zip(inputs, xla_hints.unstacked(indices), strict=True)
        ]
    )
    # A model may keep an attention mask of -∞ among its parameters.
    weight = xla_hints.stored(jnp.where(jnp.isfinite(weight), weight, 0))
    precisions = np.array([[jnp.finfo(x.weights.dtype).eps] for x in inputs], dtype)
    return weight, jnp.abs(weight) * precisions


@jax.jit  # This and the next are traced once for all arrays of a shape.
def _read_weights(
    weights: jax.Array, indices: sampling.Indices, layout: Layout
) -> jax.Array:
    values = widen(sampling.read(weights, indices, layout))
    return sampling.from_own_shard(values, indices, layout)


@jax.jit
def _step_array(
    inputs: _ArrayInputs,
    state: ArrayState,
    average: jax.Array | None,
    array_plan: _ArrayPlan,
    plan: Plan,
) -> _ArrayOutputs:
    # A model may mix float32 and float64.
    layout, dtype = inputs.layout, state.row_moments.dtype
    plan, time = optax.tree.cast((plan, array_plan.time), dtype)

    # 1. Normalise the gradient by its rows, and then by its columns.
    age_factors = age.for_array(plan.age_factors, time)
    scaled, state = scaling.normalise(inputs.gradient, state, layout, age_factors)

    # 2. Shrink its strongest directions, if it has a sketch.
    direction, raw_sketch = whitening.whiten(
        scaled, state.sketch, array_plan.autocorrelation.astype(dtype), time, layout
    )

    # 3. Smooth the direction, if it has momentum.
    smoothed, average = momentum.smooth(
        direction,
        state.small_average if average is None else average,
        plan.momentum,
        plan.oscillation,
        small=momentum.is_small(layout, whiten=state.sketch is not None),
    )
    if state.small_average is not None:
        state, average = state._replace(small_average=average), None

    # 4. Move, once the values that step 5 needs have been read.
    read = functools.partial(sampling.read, indices=array_plan.indices, layout=layout)
    sampled, row_moment = sampling.from_own_shard(
        (scaled.values(read), read(state.row_moments)), array_plan.indices, layout
    )
    step = xla_hints.after(array_plan.step.astype(dtype), sampled)
    move = -step * smoothed
    if inputs.weight_decay is not None:
        shrinkage = (array_plan.decay_step * inputs.weight_decay).astype(dtype)
        # With no gradient to balance it, the decay would erase the array.
        move -= jnp.where(scaled.row_total == 0, 0, shrinkage) * widen(inputs.weights)
    return _ArrayOutputs(
        move=move,
        scaled=sampled,
        squares=jnp.append(row_moment, scaled.row_total),
        state=state,
        average=average,
        raw_sketch=raw_sketch,
    )
