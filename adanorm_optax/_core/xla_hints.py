"""Hints to XLA, for both optimizers: other ways to write what the caller means.

None changes a result beyond rounding, so a reader may take each for the plain operation
in its first line. If a backend sees through one, that costs time or memory and no more.

A hint stays only while it buys a tenth of something. Each figure is from switching that
hint off and running `benchmarks.step_cost` or `benchmarks.collectives`, on a CPU with
JAX 0.12. Several devices compile other code: try `JAX_NUM_CPU_DEVICES=4` too.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._core.placement import may_be_sharded, mesh_of, most_shards
from adanorm_optax._core.precision import scaled, squared_magnitude, widen
from adanorm_optax._core.rows import reduced_shape

Tree = TypeVar("Tree")
Product = Callable[[jax.Array, jax.Array], jax.Array]

LARGE = 2**14  # For fewer values, a hint costs more to compile than it saves.
_SMALL = 1024  # An array of up to this size is packed with others,
_PACK = 64  # this many at a time.
_FUSED = 32  # A CPU fuses a sum with its input along axes of up to this length.
_BLOCK = 256  # How many neighbouring values one turn of a blocked sum reads.
_LANES = 16  # The float32 values in a cache line, and in the widest register.


# What is computed once


@jax.jit
def apart(tree: Tree) -> Tree:
    """The same arrays, of whose origin XLA's CPU backend now knows nothing."""
    return lax.platform_dependent(
        tree, cpu=lax.optimization_barrier, default=lambda tree: tree
    )


def after(x: jax.Array, earlier: jax.Array | None) -> jax.Array:
    """`x`, which now waits for `earlier`, and is NaN where that is.

    XLA copies a donated array unless whatever overwrites it waits for all its readers.
    Buys: temporaries of 5% of the weights, and not 47%.
    """
    if earlier is None:
        return x
    return jnp.where(jnp.isnan(earlier), earlier.real.astype(x.dtype), x)


def parts(x: jax.Array, lengths: Sequence[int], axis: int = 0) -> list[jax.Array]:
    """`x`, split along an axis into parts of these lengths.

    XLA is not told where they start, so that all parts of a length share one kernel.
    Buys: half of the time to compile.
    """
    if len(lengths) == 1:
        return [x]
    x, starts = apart((x, list(np.cumsum([0, *lengths[:-1]], dtype=np.int32))))
    return [
        lax.dynamic_slice_in_dim(x, start, length, axis, allow_negative_indices=False)
        for start, length in zip(starts, lengths, strict=True)
    ]


def stack(vectors: Sequence[jax.Array]) -> jax.Array:
    """`jnp.stack(vectors)`, for vectors that nothing else reads.

    A CPU has a kernel for each vector of a stack, but only one for a selection. That
    adds up on several devices, where each array has a stack of its own.
    Buys: there, a tenth of the time to compile and a third of the temporaries.
    """
    if not may_be_sharded(vectors[0]):
        return jnp.stack(vectors)
    shape = len(vectors), len(vectors[0])
    which = lax.broadcasted_iota(jnp.int32, shape, 0)
    return lax.select_n(which, *(jnp.broadcast_to(x[None], shape) for x in vectors))


def pack_small(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    """The same values in fewer arrays.

    Buys: half of the time to compile the norm of 1,000 small leaves.
    """
    flattens = not any(map(may_be_sharded, arrays))
    kinds = collections.defaultdict(list)
    for x in arrays:
        is_small = _is_below(x.size, _SMALL + 1) and not _shows_a_mesh(x)
        kind = flattens or x.shape, jnp.iscomplexobj(x)
        kinds[kind if is_small else None].append(x)

    packed = []
    for key, alike in kinds.items():
        if key is None or len(alike) < _PACK:
            packed += alike
            continue
        rows = [widen(x).ravel() if flattens else widen(x)[None] for x in alike]
        starts = range(0, len(rows), _PACK)
        packed += [jnp.concatenate(rows[i : i + _PACK]) for i in starts]
    return packed


# Collectives


def together(tree: Tree) -> Tree:
    """The same arrays. On a mesh of CPUs, each waits for all the others.

    XLA merges a run of all-reduces only up to the first that depends on another.
    Buys: 5 all-reduces for any number of layers, and not 3 more for each.
    """
    return apart(tree) if any(map(_shows_a_mesh, jax.tree.leaves(tree))) else tree


def replicated(x: jax.Array) -> jax.Array:
    """`x`. If it is small, an all-reduce copies it to each device of its mesh.

    A replicated state needs those copies. XLA would gather them, and its CPU backend
    merges all-reduces but not all-gathers. Buys: 5 all-gathers for each array.
    """
    if not _shows_a_mesh(x) or not 1 < x.size <= LARGE:
        return x
    whole = jax.NamedSharding(mesh_of(x), jax.P())

    def by_adding(x: jax.Array) -> jax.Array:
        spread = jnp.zeros_like(x.ravel()).at[jnp.arange(x.size)].add(x.ravel())
        return lax.with_sharding_constraint(spread, whole).reshape(x.shape)

    return lax.platform_dependent(x, cpu=by_adding, default=lambda x: x)


def _shows_a_mesh(x: jax.Array) -> bool:
    mesh = mesh_of(x)
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes + mesh.explicit_axes)


# Matrix products


def unstored_product(product: Product, a: jax.Array, b: jax.Array) -> jax.Array:
    """`product(a, b)`, which must be the sum of a · b along their last axis.

    A CPU would store the large results of all arrays at once. As a sum of terms, each
    is computed in the loop that reads it. Buys: temporaries of 17%, and not 106%.
    """
    size = math.prod(jnp.broadcast_shapes(a.shape, b.shape)[:-1])
    if size < LARGE or may_be_sharded(a):
        return product(a, b)

    def terms(x: jax.Array) -> list[jax.Array]:
        flat = x.reshape(-1, x.shape[-1])
        # Without padding, the rows compete for cache lines and take 2.6 times as long.
        rows = lax.optimization_barrier(jnp.pad(flat.T, [(0, 0), (0, _LANES)]))
        cut = (rows[k : k + 1, : len(flat)] for k in range(len(rows)))
        return [row.reshape(x.shape[:-1]) for row in cut]

    def in_a_loop(a: jax.Array, b: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, map(jnp.multiply, terms(a), terms(b)))

    return lax.platform_dependent(a, b, cpu=in_a_loop, default=product)


def thin_product(product: Product, x: jax.Array, thin: jax.Array) -> jax.Array:
    """`product(widen(x), thin)`, whose last axis is the last of `thin`.

    That axis is padded to a whole register. Buys: a tenth of whitening's time.
    A CPU would store a bfloat16 `x` in float32, so `thin` is cut into three bfloat16
    parts that add up to it. Buys: temporaries of 38%, and not 215%.
    """
    rank = thin.shape[-1]
    padding = -rank % _LANES if rank > _LANES // 2 else 0
    thin = jnp.pad(thin, [(0, 0)] * (thin.ndim - 1) + [(0, padding)])

    def widened(x: jax.Array, thin: jax.Array) -> jax.Array:
        return product(widen(x), thin)

    def in_parts(x: jax.Array, thin: jax.Array) -> jax.Array:
        high = lax.reduce_precision(thin, exponent_bits=8, mantissa_bits=7)
        middle = lax.reduce_precision(thin - high, exponent_bits=8, mantissa_bits=7)
        narrow = jnp.concatenate([high, middle, thin - high - middle], -1)
        products = jnp.split(product(x, narrow.astype(x.dtype)), 3, -1)
        return functools.reduce(jnp.add, products)

    if x.dtype != jnp.bfloat16 or x.size < LARGE:
        return widened(x, thin)[..., :rank]
    return lax.platform_dependent(x, thin, cpu=in_parts, default=widened)[..., :rank]


# 16-bit gradients, of which a CPU would store a float32 copy


def keep_narrow(gradient: jax.Array) -> jax.Array:
    """The same gradient, stored in its own dtype.

    Buys: that copy, of a gradient that is itself a sum, as a tied weight's is.
    """
    if gradient.dtype.itemsize != 2 or _is_below(gradient.size, LARGE):
        return gradient
    return apart(gradient)


def unwidened_squares(
    plainly: Callable[[jax.Array, jax.Array | None], jax.Array],
    x: jax.Array,
    factor: jax.Array | None,
    axes: tuple[int, ...] | None,
) -> jax.Array:
    """`plainly(x, factor)`, which must be Σ|factor · x|² over `axes`.

    Buys: that copy, which is twice the weights, and half of the step's time or more.
    """
    is_symbolic = jax.export.is_symbolic_dim(x.size)
    if x.dtype.itemsize != 2 or axes == () or is_symbolic or x.size < LARGE:
        return plainly(x, factor)

    def on_a_cpu(x: jax.Array, factor: jax.Array | None) -> jax.Array:
        # Otherwise this pass and the others would share one stored copy.
        x, factor = lax.optimization_barrier((x, factor))
        if x.dtype != jnp.float16 or any(jax.typeof(x).sharding.spec):
            return plainly(x, factor)
        summed = tuple(range(x.ndim)) if axes is None else axes
        sums = _sum_in_blocks(*_merge_axes(x, factor, summed))
        return sums.reshape(() if axes is None else reduced_shape(x.shape, axes))

    return lax.platform_dependent(x, factor, cpu=on_a_cpu, default=plainly)


def _merge_axes(
    x: jax.Array, factor: jax.Array | None, axes: tuple[int, ...]
) -> tuple[jax.Array, jax.Array | None, tuple[int, ...]]:
    """Joins neighbouring axes that are both summed or both kept, to vectorise loops.

    Buys: a third or more of the step's time, on convolution and attention kernels.
    """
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
    """Σ|factor · x|² without the CPU's kernel for real sums, which cannot read float16.

    That kernel takes no complex sums, so those stay in a loop that widens as it reads.
    One summed axis is viewed as (shards, blocks, runs, values of a run), so that no
    block crosses a place where a mesh could cut it.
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

    def partial_sums(start: int | jax.Array, *blocks: int) -> jax.Array:
        # Cutting the blocks out before the loop would copy them.
        def cut(y: jax.Array) -> jax.Array:
            y = lax.dynamic_slice_in_dim(y, start, math.prod(blocks), axis + 1)
            return y.reshape(*y.shape[: axis + 1], *blocks, *y.shape[axis + 2 :])

        squares = squared_magnitude(scaled(*jax.tree.map(cut, both)))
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
    return functools.reduce(jnp.add, (part.sum(moved) for part in parts))


def _is_below(size: int, limit: int) -> bool:
    """False for a symbolic size, which `jax.export` may give any value."""
    return not jax.export.is_symbolic_dim(size) and size < limit
