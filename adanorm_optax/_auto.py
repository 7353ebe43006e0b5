"""The transformation behind `auto_adagrad_norm`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax import _auto_leaf, _checks, _links
from adanorm_optax._arithmetic import ratio, wide_zeros
from adanorm_optax._distance import Estimate, Evidence
from adanorm_optax._grouping import slots_in_tuple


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


def descend_by_estimate(
    learning_rate: optax.ScalarOrSchedule,
    momentum: jax.typing.ArrayLike | None,
    weight_decay: optax.ScalarOrSchedule | None,
    mask: Any,
) -> optax.GradientTransformation:
    """Not a chain: the estimate must see the rate and the momentum it moved with."""
    rate_at = _links.as_schedule("learning_rate", learning_rate)
    if weight_decay is not None:
        weight_decay = _links.as_schedule("weight_decay", weight_decay)
    has_momentum = momentum is not None
    if has_momentum:
        momentum = _checks.non_negative_scalar("momentum", momentum, below=1)

    def init(params: optax.Params) -> AutoAdaGradNormState:
        unit, leaves = _auto_leaf.init_leaves(params, has_momentum)
        count, estimate = jnp.zeros_like(unit, jnp.int32), Estimate.start(unit)
        average = wide_zeros(params) if has_momentum else None
        step = estimate.step(count)
        return AutoAdaGradNormState(count, step, estimate, leaves, average)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, AutoAdaGradNormState]:
        _check_state(state, updates, has_momentum)
        rate = jnp.asarray(rate_at(state.count), jnp.result_type(state.step))
        estimate = Estimate(*map(jnp.asarray, state.estimate)).add_step(rate)
        step = estimate.step(jnp.asarray(state.count))
        shared = _auto_leaf.Shared(
            step_size=rate * step,
            moment_share=1 / estimate.moment_weight,
            path_share=ratio(rate, estimate.path_weight),
            momentum=jnp.asarray(momentum if has_momentum else 0, step.dtype),
            bypass=estimate.bypass(),
        )
        directions, leaves, average, evidence = _update_leaves(
            updates, state, params, shared
        )
        if callable(weight_decay):
            link = _links.decay_weights(weight_decay(state.count), mask)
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
    updates: Any, state: AutoAdaGradNormState, params: Any, shared: _auto_leaf.Shared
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
        _auto_leaf.check_leaf(leaves[slot], slot, gradient, path)
        direction, leaves[slot], averages[path], sums = _auto_leaf.update_leaf(
            gradient, leaves[slot], averages.get(path), shared
        )
        directions.append(direction)
        evidence.append(sums)
    return (
        structure.unflatten(directions),
        tuple(leaves),
        jax.tree.map_with_path(lambda path, _: averages[path], state.average),
        Evidence(*jnp.stack(evidence).sum(0)),
    )


def _check_state(state: Any, updates: Any, has_momentum: bool) -> None:
    _checks.check_state_type(state, AutoAdaGradNormState)
    if jax.tree.leaves(updates) and (state.average is not None) != has_momentum:
        raise ValueError(
            f"`state` was made {'without' if has_momentum else 'with'} `momentum`, "
            f"unlike this optimizer. {_checks.STATE_REMEDY}"
        )
    if has_momentum:
        _checks.check_match(
            updates, state.average, "state.average", _checks.STATE_REMEDY
        )
