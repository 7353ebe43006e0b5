"""Keeping an array on the mesh that its type names."""

import functools
from collections.abc import Sequence
from typing import Any

import jax


def mesh_of(x: Any) -> jax.sharding.AbstractMesh:
    """The mesh in the type of `x`, which is empty on one device."""
    return jax.typeof(x).sharding.mesh


def check_one_mesh(leaves: Sequence[Any]) -> None:
    """Raises if JAX cannot add up values from these arrays."""
    meshes = {mesh for mesh in map(mesh_of, leaves) if not mesh.empty}
    if len(meshes) > 1 and any(mesh.explicit_axes for mesh in meshes):
        shapes = " and ".join(sorted(str(dict(mesh.shape)) for mesh in meshes))
        raise ValueError(
            f"`params` lie on different meshes, {shapes}, and JAX adds no sums across "
            "explicit meshes. Put them on one mesh, or give each mesh its own "
            "optimizer with `optax.partition`."
        )


def placed_like(x: jax.Array, model: Any) -> jax.Array:
    """`x` on the mesh of `model`, and sharded as it is if that mesh is explicit."""
    sharding = jax.typeof(model).sharding
    if not sharding.mesh.explicit_axes or jax.typeof(x).sharding == sharding:
        return on_mesh_of(x, model)
    return _resharded(x, sharding)


def on_mesh_of(x: jax.Array, model: Any) -> jax.Array:
    """`x`, whose type regains the mesh that it lost on meeting an array of another."""
    mesh = mesh_of(model)
    if mesh.empty or not mesh.are_all_axes_auto or mesh_of(x) == mesh:
        return x
    anyhow = jax.NamedSharding(mesh, jax.P(*[jax.P.UNCONSTRAINED] * x.ndim))
    return _constrained(x, anyhow)


# Only `jit` takes an abstract mesh. These are made once, so that each compiles once.
@functools.partial(jax.jit, static_argnames="sharding")
def _resharded(x: jax.Array, sharding: jax.NamedSharding) -> jax.Array:
    return jax.sharding.reshard(x, sharding)


@functools.partial(jax.jit, static_argnames="sharding")
def _constrained(x: jax.Array, sharding: jax.NamedSharding) -> jax.Array:
    return jax.lax.with_sharding_constraint(x, sharding)
