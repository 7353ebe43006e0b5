"""What only this optimizer needs to know of mapped axes and explicit meshes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

from adanorm_optax._core.mesh import Axes, untracked_axes
from adanorm_optax._core.placement import check_one_mesh

Result = TypeVar("Result")


def tracked_axes(axes: Axes) -> Axes:
    """The axes on which types do tell shards from replicas."""
    return tuple(a for a in axes if a not in untracked_axes(axes))


def bound_axes(axes: Axes) -> Axes:
    """The axes, or none outside the map that binds them, where `init` may run."""
    try:
        untracked_axes(axes)
    except ValueError:
        return ()
    return axes


def with_automatic_axes(
    function: Callable[..., Result], gradients: Sequence[jax.Array], like: Result
) -> Callable[..., Result]:
    """Leaves the layouts inside `function` to XLA, even on an explicit mesh.

    So its arguments may be placed in any way. Its results are placed as `like` is.
    """
    types = map(jax.typeof, gradients)
    placed = {t.shape: t.sharding for t in types if t.sharding.mesh.explicit_axes}
    if not placed:
        return function
    check_one_mesh(gradients)
    mesh = next(iter(placed.values())).mesh

    def placement(x: jax.Array) -> jax.NamedSharding:
        kind = jax.typeof(x)
        if kind.sharding.mesh.empty and kind.shape in placed:  # It is not placed yet.
            return placed[kind.shape]
        return jax.NamedSharding(mesh, kind.sharding.spec)

    places = jax.tree.map(placement, like)
    return jax.sharding.auto_axes(
        function, axes=mesh.explicit_axes, out_sharding=places
    )
