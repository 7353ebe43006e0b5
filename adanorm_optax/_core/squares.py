"""Sums of squares, with the workarounds that XLA's CPU backend needs."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.placement import may_be_sharded, most_shards
from adanorm_optax._core.precision import ratio, squared_magnitude, widen
from adanorm_optax._core.rows import reduced_shape

# XLA's CPU backend fuses a reduction with its input up to this many values an axis.
_FUSED = 32
_BLOCK = 256
# For fewer values, a workaround costs more to compile than it saves.
LARGE = 2**14


@functools.partial(jax.jit, static_argnames="axes")
def sum_of_squares(
    x: jax.Array, axes: tuple[int, ...] | None = None, factor: jax.Array | None = None
) -> jax.Array:
    """Σ|factor · x|²: a scalar, or a sum over `axes` that keeps them with length 1."""
    plain = functools.partial(_plain_sum_of_squares, axes=axes)
    is_symbolic = jax.export.is_symbolic_dim(x.size)
    if x.dtype.itemsize != 2 or axes == () or is_symbolic or x.size < LARGE:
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
    if may_be_sharded(x):  # Merging would gather.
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
    shards = math.gcd(x.shape[axis], most_shards(x))
    length = x.shape[axis] // shards
    inner = min(length, _FUSED)
    both = jax.tree.map(
        lambda y: y.reshape(*y.shape[:axis], shards, length, *y.shape[axis + 1 :]),
        (x, factor),
    )
    moved = [a + 3 * (a > axis) for a in axes] + [axis + 1, axis + 2, axis + 3]

    def partial_sums(start: Any, *blocks: int) -> jax.Array:
        # Cutting the blocks out before the loop would copy them.
        def cut(y: jax.Array) -> jax.Array:
            y = lax.dynamic_slice_in_dim(y, start, math.prod(blocks), axis + 1)
            return y.reshape(*y.shape[: axis + 1], *blocks, *y.shape[axis + 2 :])

        squares = squared_magnitude(_times(*jax.tree.map(cut, both)))
        short = [a for a in moved if squares.shape[a] <= _FUSED and a != axis + 1]
        return squares.astype(jnp.complex64).sum(short, keepdims=True).real

    outer = min(length // inner, _BLOCK // _FUSED if is_last else 1)
    block = outer * inner
    count, rest = divmod(length, block)
    sums = partial_sums(0, count if is_last else 1, outer, inner)
    if not is_last:
        sums = lax.fori_loop(
            1, count, lambda i, sums: sums + partial_sums(i * block, 1, 1, inner), sums
        )
    parts = [sums]
    if rest >= inner:
        parts.append(partial_sums(length - rest, 1, rest // inner, inner))
    if rest % inner:
        parts.append(partial_sums(length - rest % inner, 1, 1, rest % inner))
    return functools.reduce(
        jnp.add, (part.sum(moved) for part in lax.optimization_barrier(parts))
    )


def totals(*arrays: jax.Array) -> jax.Array:
    """Each array's sum, in the first's dtype, as one selection and one product.

    A CPU would compile a kernel for each array of a stack, and several for a sum.
    """
    stacked, shape = arrays[0][None], (len(arrays), *[1] * arrays[0].ndim)
    for index, x in enumerate(arrays[1:], 1):
        is_its_place = lax.broadcasted_iota(jnp.int32, shape, 0) == index
        stacked = jnp.where(is_its_place, x[None].astype(stacked.dtype), stacked)
    ones = jnp.ones(stacked.shape[1:], stacked.dtype)
    return jnp.tensordot(stacked, ones, ones.ndim, precision=lax.Precision.HIGHEST)


def geometric_mean(x: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted mean of the positive values, or 0 if they have no weight."""
    weights = jnp.where(x > 0, weights, 0)
    logarithms, total = totals(weights * jnp.log(jnp.where(x > 0, x, 1)), weights)
    return jnp.where(total > 0, jnp.exp(ratio(logarithms, total)), 0)
