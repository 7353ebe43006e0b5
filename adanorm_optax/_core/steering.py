"""Operations that change no finite value, but steer how XLA fuses and schedules.

If a backend sees through one, that costs memory and never a wrong result.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._core.placement import may_be_sharded, mesh_of
from adanorm_optax._core.rows import is_below
from adanorm_optax._core.squares import LARGE


def keep_narrow(gradient: jax.Array) -> jax.Array:
    """Marks a gradient that is read twice, so that it is stored in its own dtype.

    XLA's CPU backend computes 16-bit values in float32, such as the sum of a tied
    weight's gradients, and would store that result beside the rounded one.
    """
    if gradient.dtype.itemsize != 2 or is_below(gradient.size, LARGE):
        return gradient
    return apart(gradient)


@jax.jit
def apart(tree: Any) -> Any:
    """The same arrays, which XLA's CPU backend now computes once and treats as unknown.

    It would copy their arithmetic into every kernel that reads them, and compile a
    kernel again for each constant.
    """
    return lax.platform_dependent(
        tree, cpu=lax.optimization_barrier, default=lambda tree: tree
    )


def together(gradients: Sequence[jax.Array], results: Iterable[Any]) -> list[Any]:
    """The same results. If the gradients are on a mesh, each waits for the others.

    XLA merges a run of all-reduces only up to the first that depends on another, so
    all arrays must finish one stage before any starts the next.
    """
    results = list(results)
    if any(map(is_on_mesh, gradients)):
        return lax.optimization_barrier(results)
    return results


def replicated(x: jax.Array) -> jax.Array:
    """If `x` is small, a copy on each device of its mesh, made by an all-reduce.

    For a replicated state XLA would gather each result of `x`. Its GPU backend merges
    all-gathers, but its CPU backend only all-reduces.
    """
    if not is_on_mesh(x) or not 1 < x.size <= LARGE:
        return x
    whole = jax.NamedSharding(mesh_of(x), jax.P())

    def by_adding(x: jax.Array) -> jax.Array:
        spread = jnp.zeros_like(x.ravel()).at[jnp.arange(x.size)].add(x.ravel())
        return lax.with_sharding_constraint(spread, whole).reshape(x.shape)

    return lax.platform_dependent(x, cpu=by_adding, default=lambda x: x)


def is_on_mesh(x: jax.Array) -> bool:
    """Whether its type shows a mesh that may split it."""
    mesh = mesh_of(x)
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes + mesh.explicit_axes)


def unknown(dtype: Any, *constants: float) -> list[jax.Array]:
    """Scalars for which arrays of other shapes can share their kernels."""
    return apart([np.asarray(x, dtype) for x in constants])


def unstored_product(product: Callable, a: jax.Array, b: jax.Array) -> jax.Array:
    """`product(a, b)`, which must be the sum of a · b along their last axis.

    XLA's CPU backend would store the large results of all arrays at once. As a sum of
    terms, each is computed inside the loop that reads it.
    """
    size = math.prod(jnp.broadcast_shapes(a.shape, b.shape)[:-1])
    if size < LARGE or may_be_sharded(a):  # Flattening would gather.
        return product(a, b)

    def terms(x: jax.Array) -> list[jax.Array]:
        flat = x.reshape(-1, x.shape[-1])
        # Rows whose length is a power of 2 would compete for the same cache lines.
        rows = lax.optimization_barrier(jnp.pad(flat.T, [(0, 0), (0, 16)]))
        cut = (rows[k : k + 1, : len(flat)] for k in range(len(rows)))
        return [row.reshape(x.shape[:-1]) for row in cut]

    def in_a_loop(a: jax.Array, b: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, map(jnp.multiply, terms(a), terms(b)))

    return lax.platform_dependent(a, b, cpu=in_a_loop, default=product)


def after(x: jax.Array, earlier: Any) -> jax.Array:
    """`x`, which now waits for an array of its shape, if there is one.

    XLA copies a donated array unless whatever overwrites it waits for all its readers.
    """
    if earlier is None:
        return x
    return jnp.where(jnp.isnan(earlier), earlier.real.astype(x.dtype), x)
