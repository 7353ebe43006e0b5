"""Named numbers for a dashboard, from an optimizer's state."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import DictKey, KeyPath

from adanorm_optax._adagrad.transform import (
    ScaleByAdaGradNormState,
    ScaleByLeafNormState,
)
from adanorm_optax._auto.readings import readings
from adanorm_optax._auto.state import AutoAdaGradState
from adanorm_optax._core import checks, names
from adanorm_optax._core.precision import inverse_root
from adanorm_optax._core.squares import sum_of_squares
from adanorm_optax._guard import GuardState
from adanorm_optax._logging.step_size import OptimizerState, find_states, latest_rate

Metrics = dict[str, jax.Array]


def metrics(
    opt_state: optax.OptState,
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    params: optax.Params | None = None,
) -> Metrics:
    """A flat dict from names to scalars, for TensorBoard or Weights & Biases.

    It works under `jit`. A state that `pmap` or `vmap` has stacked gives a value for
    each model.

    Args:
        opt_state: A state that holds any of this package's optimizers or guards,
            inside any wrappers. Where there are several of either, each one's names
            start with its label or place, as in "head/step_size".
        learning_rate: As for `step_size`. If it is given, all optimizers share it.
        params: The parameters. Their paths name the values for each array.

    Returns:
        For both optimizers, "step_size". If that differs between arrays or values, it
        is that of their mean b², beside "step_size_min" and "step_size_max". With
        `params`, also "weight_rms", the root mean square of all trained weights.

        For `adagrad_norm`, "b", the root of the mean b². The step sizes are left out
        if the learning rate is neither given nor injected.

        For `auto_adagrad_norm`, the step size is the learning rate times
        "relative_step", in the units of `initial_step`, times "weight_magnitude". That
        starts near the weights' root mean square, and follows it upwards only while
        they have far to go. "gradient_scale" is the recent gradients' root mean square,
        and "damping" the factor by which a constant rate has shortened the step. With
        `params`, also each array's own step size, as in "step_size/head/kernel".

        For `zero_nonfinite`, "bad_updates" and "last_bad_update". With `params`, also
        each of those for each array, as in "bad_updates/head/kernel".

    Example:
        >>> from adanorm_optax import adagrad_norm, zero_nonfinite
        >>> optimizer = optax.chain(zero_nonfinite(), adagrad_norm(2.0))
        >>> gradient = jnp.array([4.0, jnp.nan])
        >>> _, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> {name: x.item() for name, x in metrics(state, 2.0).items()}
        {'b': 4.0, 'step_size': 0.5, 'bad_updates': 1, 'last_bad_update': 1}
    """
    opt_state = names.unboxed(opt_state)
    optimizers = find_states(opt_state, OptimizerState)
    guards = find_states(opt_state, GuardState)
    if not optimizers and not guards:
        raise ValueError(
            "`opt_state` holds no state of this package. Pass the state that `init`, "
            "`update` or `carry_over` returned, or the `opt_state` of a Flax optimizer."
        )

    if stack := max((_stack_shape(x) for _, x in optimizers + guards), key=len):
        _check_stacked(params, stack)
        of_one = functools.partial(metrics, learning_rate=learning_rate)
        return jax.vmap(lambda s, p: of_one(s, params=p))(opt_state, params)

    def of_optimizer(path: KeyPath, state: OptimizerState) -> Metrics:
        rate = latest_rate(opt_state, path, state, learning_rate)
        if isinstance(state, AutoAdaGradState):
            found = _of_auto(state._replace(average=None), rate)
            return found | _own_step_sizes(path, state, rate, params)
        return _of_adagrad(state, rate)

    def of_guard(path: KeyPath, state: GuardState) -> Metrics:
        return _of_guard(path, state, params)

    found = _prefixed(of_optimizer, optimizers) | _prefixed(of_guard, guards)
    if optimizers and params is not None:
        trained: dict[str, Any] = {}
        for path, state in optimizers:
            trained |= _trained_by(path, state, params)
        found["weight_rms"] = _root_mean_square(list(trained.values()))
    return found


def _trained_by(path: KeyPath, state: OptimizerState, params: Any) -> dict[str, Any]:
    if isinstance(state, AutoAdaGradState):
        kept = names.entries(state.arrays)
    elif _is_global(state):
        kept = None
    elif state.compensation is None:
        kept = names.by_name(state.b_squared)
    else:
        kept = state.b_squared
    if kept is None or names.is_flattened(kept, params):
        # The state has no names, but NNX marks what is no parameter.
        return names.trainable(names.without_statistics(params))
    return {n: x for n, x in _arrays_of(params, kept, path).items() if n in kept}


def _arrays_of(params: Any, kept: Collection[str], path: KeyPath) -> dict[str, Any]:
    """The trainable arrays of that part of `params` which a state was made for."""
    tree = names.subtree_with(kept, params)
    if tree is None:
        missing = sorted(set(kept) - names.by_name(params).keys())
        raise ValueError(
            f"`params` lacks {checks.listed(missing)}, for which "
            f"{checks.describe(path, 'opt_state')} has state. Pass the tree that "
            "`init` got, or for NNX `nnx.state(model, nnx.Param)`."
        )
    return names.trainable(tree)


@jax.jit
def _root_mean_square(arrays: Sequence[jax.Array]) -> jax.Array:
    size = float(max(sum(x.size for x in arrays), 1))
    with jax.numpy_dtype_promotion("standard"):
        return jnp.sqrt(sum(map(sum_of_squares, arrays)) / size)


def _stack_shape(state: OptimizerState | GuardState) -> tuple[int, ...]:
    """The first axes, along which `vmap` or `pmap` has stacked several models."""
    if isinstance(state, AutoAdaGradState):
        return np.shape(state.count)
    if isinstance(state, GuardState):
        return np.shape(state.updates)
    shapes = list(map(np.shape, jax.tree.leaves(state.b_squared)))
    if _is_global(state) or isinstance(state, ScaleByLeafNormState):
        return shapes[0]
    # The sums of one model's rows have one axis that is longer than 1.
    if state.compensation is not None and any(max(x) < np.prod(x) for x in shapes if x):
        return shapes[0][:1]
    return ()


def _check_stacked(params: Any, stack: tuple[int, ...]) -> None:
    if any(np.shape(x)[: len(stack)] != stack for x in jax.tree.leaves(params)):
        raise ValueError(
            f"`opt_state` is a stack of shape {stack}, as `pmap` and `vmap` give, but "
            "`params` is not. Pass the stacked parameters, or the state of one model."
        )


def _is_global(state: ScaleByAdaGradNormState) -> bool:
    return hasattr(state.compensation, "shape")


@jax.jit
def _of_auto(state: AutoAdaGradState, rate: jax.Array) -> Metrics:
    with jax.numpy_dtype_promotion("standard"):
        step_size = rate.astype(state.rule.step_size.dtype) * state.rule.step_size
        return {"step_size": step_size, **readings(state)}


def _own_step_sizes(
    path: KeyPath, state: AutoAdaGradState, rate: Any, params: Any
) -> Metrics:
    kept = sorted(names.entries(state.arrays))  # As the table has them.
    if params is None or not kept or names.is_flattened(kept, params):
        return {}
    labels = names.labels(_arrays_of(params, kept, path))
    sizes = _scaled_and_unstacked(rate, state.table.array_step_size)
    return {f"step_size/{labels[name]}": x for name, x in zip(kept, sizes, strict=True)}


@jax.jit
def _scaled_and_unstacked(rate: jax.Array, sizes: jax.Array) -> tuple[jax.Array, ...]:
    return jnp.unstack(rate.astype(sizes.dtype) * sizes)


@jax.jit
def _of_adagrad(state: ScaleByAdaGradNormState, rate: jax.Array | None) -> Metrics:
    sums = [x for x in jax.tree.leaves(state.b_squared) if x.size]
    if not sums:
        return {}
    count = sum(x.size for x in sums)
    with jax.numpy_dtype_promotion("standard"):
        # Not the mean step size: an unused row's is η / b0, and would swamp the others.
        squares = {"": jnp.asarray(sum(jnp.sum(x / float(count)) for x in sums))}
        if not _is_global(state):
            squares["_min"] = jnp.stack([x.max() for x in sums]).max()
            squares["_max"] = jnp.stack([x.min() for x in sums]).min()
    found = {"b": jnp.sqrt(squares[""])}
    if rate is None:
        return found
    return found | {
        f"step_size{suffix}": rate.astype(x.dtype) * inverse_root(x)
        for suffix, x in squares.items()
    }


def _of_guard(path: KeyPath, state: GuardState, params: Any) -> Metrics:
    found, faults = state.anywhere._asdict(), names.entries(state.faults)
    if params is None or names.is_flattened(faults, params):
        return found
    unseen = optax.tree.zeros_like(state.anywhere)  # A mask may hide an array.
    for name, label in names.labels(_arrays_of(params, faults, path)).items():
        counts = faults.get(name, unseen)._asdict()
        found |= {f"{field}/{label}": count for field, count in counts.items()}
    return found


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

    def label(path: KeyPath) -> str:
        return "/".join(names.parts_along(path))

    labels = [label(tuple(x for x in path if isinstance(x, DictKey))) for path in paths]
    if not all(labels) or len(set(labels)) < len(labels):
        labels = list(map(label, paths))
    return [f"{label}/" for label in labels]
