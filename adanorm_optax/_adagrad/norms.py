"""Squared norms across devices, in which a replicated value counts once."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core import xla_hints
from adanorm_optax._core.mapped_axes import Axes, axes_that_split
from adanorm_optax._core.placement import check_one_mesh, mesh_of
from adanorm_optax._core.squares import sum_of_squares


def squared_norms(leaves: Sequence[jax.Array], axes: Axes, *, pool: bool) -> jax.Array:
    """Each leaf's squared norm over all devices, or with `pool` their sum."""
    if not axes and (mesh := _explicit_mesh(leaves)) is not None:
        return _explicit_squared_norms(leaves, mesh, pool)
    norms = functools.partial(_mapped_squared_norms, axes=axes, pool=pool)
    return xla_hints.packed(norms, leaves) if pool and not axes else norms(leaves)


def squared_norms_by_leaf(leaves: Sequence[jax.Array], axes: Axes) -> list[jax.Array]:
    """Each leaf's squared norm over all devices, as separate scalars."""
    if axes or _explicit_mesh(leaves) is not None:
        return list(squared_norms(leaves, axes, pool=False))
    return [sum_of_squares(leaf) for leaf in leaves]


def _explicit_mesh(leaves: Sequence[jax.Array]) -> jax.sharding.AbstractMesh | None:
    check_one_mesh(leaves)
    meshes = map(mesh_of, leaves)
    return next((m for m in meshes if m.explicit_axes == m.axis_names != ()), None)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _explicit_squared_norms(
    leaves: Sequence[jax.Array], mesh: jax.sharding.AbstractMesh, pool: bool
) -> jax.Array:
    # The types give every layout, so one all-reduce can serve all the leaves.
    specs = [jax.typeof(leaf).sharding.spec for leaf in leaves]
    # An axis that no leaf names may belong to an enclosing `vmap`.
    named = jax.tree.leaves([tuple(spec) for spec in specs])
    axes = tuple(a for a in mesh.axis_names if a in named)
    return jax.shard_map(
        lambda *shards: _mapped_squared_norms(shards, axes, pool),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=jax.P(),
    )(*leaves)


def _mapped_squared_norms(
    leaves: Sequence[jax.Array], axes: Axes, pool: bool
) -> jax.Array:
    split_over = [axes_that_split(leaf, axes) for leaf in leaves]
    summed = tuple(a for a in axes if any(a in split for split in split_over))
    norms = []
    for leaf, split in zip(leaves, split_over, strict=True):
        norm = sum_of_squares(leaf)
        for axis in summed:
            if axis not in split:  # Only the first replica contributes.
                norm = jnp.where(lax.axis_index(axis) == 0, norm, 0)
        norms.append(norm)
    stacked = jnp.stack(norms)
    return lax.psum(stacked.sum() if pool else stacked, summed)
