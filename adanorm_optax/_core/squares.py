"""Sums of squares, with the workarounds that XLA's CPU backend needs."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.precision import (
    squared_magnitude,
    widen,
)
from adanorm_optax._core.rows import reduced_shape

# XLA's CPU backend fuses a reduction with its input up to 32 values an axis.
_BLOCK = (32, 8)
_BLOCK_SIZE = math.prod(_BLOCK)
# Leaves of up to _SMALL values are reduced _PACK at a time.
_SMALL = 1024
_PACK = 64


def may_be_sharded(x: jax.Array) -> bool:
    """Whether reshaping or concatenating `x` could move it between devices."""
    mesh = jax.typeof(x).sharding.mesh
    return bool(mesh.auto_axes or mesh.explicit_axes)


@functools.partial(jax.jit, static_argnames="axes")
def sum_of_squares(
    x: jax.Array, axes: tuple[int, ...] | None = None, factor: jax.Array | None = None
) -> jax.Array:
    """Σ|factor · x|²: a scalar, or a sum over `axes` that keeps them with length 1."""
    plain = functools.partial(_plain_sum_of_squares, axes=axes)
    if (x.dtype.itemsize != 2 and factor is None) or axes == ():
        return plain(x, factor)
    on_cpu = functools.partial(_sum_of_squares_without_copy, axes=axes)
    return lax.platform_dependent(x, factor, cpu=on_cpu, default=plain)


def _times(x: jax.Array, factor: jax.Array | None) -> jax.Array:
    return x if factor is None else widen(x) * factor


def _plain_sum_of_squares(
    x: jax.Array, factor: jax.Array | None, axes: tuple[int, ...] | None
) -> jax.Array:
    squares = squared_magnitude(_times(x, factor))
    return jnp.sum(squares, axes, keepdims=axes is not None)


def _sum_of_squares_without_copy(
    x: jax.Array, factor: jax.Array | None, axes: tuple[int, ...] | None
) -> jax.Array:
    """Stops XLA's CPU backend from storing a widened or scaled copy of `x`."""
    # Otherwise this pass and the scaling pass share one stored copy.
    x, factor = lax.optimization_barrier((x, factor))
    if x.dtype != jnp.float16 or may_be_sharded(x) or x.size < _BLOCK_SIZE:
        return _plain_sum_of_squares(x, factor, axes)
    x = _times(x, factor)
    # The kernel for real sums cannot read float16. It does not take complex
    # sums, so those stay in a loop that converts as it reads.
    kept = [] if axes is None else [a for a in range(x.ndim) if a not in axes]
    groups = math.prod(x.shape[a] for a in kept)
    rows = jnp.moveaxis(x, kept, range(len(kept))).reshape(groups, -1)
    count = rows.shape[1] // _BLOCK_SIZE
    blocks, rest = jnp.split(rows, [count * _BLOCK_SIZE], axis=1)
    squares = squared_magnitude(blocks.reshape(groups, count, *_BLOCK))
    block_sums = lax.optimization_barrier(squares.astype(jnp.complex64).sum((2, 3)))
    sums = block_sums.real.sum(1) + squared_magnitude(rest).sum(1)
    return sums.reshape(() if axes is None else reduced_shape(x.shape, axes))


def pack_small(leaves: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """The same values in fewer arrays: each reduction is slow to compile."""
    small: list[jax.Array] = []
    others: list[jax.Array] = []
    for x in leaves:
        fits = x.size <= _SMALL and not may_be_sharded(x) and not jnp.iscomplexobj(x)
        (small if fits else others).append(x)
    if len(small) < _PACK:
        return leaves
    packs = (small[start : start + _PACK] for start in range(0, len(small), _PACK))
    return others + [jnp.concatenate([widen(x).ravel() for x in p]) for p in packs]
