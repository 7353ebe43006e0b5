"""Sums across devices, in which a replicated value counts once."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.batches import pack_small
from adanorm_optax._core.placement import check_one_mesh, mesh_of
from adanorm_optax._core.precision import sum_dtype
from adanorm_optax._core.rows import reduced_zeros
from adanorm_optax._core.squares import sum_of_squares

AxisName = Hashable | Sequence[Hashable] | None
Axes = tuple[Hashable, ...]


def as_axes(axis_name: AxisName) -> Axes:
    """Turns no name, one name or several into a tuple."""
    if axis_name is None:
        return ()
    axes = tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)
    if not all(isinstance(a, Hashable) for a in axes) or len(set(axes)) < len(axes):
        raise ValueError(
            f"`axis_name` must hold distinct axis names, but is {axis_name!r}. "
            "Pass one name, or a tuple that names each axis once."
        )
    return axes


def varying_axes(x: Any) -> frozenset[Hashable]:
    """The `shard_map` axes over which the type of `x` says that it varies."""
    kind: Any = jax.typeof(x)
    if hasattr(kind, "manual_axis_type"):
        return kind.manual_axis_type.varying
    return kind.vma  # Its name before JAX 0.10.


def untracked_axes(axes: Axes) -> frozenset[Hashable]:
    """The axes on which types do not tell shards from replicas, as in `pmap`."""
    try:
        return frozenset(a for a in axes if a not in varying_axes(lax.axis_index(a)))
    except NameError as error:
        raise ValueError(
            f"`axis_name` is {axes}, but `update` is not inside a `shard_map` or "
            "`pmap` that binds every such axis. Correct the name, or leave "
            "`axis_name` out under plain `jit`."
        ) from error


def tracked_axes(axes: Axes) -> Axes:
    """The axes on which types do tell shards from replicas."""
    return tuple(a for a in axes if a not in untracked_axes(axes))


def axes_that_split(x: Any, axes: Axes) -> Axes:
    """Those of the axes over which `x` may vary."""
    varying = untracked_axes(axes) | varying_axes(x)
    return tuple(a for a in axes if a in varying)


def check_split_by_rows(rows: Any, columns: Any, axes: Axes, names: str) -> None:
    """Raises unless the rows' sums vary over the axes, and the columns' do not."""
    tracked = set(tracked_axes(axes))
    splits_columns = columns is not None and tracked & varying_axes(columns)
    if tracked - varying_axes(rows) or splits_columns:
        raise ValueError(
            f"`axis_name` needs whole rows, but {names} are not split by rows alike. "
            "Shard the array along its longest axis only, shard the state's arrays "
            "that have that axis in the same way, and replicate the others. Or use "
            "`jit` with sharded arrays."
        )


def bound_axes(axes: Axes) -> Axes:
    """The axes, or none outside the map that binds them, where `init` may run."""
    try:
        untracked_axes(axes)
    except ValueError:
        return ()
    return axes


def scalar_zero(leaves: Sequence[Any], axes: Axes) -> jax.Array:
    """A zero with the type, mesh included, of these leaves' squared norm."""
    check_one_mesh(leaves)
    one_of_each_kind = {(mesh_of(leaf), varying_axes(leaf)): leaf for leaf in leaves}
    zero = jnp.zeros((), sum_dtype(*leaves))
    for (_, varying), leaf in one_of_each_kind.items():
        local = reduced_zeros(leaf, tuple(range(leaf.ndim))).reshape(())
        zero += lax.psum(local, tuple(a for a in axes if a in varying))
    return zero


def squared_norms(leaves: Sequence[jax.Array], axes: Axes, *, pool: bool) -> jax.Array:
    """Each leaf's squared norm over all devices, or with `pool` their sum."""
    if not axes and (mesh := _explicit_mesh(leaves)) is not None:
        return _explicit_squared_norms(leaves, mesh, pool)
    if pool and not axes:
        leaves = pack_small(leaves)
    return _mapped_squared_norms(leaves, axes, pool)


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
    untracked = untracked_axes(axes)
    split_over = [untracked | varying_axes(leaf) for leaf in leaves]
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
