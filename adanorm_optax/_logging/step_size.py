"""Reading the step size out of an optimizer's state."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import KeyPath

from adanorm_optax._adagrad.transform import ScaleByAdaGradNormState
from adanorm_optax._auto.state import AutoAdaGradState
from adanorm_optax._core import checks, names
from adanorm_optax._core.precision import inverse_root

OptimizerState = ScaleByAdaGradNormState | AutoAdaGradState
_InjectedState = optax.InjectStatefulHyperparamsState | optax.InjectHyperparamsState


def step_size(
    opt_state: optax.OptState, learning_rate: optax.ScalarOrSchedule | None = None
) -> Any:
    """The step size η / b_t of the latest update, for logging.

    Args:
        opt_state: A state that holds exactly one of this package's optimizers,
            inside any nesting of wrappers.
        learning_rate: The number or schedule that the optimizer was given. A schedule
            is read at the step of the latest update. Leave it out for
            `auto_adagrad_norm`, which records its rate, and under
            `optax.inject_hyperparams`.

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
    opt_state = names.unboxed(opt_state)
    path, state = _find_only_state(opt_state)
    rate = latest_rate(opt_state, path, state, learning_rate)
    if rate is None:
        raise ValueError(
            "`learning_rate` is needed, since the state of `adagrad_norm` does not "
            "record it. Pass the optimizer's number or schedule, or 1.0 to get 1 / b."
        )
    if isinstance(state, AutoAdaGradState):
        return jnp.asarray(rate, state.rule.step_size.dtype) * state.rule.step_size
    return _divide_by_roots(rate, state.b_squared)


def latest_rate(
    opt_state: optax.OptState,
    path: KeyPath,
    state: OptimizerState,
    learning_rate: optax.ScalarOrSchedule | None,
) -> Any:
    """The learning rate of the latest update of the optimizer at `path`, if known."""
    if learning_rate is None:
        if isinstance(state, AutoAdaGradState):
            return state.rule.last_rate
        return _injected_rate(opt_state, state)
    # A variable of NNX's is callable, but no schedule.
    given = (
        names.unboxed(learning_rate) if names.is_box(learning_rate) else learning_rate
    )
    rate = checks.checked_rate("learning_rate", given)
    if not callable(rate):
        return rate
    count = _find_counter(opt_state, path, state).count
    # Under `pmap` or `vmap` there is a count for each device or model.
    for _ in range(jnp.ndim(count)):
        rate = jax.vmap(rate)
    return rate(jnp.maximum(count - 1, 0))


def _injected_rate(tree: Any, state: OptimizerState) -> jax.Array | None:
    """That of the innermost `inject_hyperparams` around this optimizer and no other."""
    for _, wrapper in find_states(tree, _InjectedState):
        inside = [x for _, x in find_states(wrapper.inner_state, OptimizerState)]
        if any(x is state for x in inside):
            inner_rate = _injected_rate(wrapper.inner_state, state)
            if inner_rate is not None or len(inside) > 1:
                return inner_rate
            rate = wrapper.hyperparams.get("learning_rate")
            return None if rate is None else jnp.real(rate)
    return None


@jax.jit  # One call for all the leaves.
def _divide_by_roots(rate: jax.Array, sums: Any) -> Any:
    def divide(total: jax.Array) -> jax.Array:
        aligned = jnp.expand_dims(rate, range(rate.ndim, total.ndim))
        return aligned.astype(total.dtype) * inverse_root(total)

    return jax.tree.map(divide, sums)


def find_states(tree: Any, kind: Any) -> list[tuple[KeyPath, Any]]:
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, kind))
    return [(path, node) for path, node in nodes if isinstance(node, kind)]


def _find_only_state(opt_state: Any) -> tuple[KeyPath, Any]:
    found = find_states(opt_state, OptimizerState)
    if not found:
        raise ValueError(
            "`opt_state` holds no AdaGrad-Norm state. Pass the state that `init`, "
            "`update` or `carry_over` returned, or the `opt_state` of a Flax optimizer."
        )
    if len(found) > 1:
        places = ", ".join(checks.describe(path, "opt_state") for path, _ in found)
        raise ValueError(
            f"`opt_state` holds {len(found)} AdaGrad-Norm states: {places}. "
            "Pass the part that holds the one you want, or call `metrics`."
        )
    return found[0]


def _find_counter(opt_state: Any, path: KeyPath, state: Any) -> Any:
    """The state whose `count` the optimizer at `path` gives to its schedule."""
    if isinstance(state, AutoAdaGradState):
        return state
    for other, counter in find_states(opt_state, optax.ScaleByScheduleState):
        if other[:-1] == path[:-1]:
            return counter
    raise ValueError(
        "`learning_rate` is a schedule, but `opt_state` does not count its steps. "
        "Pass the current rate, or leave it out under `optax.inject_hyperparams`."
    )
