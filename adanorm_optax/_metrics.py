"""Named numbers for a dashboard, from an optimizer's state."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import DictKey, KeyPath

from adanorm_optax._adagrad.transform import ScaleByAdaGradNormState
from adanorm_optax._auto.readings import readings
from adanorm_optax._auto.state import AutoAdaGradNormState
from adanorm_optax._core import checks
from adanorm_optax._core.precision import inverse_root
from adanorm_optax._core.squares import sum_of_squares
from adanorm_optax._core.trees import path_name, trainable_leaves
from adanorm_optax._guard import ZeroNonfiniteState, array_names, digest
from adanorm_optax._step_size import OptimizerState, find_states, latest_rate

Metrics = dict[str, jax.Array]


def metrics(
    opt_state: optax.OptState,
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    params: optax.Params | None = None,
) -> Metrics:
    """A flat dict from names to scalars, for TensorBoard or Weights & Biases.

    It works under `jit`. For a state that `pmap` or `vmap` has stacked, call it inside
    such a map.

    Args:
        opt_state: A state that holds any of this package's optimizers or guards,
            inside any wrappers. Where there are several of either, each one's names
            start with its label or place, as in "head/step_size".
        learning_rate: As for `step_size`. All optimizers are taken to share it.
        params: The parameters. Their paths name the guard's counts for each array.

    Returns:
        For both optimizers, "step_size". If that differs between arrays or values, it
        is that of their mean b², beside "step_size_min" and "step_size_max". With
        `params`, also their root mean square, "weight_rms", which reads all of them.

        For `auto_adagrad_norm`, the step size is the learning rate times
        "relative_step", in the units of `initial_step`, times "weight_magnitude". That
        starts near the weights' root mean square, and follows it upwards only while
        they have far to go. "gradient_scale" is the recent gradients' root mean square,
        and "damping" the factor by which a constant rate has shortened the step.

        For `zero_nonfinite`, "bad_updates" and "last_bad_update". With `params`, also
        each of those for each array, as in "bad_updates/head/kernel".

    Example:
        >>> from adanorm_optax import adagrad_norm, zero_nonfinite
        >>> optimizer = optax.chain(zero_nonfinite(), adagrad_norm(2.0))
        >>> gradient = jnp.array([4.0, jnp.nan])
        >>> _, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> {name: x.item() for name, x in metrics(state, 2.0).items()}
        {'step_size': 0.5, 'bad_updates': 1, 'last_bad_update': 1}
    """
    optimizers = find_states(opt_state, OptimizerState)
    guards = find_states(opt_state, ZeroNonfiniteState)
    if not optimizers and not guards:
        raise ValueError(
            "`opt_state` holds no state of this package. Pass the state that `init` or "
            "`update` returned, or the `opt_state` of a Flax optimizer."
        )

    for _, state in optimizers + guards:
        _check_not_stacked(state)

    def of_optimizer(path: KeyPath, state: OptimizerState) -> Metrics:
        rate = latest_rate(opt_state, path, state, learning_rate)
        if isinstance(state, AutoAdaGradNormState):
            return _of_auto(_unboxed(state._replace(average=None)), rate)
        return _of_adagrad(state, rate)

    def of_guard(path: KeyPath, state: ZeroNonfiniteState) -> Metrics:
        return _of_guard(path, _unboxed(state), params)

    found = _prefixed(of_optimizer, optimizers) | _prefixed(of_guard, guards)
    if optimizers and params is not None:
        found["weight_rms"] = _root_mean_square(trainable_leaves(params))
    return found


@jax.jit
def _root_mean_square(arrays: Sequence[jax.Array]) -> jax.Array:
    size = float(max(sum(x.size for x in arrays), 1))
    with jax.numpy_dtype_promotion("standard"):
        return jnp.sqrt(sum(map(sum_of_squares, arrays)) / size)


def _check_not_stacked(state: Any) -> None:
    if isinstance(state, ScaleByAdaGradNormState):
        scalars = state.b_squared if _is_global(state) else None
    elif isinstance(state, ZeroNonfiniteState):
        scalars = state.updates
    else:
        scalars = state.count
    if any(map(np.ndim, jax.tree.leaves(scalars))):
        raise ValueError(
            "`opt_state` is a stack of states, as `pmap` and `vmap` give. Call "
            "`jax.vmap(metrics)`, or pass the state of one device."
        )


def _is_global(state: ScaleByAdaGradNormState) -> bool:
    is_flat = isinstance(state.b_squared, tuple | list)
    return state.compensation is not None and not is_flat


@jax.jit
def _of_auto(state: AutoAdaGradNormState, rate: jax.Array) -> Metrics:
    with jax.numpy_dtype_promotion("standard"):
        step_size = rate.astype(state.step.dtype) * state.step
        return {"step_size": step_size, **readings(state)}


@jax.jit
def _of_adagrad(state: ScaleByAdaGradNormState, rate: jax.Array) -> Metrics:
    sums = [x for x in jax.tree.leaves(state.b_squared) if x.size]

    def step_size(b_squared: jax.Array) -> jax.Array:
        return rate.astype(b_squared.dtype) * inverse_root(b_squared)

    if _is_global(state):
        return {"step_size": step_size(*sums)}
    if not sums:
        return {}
    count = sum(x.size for x in sums)
    with jax.numpy_dtype_promotion("standard"):
        # Not the mean step size: an unused row's is η / b0, and would swamp the others.
        mean = sum(jnp.sum(x / float(count)) for x in sums)
        largest = jnp.stack([x.max() for x in sums]).max()
        least = jnp.stack([x.min() for x in sums]).min()
    return {
        "step_size": step_size(jnp.asarray(mean)),
        "step_size_min": step_size(largest),
        "step_size_max": step_size(least),
    }


def _of_guard(path: KeyPath, state: ZeroNonfiniteState, params: Any) -> Metrics:
    counts = {
        "bad_updates": state.bad_updates,
        "last_bad_update": state.last_bad_update,
    }
    found = {label: values[-1] for label, values in counts.items()}
    if params is None:
        return found
    names, digests = array_names(params), state.path_digests[:-1]
    if len(names) != len(digests):
        wanted = np.array(list(map(digest, names)), np.int32)
        _check_has_all(wanted, digests, path)
        counts = {label: _by_digest(x, digests, wanted) for label, x in counts.items()}
    for label, values in counts.items():
        by_array = zip(names, jnp.unstack(values), strict=False)
        found |= {f"{label}/{name or 'params'}": value for name, value in by_array}
    return found


@jax.jit
def _by_digest(values: jax.Array, digests: jax.Array, wanted: jax.Array) -> jax.Array:
    """An array that a mask hides from the guard gets 0."""
    is_it = digests[:, None] == wanted[None]
    return jnp.where(is_it, values[:-1, None], 0).sum(0, dtype=values.dtype)


def _check_has_all(wanted: np.ndarray, digests: jax.Array, path: KeyPath) -> None:
    is_traced = isinstance(digests, jax.core.Tracer)
    if len(wanted) < len(digests) or not (is_traced or np.isin(digests, wanted).all()):
        raise ValueError(
            "`params` lacks some arrays that the guard at "
            f"{checks.describe(path, 'opt_state')} watches. Pass the tree that `init` "
            "got, or for NNX `nnx.state(model, nnx.Param)`."
        )


def _prefixed(
    read: Callable[[KeyPath, Any], Metrics], states: Sequence[tuple[KeyPath, Any]]
) -> Metrics:
    prefixes = _prefixes([path for path, _ in states])
    return {
        prefix + name: value
        for prefix, (path, state) in zip(prefixes, states, strict=True)
        for name, value in read(path, state).items()
    }


def _prefixes(paths: Sequence[KeyPath]) -> list[str]:
    """The labels that `optax.partition` and the like were given, or else the paths."""
    if len(paths) == 1:
        return [""]
    labels = [path_name([x for x in path if isinstance(x, DictKey)]) for path in paths]
    if not all(labels) or len(set(labels)) < len(labels):
        labels = list(map(path_name, paths))
    return [f"{label}/" for label in labels]


def _unboxed(state: Any) -> Any:
    """`nnx.Optimizer` boxes every array of the state."""

    def is_box(node: Any) -> bool:
        return node is not None and not isinstance(node, tuple)

    return jax.tree.map(lambda x: jax.tree.leaves(x)[0], state, is_leaf=is_box)
