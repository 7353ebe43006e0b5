"""Reading the step size out of an optimizer's state."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._adagrad.transform import ScaleByAdaGradNormState
from adanorm_optax._auto.state import AutoAdaGradNormState
from adanorm_optax._core import checks
from adanorm_optax._core.precision import inverse_root

OptimizerState = ScaleByAdaGradNormState | AutoAdaGradNormState


def step_size(
    opt_state: optax.OptState, learning_rate: optax.ScalarOrSchedule = 1.0
) -> Any:
    """The step size η / b_t of the latest update, for logging.

    Args:
        opt_state: A state that holds exactly one of this package's optimizers,
            inside any nesting of wrappers.
        learning_rate: The number or schedule that the optimizer was given, or under
            `optax.inject_hyperparams` the current rate. The state does not record
            it, so if it is left out, the result is that of a rate of 1. A schedule
            is read at the step of the latest update.

    Returns:
        A scalar for "global", and otherwise the layout of `b_squared`. It is 0
        where the sum is still 0, and NaN where the sum has overflowed. For
        `auto_adagrad_norm` it is a scalar that compares with Adam's learning rate.
        A state from `pmap` gives one result for each device.

    Example:
        >>> from adanorm_optax import adagrad_norm
        >>> optimizer = optax.chain(optax.clip(10.0), adagrad_norm(2.0))
        >>> gradient = jnp.array([3.0, 4.0])
        >>> _, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> print(f"{step_size(state, 2.0):.3f}")
        0.400
    """
    path, state = _find_only_state(opt_state)
    rate = latest_rate(opt_state, path, state, learning_rate)
    # `nnx.Optimizer` boxes every array of the state; `leaves` opens the boxes.
    if isinstance(state, AutoAdaGradNormState):
        (step,) = jax.tree.leaves(state.step)
        return jnp.asarray(rate, step.dtype) * step
    sums = state.b_squared
    if state.compensation is not None:
        leaves = jax.tree.leaves(sums)
        sums = tuple(leaves) if isinstance(sums, tuple | list) else leaves[0]
    return _divide_by_roots(rate, sums)


def latest_rate(
    opt_state: optax.OptState,
    path: jax.tree_util.KeyPath,
    state: OptimizerState,
    learning_rate: optax.ScalarOrSchedule,
) -> Any:
    """The learning rate of the latest update of the optimizer at `path`."""
    rate = checks.checked_rate("learning_rate", learning_rate)
    if not callable(rate):
        return rate
    (count,) = jax.tree.leaves(_find_counter(opt_state, path, state).count)
    # Under `pmap` or `vmap` there is a count for each device or model.
    for _ in range(jnp.ndim(count)):
        rate = jax.vmap(rate)
    return rate(jnp.maximum(count - 1, 0))


@jax.jit  # One call for all the leaves.
def _divide_by_roots(rate: jax.Array, sums: Any) -> Any:
    def divide(total: jax.Array) -> jax.Array:
        aligned = jnp.expand_dims(rate, range(rate.ndim, total.ndim))
        return aligned.astype(total.dtype) * inverse_root(total)

    return jax.tree.map(divide, sums)


def find_states(tree: Any, kind: Any) -> list[tuple[jax.tree_util.KeyPath, Any]]:
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, kind))
    return [(path, node) for path, node in nodes if isinstance(node, kind)]


def _find_only_state(opt_state: Any) -> tuple[jax.tree_util.KeyPath, Any]:
    found = find_states(opt_state, OptimizerState)
    if not found:
        raise ValueError(
            "`opt_state` holds no AdaGrad-Norm state. Pass the state that `init` or "
            "`update` returned, or the `opt_state` of a Flax optimizer."
        )
    if len(found) > 1:
        places = ", ".join(checks.describe(path, "opt_state") for path, _ in found)
        raise ValueError(
            f"`opt_state` holds {len(found)} AdaGrad-Norm states: {places}. "
            "Pass the part that holds the one you want, or call `metrics`."
        )
    return found[0]


def _find_counter(opt_state: Any, path: jax.tree_util.KeyPath, state: Any) -> Any:
    """The state whose `count` the optimizer at `path` gives to its schedule."""
    if isinstance(state, AutoAdaGradNormState):
        return state
    for other, counter in find_states(opt_state, optax.ScaleByScheduleState):
        if other[:-1] == path[:-1]:
            return counter
    raise ValueError(
        "`learning_rate` is a schedule, but `opt_state` does not count its steps. "
        "Pass the current rate, such as `opt_state.hyperparams['learning_rate']`."
    )
