"""Sums of squares, with the workarounds that XLA's CPU backend needs."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.precision import squared_magnitude, widen
from adanorm_optax._core.rows import reduced_shape

# XLA's CPU backend fuses a reduction with its input up to this many values an axis.
_FUSED = 32
_BLOCK = 256


@functools.partial(jax.jit, static_argnames="axes")
def sum_of_squares(
    x: jax.Array, axes: tuple[int, ...] | None = None, factor: jax.Array | None = None
) -> jax.Array:
    """Σ|factor · x|²: a scalar, or a sum over `axes` that keeps them with length 1."""
    plain = functools.partial(_plain_sum_of_squares, axes=axes)
    if (x.dtype.itemsize != 2 and factor is None) or axes == () or x.size < _BLOCK:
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
    if x.dtype != jnp.float16 or any(jax.typeof(x).sharding.spec):
        return _plain_sum_of_squares(x, factor, axes)
    summed = tuple(range(x.ndim)) if axes is None else axes
    sums = _sum_in_blocks(_times(x, factor), summed)
    return sums.reshape(() if axes is None else reduced_shape(x.shape, axes))


def _sum_in_blocks(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Σ x² for float16, which the CPU's kernel for real sums cannot read.

    That kernel does not take complex sums, so those stay in a loop that converts
    as it reads. No block crosses a place where a mesh could cut the axis.
    """
    long_axes = [a for a in axes if x.shape[a] > _FUSED]
    axis = max(long_axes or axes, key=lambda a: (x.shape[a] >= _BLOCK, a))
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    shards = math.gcd(x.shape[axis], jax.device_count())
    length = x.shape[axis] // shards
    inner = min(length, _FUSED)
    outer = min(length // inner, _BLOCK // _FUSED)
    count = length // (outer * inner)
    whole, rest = jnp.split(
        x.reshape(*before, shards, length, *after), [count * outer * inner], axis + 1
    )
    blocks = whole.reshape(*before, shards, count, outer, inner, *after)
    moved = [a + 3 * (a > axis) for a in axes] + [axis + 1, axis + 2, axis + 3]
    short = [a for a in moved if blocks.shape[a] <= _FUSED and a != axis + 1]
    sums = squared_magnitude(blocks).astype(jnp.complex64).sum(short, keepdims=True)
    leftover = squared_magnitude(rest).sum([axis + 1, *(a + (a > axis) for a in axes)])
    return lax.optimization_barrier(sums.real).sum(moved) + leftover
