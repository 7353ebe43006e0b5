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
    scaling,
    slots,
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


class _Given(NamedTuple):
    """What `update` was given for one array."""

    gradient: jax.Array
    weights: jax.Array
    weight_decay: jax.Array | None
    layout: Layout


class _Orders(NamedTuple):
    """One array's entries in the plan and the table."""

    step: jax.Array
    decay_step: jax.Array
    time: jax.Array
    persistence: jax.Array
    mean_square: jax.Array
    places: slots.Places


class _Result(NamedTuple):
    """What one array's steps give."""

    move: jax.Array
    scaled: jax.Array  # At the followed weights.
    # Their row moments, and last the row total. In one vector, they share a kernel.
    squares: jax.Array
    state: ArrayState
    average: jax.Array | None
    draft: whitening.Draft | None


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
    given = {
        name: _Given(
            gradient=gradients[name],
            weights=weights[name],
            weight_decay=decays.get(name),
            layout=layout,
        )
        for name, layout in sorted(layouts.items())  # As the table has them.
    }
    step = with_automatic_axes(_step, gradients, state)
    moves, state = step(given, state, options.hyperparameters(state.count, dtype))
    return names.replaced(updates, moves), state


@jax.jit
def _step(
    given: dict[str, _Given], state: AutoAdaGradState, hyperparameters: Hyperparameters
) -> tuple[dict[str, jax.Array], AutoAdaGradState]:
    # An array whose gradient is None takes no part, and its state stays as it is.
    has_gradient = [name in given for name in sorted(state.arrays)]
    table = trajectory.take(state.table, has_gradient)
    layouts = [x.layout for x in given.values()]
    decays = [x.weight_decay for x in given.values()]

    places = slots.places(table, layouts)
    weight, gap = _followed_weights(list(given.values()), places, table.progress.dtype)
    table = jumps.restart_jumped(table, weight, gap, layouts)

    # The plan needs no gradient of this update, so no array has to wait for another.
    plan = step_rule.plan(state.rule, table, layouts, decays, hyperparameters)
    orders = _Orders(
        step=plan.steps,
        decay_step=plan.decay_steps,
        time=plan.times,
        persistence=table.persistence,
        mean_square=table.mean_square,
        places=places,
    )
    # Steps 1 to 4.
    averages = names.by_name(state.average)
    results = {
        name: _step_array(x, state.arrays[name], averages.get(name), own, plan)
        for (name, x), own in zip(
            given.items(), xla_hints.unstacked(orders), strict=True
        )
    }
    sketches = whitening.finish({name: x.draft for name, x in results.items()})
    # 5. Follow some weights of each array.
    squares = jnp.stack([x.squares for x in results.values()])
    row_moments, row_totals = squares[:, :-1], squares[:, -1]
    sample = Sample(
        weight=weight,
        gap=gap,
        scaled=jnp.stack([x.scaled for x in results.values()]),
        row_moment=row_moments,
    )
    table, evidence = trajectory.follow(table, sample, row_totals, layouts, plan)
    # 6. Revise the relative step.
    rule, table = step_rule.revise(state.rule, table, evidence, plan)

    arrays = {n: x.state._replace(sketch=sketches.get(n)) for n, x in results.items()}
    averages = {name: x.average for name, x in results.items()}
    return {name: x.move for name, x in results.items()}, AutoAdaGradState(
        format=jnp.full_like(state.format, FORMAT),
        count=optax.safe_increment(state.count),
        rule=rule,
        table=trajectory.put_back(table, state.table, has_gradient),
        arrays=state.arrays | arrays,
        average=names.replaced(state.average, averages),
    )


def _followed_weights(
    given: list[_Given], places: slots.Places, dtype: DTypeLike
) -> tuple[jax.Array, jax.Array]:
    """Their values, and the gap from each to the next value of its dtype."""
    weight = jnp.stack(
        [
            _read_weights(x.weights, own_places, x.layout)
            for x, own_places in zip(given, xla_hints.unstacked(places), strict=True)
        ]
    )
    # A model may keep an attention mask of -∞ among its parameters.
    weight = jnp.where(jnp.isfinite(weight), weight, 0)
    precisions = np.array([[jnp.finfo(x.weights.dtype).eps] for x in given], dtype)
    return weight, jnp.abs(weight) * precisions


@jax.jit  # This and the next are traced once for all arrays of a shape.
def _read_weights(
    weights: jax.Array, places: slots.Places, layout: Layout
) -> jax.Array:
    values = widen(slots.read(weights, places, layout))
    return slots.from_own_shard(values, places, layout)


@jax.jit
def _step_array(
    given: _Given,
    state: ArrayState,
    average: jax.Array | None,
    orders: _Orders,
    plan: Plan,
) -> _Result:
    # A model may mix float32 and float64.
    layout, dtype = given.layout, state.row_moments.dtype
    plan, time = optax.tree.cast((plan, orders.time), dtype)

    # 1. Normalise the gradient by its rows, and then by its columns.
    aged = age.for_array(plan.aged, time)
    scaled, state = scaling.normalise(
        given.gradient, state, orders.mean_square.astype(dtype), layout, aged
    )

    # 2. Shrink its strongest directions, if it has a sketch.
    direction, draft = whitening.whiten(
        scaled, state.sketch, orders.persistence.astype(dtype), time, layout
    )

    # 3. Smooth the direction, if it has a moving average.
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
    read = functools.partial(slots.read, places=orders.places, layout=layout)
    followed, row_moment = slots.from_own_shard(
        (scaled.values(read), read(state.row_moments)), orders.places, layout
    )
    step = xla_hints.after(orders.step.astype(dtype), followed)
    move = -step * smoothed
    if given.weight_decay is not None:
        shrinkage = (orders.decay_step * given.weight_decay).astype(dtype)
        # With no gradient to balance it, the decay would erase the array.
        move -= jnp.where(scaled.row_total == 0, 0, shrinkage) * widen(given.weights)
    return _Result(
        move=move,
        scaled=followed,
        squares=jnp.append(row_moment, scaled.row_total),
        state=state,
        average=average,
        draft=draft,
    )
