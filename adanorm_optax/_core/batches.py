"""Small arrays, taken together: each operation on one is slow to compile."""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.precision import widen

SMALL = 1024
_BATCH = 64
_GROUP = math.isqrt(_BATCH)


def is_on_mesh(x: jax.Array) -> bool:
    """Whether its type shows a mesh that may split it."""
    mesh = jax.typeof(x).sharding.mesh
    return bool(mesh.auto_axes or mesh.explicit_axes)


def is_small(x: jax.Array, largest: int = SMALL) -> bool:
    """Whether a copy of `x` costs little."""
    return jnp.size(x) <= largest and not is_on_mesh(x)


def batch_indices(kinds: Sequence[Hashable | None], fewest: int) -> list[list[int]]:
    """Positions in batches of one kind. A rare kind, or None, stays alone."""
    positions = collections.defaultdict(list)
    for index, kind in enumerate(kinds):
        positions[kind].append(index)
    batches = []
    for kind, found in positions.items():
        size = 1 if kind is None or len(found) < fewest else _BATCH
        batches += [found[start : start + size] for start in range(0, len(found), size)]
    return batches


def alike(trees: dict[int, Any], largest: int) -> list[list[int]]:
    """The keys, in batches of trees that have small leaves of the same types."""

    def kind(tree: Any) -> Hashable | None:
        arrays, structure = jax.tree.flatten(tree)
        if all(is_small(x, largest) for x in arrays):
            return structure, tuple(map(jax.typeof, arrays))
        return None

    # `jit` may know a mesh that the types do not show, and a stack could gather.
    fewest = 2 if jax.device_count() == 1 else _BATCH
    keys, kinds = list(trees), [kind(tree) for tree in trees.values()]
    return [[keys[index] for index in batch] for batch in batch_indices(kinds, fewest)]


@functools.partial(jax.jit, static_argnums=0)
def map_batch(function: Callable, trees: list[Any], shared: Any) -> tuple[list, Any]:
    """`function(tree, shared)` gives pairs: their firsts, and their seconds stacked."""
    if len(trees) == 1:
        first, second = function(trees[0], shared)
        return [first], jax.tree.map(lambda x: x[None], second)
    # Without the barriers, XLA would copy the arithmetic into every slice, and copy
    # any donated array whose new value does not depend on it.
    joined = lax.optimization_barrier(jax.tree.map(lambda *x: _join(x), *trees))
    stacked = jax.tree.map(
        lambda x, one: x.reshape(len(trees), *jnp.shape(one)), joined, trees[0]
    )
    firsts, seconds = jax.vmap(function, (0, None))(stacked, shared)
    structure: Any
    arrays, structure = jax.tree.flatten(firsts)
    parts = zip(*map(_unstack, arrays), strict=True)
    return list(map(structure.unflatten, parts)), seconds


def _needs_new_axis(shape: Sequence[int]) -> bool:
    """Joining along an old axis compiles faster, but would gather a mesh's shards."""
    return not shape or jax.device_count() > 1


def _join(arrays: Sequence[jax.Array]) -> jax.Array:
    if _needs_new_axis(jnp.shape(arrays[0])):
        return jnp.stack(arrays)
    return lax.concatenate(arrays, 0)


def _unstack(stacked: jax.Array) -> Sequence[jax.Array]:
    count, *shape = stacked.shape
    if count > _BATCH // 2:
        # XLA compiles a kernel for each offset, and two rounds of cuts need fewer.
        cuts = list(range(_GROUP, count, _GROUP))
        groups = jnp.split(lax.optimization_barrier(stacked), cuts)
        return [array for group in groups for array in _unstack(group)]
    if _needs_new_axis(shape):
        return jnp.unstack(lax.optimization_barrier(stacked))
    joined = stacked.reshape(count * shape[0], *shape[1:])
    return lax.split(lax.optimization_barrier(joined), [shape[0]] * count)


def pack_small(leaves: Sequence[jax.Array]) -> list[jax.Array]:
    """The same values in fewer arrays."""
    # `jit` may know a mesh that the types do not show. Flattening would gather.
    flatten = jax.device_count() == 1
    kinds = [
        (flatten or x.shape, jnp.iscomplexobj(x)) if is_small(x) else None
        for x in leaves
    ]
    return [
        jnp.concatenate([widen(x).ravel() if flatten else widen(x)[None] for x in xs])
        if len(xs := [leaves[index] for index in batch]) > 1
        else xs[0]
        for batch in batch_indices(kinds, _BATCH)
    ]
