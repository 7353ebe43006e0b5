"""Sums of squares, with the workarounds that XLA's CPU backend needs."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.precision import squared_magnitude, widen
from adanorm_optax._core.rows import reduced_shape

# XLA's CPU backend fuses a reduction with its input up to this many values an axis.
_FUSED = 32
_BLOCK = 256
# For fewer values, a workaround costs more to compile than it saves.
_LARGE = 2**14


@functools.partial(jax.jit, static_argnames="axes")
def sum_of_squares(
    x: jax.Array, axes: tuple[int, ...] | None = None, factor: jax.Array | None = None
) -> jax.Array:
    """Σ|factor · x|²: a scalar, or a sum over `axes` that keeps them with length 1."""
    plain = functools.partial(_plain_sum_of_squares, axes=axes)
    if x.dtype.itemsize != 2 or axes == () or x.size < _LARGE:
        return plain(x, factor)
    on_cpu = functools.partial(_sum_of_squares_without_copy, axes=axes)
    return lax.platform_dependent(x, factor, cpu=on_cpu, default=plain)


def keep_narrow(gradient: jax.Array) -> jax.Array:
    """Marks a gradient that is read twice, so that it is stored in its own dtype.

    XLA's CPU backend computes 16-bit values in float32, such as the sum of a tied
    weight's gradients, and would store that result beside the rounded one.
    """
    if gradient.dtype.itemsize != 2 or gradient.size < _LARGE:
        return gradient
    return lax.platform_dependent(
        gradient, cpu=lax.optimization_barrier, default=lambda x: x
    )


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
    """Stops XLA's CPU backend from storing a widened copy of `x`."""
    # Otherwise this pass and the scaling pass share one stored copy.
    x, factor = lax.optimization_barrier((x, factor))
    summed = tuple(range(x.ndim)) if axes is None else axes
    is_scaled_downwards = factor is not None and x.ndim - 1 not in summed
    is_slow = x.dtype == jnp.float16 or (x.itemsize == 2 and is_scaled_downwards)
    if not is_slow or any(jax.typeof(x).sharding.spec):
        return _plain_sum_of_squares(x, factor, axes)
    sums = _sum_in_blocks(*_merge_axes(x, factor, summed))
    return sums.reshape(() if axes is None else reduced_shape(x.shape, axes))


def _merge_axes(
    x: jax.Array, factor: jax.Array | None, axes: tuple[int, ...]
) -> tuple[jax.Array, jax.Array | None, tuple[int, ...]]:
    """Joins neighbours that are both summed or both kept, so that loops vectorise."""
    # `jit` may know a mesh that the types do not show. Merging would gather.
    if jax.device_count() > 1:
        return x, factor, axes
    groups = itertools.groupby(range(x.ndim), lambda axis: axis in axes)
    runs = [list(run) for _, run in groups]
    x, factor = jax.tree.map(
        lambda y: y.reshape([math.prod(y.shape[a] for a in run) for run in runs]),
        (x, factor),
    )
    return x, factor, tuple(a for a, run in enumerate(runs) if run[0] in axes)


def _sum_in_blocks(
    x: jax.Array, factor: jax.Array | None, axes: tuple[int, ...]
) -> jax.Array:
    """Σ x² without the CPU's kernel for real sums, which is slow on 16-bit values.

    That kernel does not take complex sums, so those stay in a loop that converts
    as it reads. No block crosses a place where a mesh could cut the axis.
    """
    long_axes = [a for a in axes if x.shape[a] > _FUSED]
    axis = max(long_axes or axes, key=lambda a: (x.shape[a] >= _BLOCK, a))
    is_last = axis == x.ndim - 1
    shards = math.gcd(x.shape[axis], jax.device_count())
    length = x.shape[axis] // shards
    inner = min(length, _FUSED)
    outer = min(length // inner, _BLOCK // _FUSED if is_last else 1)
    count = length // (outer * inner)

    def cut(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        before, after = y.shape[:axis], y.shape[axis + 1 :]
        y = y.reshape(*before, shards, length, *after)
        whole, rest = jnp.split(y, [count * outer * inner], axis + 1)
        return whole.reshape(*before, shards, count, outer, inner, *after), rest

    blocks, rest = cut(x)
    factors, rest_factor = (None, None) if factor is None else cut(factor)
    moved = [a + 3 * (a > axis) for a in axes] + [axis + 1, axis + 2, axis + 3]
    short = [a for a in moved if blocks.shape[a] <= _FUSED and a != axis + 1]

    def partial_sums(start: Any, number: int) -> jax.Array:
        chosen = jax.tree.map(
            lambda y: lax.dynamic_slice_in_dim(y, start, number, axis + 1),
            (blocks, factors),
        )
        squares = squared_magnitude(_times(*chosen)).astype(jnp.complex64)
        return squares.sum(short, keepdims=True).real

    sums = partial_sums(0, count if is_last else 1)
    if not is_last:
        sums = lax.fori_loop(1, count, lambda i, sums: sums + partial_sums(i, 1), sums)
    leftover = squared_magnitude(_times(rest, rest_factor)).sum(
        [axis + 1, *(a + (a > axis) for a in axes)]
    )
    return lax.optimization_barrier(sums).sum(moved) + leftover


def totals(*arrays: jax.Array) -> jax.Array:
    """Each array's sum, as one product: a CPU needs several kernels for a reduction."""
    stacked = jnp.stack(arrays)
    ones = jnp.ones(stacked.shape[1:], stacked.dtype)
    return jnp.tensordot(stacked, ones, ones.ndim, precision=lax.Precision.HIGHEST)
