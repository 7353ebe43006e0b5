"""Small arrays, taken together: each operation on one is slow to compile."""

import collections
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp

from adanorm_optax._core.precision import widen

_SMALL = 1024
_BATCH = 64


def is_small(x: jax.Array) -> bool:
    """Whether a copy of `x` costs little, and no known mesh may split it."""
    mesh = jax.typeof(x).sharding.mesh
    return x.size <= _SMALL and not (mesh.auto_axes or mesh.explicit_axes)


def batch_indices(kinds: Sequence[Hashable | None]) -> list[list[int]]:
    """Positions in batches of one kind. A rare kind, or None, stays alone."""
    positions = collections.defaultdict(list)
    for index, kind in enumerate(kinds):
        positions[kind].append(index)
    batches = []
    for kind, found in positions.items():
        size = 1 if kind is None or len(found) < _BATCH else _BATCH
        batches += [found[start : start + size] for start in range(0, len(found), size)]
    return batches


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
        for batch in batch_indices(kinds)
    ]
