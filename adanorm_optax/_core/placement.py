"""Placing arrays on an explicit mesh, where shardings are part of their types."""

from collections.abc import Callable
from typing import Any

import jax


def placed_like(x: jax.Array, model: Any) -> jax.Array:
    """`x`, sharded as the type of `model` says on an explicit mesh."""
    sharding = jax.typeof(model).sharding
    if not sharding.mesh.explicit_axes or jax.typeof(x).sharding == sharding:
        return x
    return jax.jit(lambda x: jax.sharding.reshard(x, sharding))(x)


def with_automatic_axes(function: Callable, gradients: Any, like: Any) -> Callable:
    """Leaves the layouts inside `function` to XLA, even on an explicit mesh.

    So its arguments may be placed in any way. Its results are placed as `like` is.
    """
    types = map(jax.typeof, jax.tree.leaves(gradients))
    placed = {t.shape: t.sharding for t in types if t.sharding.mesh.explicit_axes}
    if not placed:
        return function
    mesh = next(iter(placed.values())).mesh

    def placement(x: Any) -> jax.NamedSharding:
        kind = jax.typeof(x)
        if kind.sharding.mesh.empty and kind.shape in placed:  # It is not placed yet.
            return placed[kind.shape]
        return jax.NamedSharding(mesh, kind.sharding.spec)

    places = jax.tree.map(placement, like)
    return jax.sharding.auto_axes(
        function, axes=mesh.explicit_axes, out_sharding=places
    )
