"""The axes of `shard_map` and `pmap`, and which of them split an array."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.placement import check_one_mesh, mesh_of
from adanorm_optax._core.precision import sum_dtype
from adanorm_optax._core.rows import reduced_zeros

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


def bound_axes(axes: Axes) -> Axes:
    """The axes, or none outside the map that binds them, where `init` may run."""
    try:
        untracked_axes(axes)
    except ValueError:
        return ()
    return axes


def axes_that_split(x: Any, axes: Axes) -> Axes:
    """Those of the axes over which `x` may vary."""
    varying = untracked_axes(axes) | varying_axes(x)
    return tuple(a for a in axes if a in varying)


def scalar_zero(leaves: Sequence[Any], axes: Axes) -> jax.Array:
    """A zero with the type, mesh included, of these leaves' squared norm."""
    check_one_mesh(leaves)
    one_of_each_kind = {(mesh_of(leaf), varying_axes(leaf)): leaf for leaf in leaves}
    zero = jnp.zeros((), sum_dtype(*leaves))
    for (_, varying), leaf in one_of_each_kind.items():
        local = reduced_zeros(leaf, tuple(range(leaf.ndim))).reshape(())
        zero += lax.psum(local, tuple(a for a in axes if a in varying))
    return zero
