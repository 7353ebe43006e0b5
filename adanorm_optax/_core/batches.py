"""Small arrays, taken together: each operation on one is slow to compile."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.placement import may_be_sharded
from adanorm_optax._core.precision import widen
from adanorm_optax._core.rows import is_below
from adanorm_optax._core.steering import apart, is_on_mesh, unknown

_SMALL, _BATCH = 1024, 64


def map_alike(
    function: Callable, states: Sequence[Any], inputs: Sequence[Any], shared: Any
) -> tuple[list[Any], jax.Array]:
    """`function(state, input, shared)` gives a new state and a small array.

    These come back as a list, and as a stack in any order. On one device, pairs whose
    arrays have the same sizes share one call, as vectors.
    """
    pairs = list(zip(states, inputs, strict=True))
    is_mapped = not jax.sharding.get_abstract_mesh().empty
    if is_mapped or any(
        map(may_be_sharded, jax.tree.leaves(pairs))
    ):  # It could gather.
        results = [function(*pair, shared) for pair in pairs]
        return [state for state, _ in results], jnp.stack([x for _, x in results])

    kinds, new_states, stacks = collections.defaultdict(list), list(states), []
    for index, pair in enumerate(pairs):
        arrays, structure = jax.tree.flatten(pair)
        kinds[structure, *((x.size, x.ndim > 0, x.dtype) for x in arrays)].append(index)
    for indices in kinds.values():
        stacked = apart(_stack([pairs[index] for index in indices]))
        new, stack = jax.vmap(function, (0, 0, None))(*stacked, shared)
        # One kernel serves every place, if XLA does not know which it is.
        new, places = apart(new), unknown(jnp.int32, *range(len(indices)))
        for index, place in zip(indices, places, strict=True):
            new_states[index] = _take(new, place, states[index])
        stacks.append(stack)
    return new_states, jnp.concatenate(stacks)


@jax.jit
def _stack(trees: Sequence[Any]) -> Any:
    def join(*arrays: jax.Array) -> jax.Array:
        rows = [x.reshape((1, x.size) if x.ndim else 1) for x in arrays]
        return lax.concatenate(rows, 0)

    return jax.tree.map(join, *trees)


@jax.jit
def _take(stacked: Any, place: jax.Array, like: Any) -> Any:
    def take(x: jax.Array, old: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(x, place, allow_negative_indices=False)
        return row.reshape(old.shape)

    return jax.tree.map(take, stacked, like)


def pack_small(leaves: Sequence[jax.Array]) -> list[jax.Array]:
    """The same values in fewer arrays."""
    flatten = not any(map(may_be_sharded, leaves))  # Else it would gather.
    kinds = collections.defaultdict(list)
    for x in leaves:
        is_small = is_below(x.size, _SMALL + 1) and not is_on_mesh(x)
        kinds[(flatten or x.shape, jnp.iscomplexobj(x)) if is_small else None].append(x)

    packed = []
    for kind, alike in kinds.items():
        if kind is None or len(alike) < _BATCH:
            packed += alike
            continue
        parts = [widen(x).ravel() if flatten else widen(x)[None] for x in alike]
        starts = range(0, len(parts), _BATCH)
        packed += [jnp.concatenate(parts[i : i + _BATCH]) for i in starts]
    return packed
