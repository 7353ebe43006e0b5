"""The transformation behind `auto_adagrad_norm`. `_step` shows the six steps."""

import functools

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import (
    magnitudes,
    momentum,
    scaling,
    state,
    step_rule,
    trajectory,
    upgrade,
    validation,
    whitening,
)
from adanorm_optax._auto.explicit_mesh import with_automatic_axes
from adanorm_optax._auto.options import Options
from adanorm_optax._auto.records import (
    ArrayState,
    Hyperparameters,
    Shared,
    Weights,
    WorkingState,
)
from adanorm_optax._auto.state import AutoAdaGradNormState
from adanorm_optax._core import xla_hints
from adanorm_optax._core.precision import widen


@jax.jit
def _step(
    gradients: list[jax.Array],
    weights: list[Weights | None],
    before: WorkingState,
    hyperparameters: Hyperparameters,
) -> tuple[list[jax.Array], WorkingState]:
    """One update of all arrays. Each list has an entry for each of them."""
    shared = step_rule.shared_scalars(before, weights, hyperparameters)
    followed, arrays = trajectory.pick(weights, before.arrays, shared)
    # 1. Normalise each gradient by its rows, and then by its columns.
    scaled, arrays = scaling.normalise(gradients, arrays, shared)
    # 2. Shrink the strongest directions of each matrix that has a sketch.
    directions, arrays = whitening.whiten(scaled, arrays, shared)
    # 3. Smooth each direction that has a moving average.
    smoothed, arrays = momentum.smooth(directions, arrays, shared)
    # 4. Move, once the values that step 5 needs have been read.
    samples = list(map(trajectory.sample_of, directions, followed, arrays))
    move = functools.partial(_move, shared=shared)
    moves = list(map(move, smoothed, weights, samples, arrays))
    # 5. Follow one weight of each row.
    evidence, arrays = trajectory.follow(samples, arrays, shared)
    # 6. Revise the relative step.
    sees_weights = weights[0] is not None
    rule = step_rule.revise(before.rule, evidence, shared, sees_weights)
    return moves, before._replace(rule=rule, arrays=arrays)


@jax.jit  # Traced once for all arrays of a shape, as in the other steps.
def _move(
    direction: jax.Array,
    weights: Weights | None,
    sample: trajectory.Sample,
    array: ArrayState,
    shared: Shared,
) -> jax.Array:
    measured = array.trajectory.measured_magnitude
    shared = shared.like(measured)
    magnitude = magnitudes.magnitude(
        measured, array.layout.standard_magnitude, shared.mean_measured_magnitude
    )
    step = -shared.learning_rate * shared.relative_step
    step *= magnitudes.pace(magnitude, shared)
    move = (
        xla_hints.after(step * magnitude, sample.weight, sample.direction) * direction
    )
    if weights is None or weights.decay is None:
        return move
    # All arrays decay alike, once a gradient has shown which of them count.
    is_measured = shared.mean_measured_magnitude > 0
    step_size = step * jnp.where(is_measured, shared.mean_magnitude, magnitude)
    return move + step_size * weights.decay.astype(step.dtype) * widen(weights.values)


def descend_by_estimate(options: Options) -> optax.GradientTransformation:
    """Not a chain: the estimate must see the rate that the weights moved by."""

    def update(
        updates: optax.Updates,
        saved: AutoAdaGradNormState,
        params: optax.Params | None = None,
    ) -> tuple[optax.Updates, AutoAdaGradNormState]:
        validation.check_made_with(options, saved, updates)
        weights = options.weights(saved.count, updates, params, saved.step.dtype)
        gradients, structure = jax.tree.flatten(updates)
        if not gradients:
            return updates, saved._replace(count=optax.safe_increment(saved.count))
        hyperparameters = options.hyperparameters(saved.count, saved.step.dtype)
        places, sees_weights = state.places(saved, updates, params), params is not None
        layouts = [
            validation.checked_layout(gradient, saved, place, options.axes)
            for gradient, place in zip(gradients, places, strict=True)
        ]

        working = state.to_working(saved, places, layouts, sees_weights)
        working = upgrade.before_step(working, saved, options.whiten)
        step = with_automatic_axes(_step, gradients, working)
        moves, working = step(gradients, weights, working, hyperparameters)
        working = upgrade.after_step(working, saved, options.whiten)
        saved = state.to_saved(working, saved, places, sees_weights)
        return jax.tree.unflatten(structure, moves), saved

    return optax.GradientTransformation(functools.partial(state.init, options), update)
