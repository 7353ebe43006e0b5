"""Hints to XLA, for both optimizers: other ways to write what the caller means.

None changes a result beyond rounding, so a reader may take each for the plain operation
in its first line. A hint stays only while it buys a tenth of something on a TPU, on a
GPU, or on one CPU in float32 or bfloat16, and it acts only there. The figures are from
`benchmarks.accelerators` and `benchmarks.step_cost`, with JAX 0.12.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from adanorm_optax._core.placement import mesh_of
from adanorm_optax._core.precision import widen

Tree = TypeVar("Tree")
Product = Callable[..., jax.Array]

LARGE = 2**14  # For fewer values, a hint costs more to compile than it saves.
_SMALL = 1024  # An array of up to this size is packed with others,
_PACK = 64  # this many at a time.
_LANES = 16  # The float32 values in a cache line, and in the widest register.


def after(x: jax.Array, gradients: jax.Array) -> jax.Array:
    """`x`, which now waits for this vector to be read. It may be 0 if that has a NaN.

    An accelerator puts off a gradient's last reader, and so keeps them all. Buys: a
    quarter of a whole step's memory.
    """
    has_nan = lax.platform_dependent(
        cpu=lambda: jnp.array(False), default=lambda: jnp.isnan(gradients).any()
    )
    return jnp.where(has_nan, 0, x)


def stored(x: jax.Array) -> jax.Array:
    """`x`, which a CPU now computes once for all its readers.

    Buys: up to an eighth of a whole step's temporaries, which it then packs better.
    """
    return _apart(x)


def zero_after(is_unused: jax.Array, dtype: DTypeLike) -> jax.Array:
    """0, or anything if it is unused. On a TPU it waits for that to be known.

    Buys: the same quarter of a whole step's memory, where `zero_nonfinite` comes first.
    """
    zero = lax.platform_dependent(is_unused, tpu=jnp.asarray, default=jnp.zeros_like)
    return zero.astype(dtype)


def as_given(x: jax.Array, factor: jax.Array | None = None) -> tuple[jax.Array, Any]:
    """Both. A CPU would store a bfloat16 `x` in float32, and `factor` at full size.

    Buys: those copies, each of which is as large as float32 weights.
    """
    if _is_below(x.size, LARGE):
        return x, factor
    if x.dtype == jnp.bfloat16:
        return _apart((x, factor))
    return x, None if factor is None else _apart(factor)


def keep_narrow(gradient: jax.Array) -> jax.Array:
    """The gradient. Buys: that copy, of one that is a sum, as a tied weight's is."""
    return as_given(gradient)[0]


def on_one_cpu(
    arrays: object, there: Callable[[], Tree], elsewhere: Callable[[], Tree]
) -> Tree:
    """`elsewhere()`. `there` may reshape the arrays, which gathers sharded ones."""
    meshes = [jax.sharding.get_abstract_mesh(), *map(mesh_of, jax.tree.leaves(arrays))]
    # `in_shardings` may name a mesh that no type shows, if the host has the devices.
    if jax.device_count() > 1 or any(mesh.size > 1 for mesh in meshes):
        return elsewhere()
    return lax.platform_dependent(cpu=there, default=elsewhere)


def unstacked(stacks: Tree) -> list[Tree]:
    """A tree for each index of the first axis.

    A CPU is not told the index, so that all arrays of a shape share their kernels.
    Buys: half of the time to compile.
    """
    count = len(jax.tree.leaves(stacks)[0])
    stacks, indices = _apart((stacks, list(np.arange(count, dtype=np.uint32))))
    return [_at(stacks, index) for index in indices]


@jax.jit
def _at(stacks: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False), stacks)


def sums(arrays: Sequence[jax.Array]) -> jax.Array:
    """A vector of their sums. They have one shape, and are stacked unless it is large.

    Buys: two kernels for each array of a model. A CPU would store a large stack.
    """
    if not _is_below(arrays[0].size, LARGE):
        return jnp.stack([x.sum() for x in arrays])
    stack = jnp.stack(arrays)
    return stack.sum(range(1, stack.ndim))


def packed(
    total: Callable[[Sequence[jax.Array]], jax.Array], arrays: Sequence[jax.Array]
) -> jax.Array:
    """`total(arrays)`, which must not mind how the values are divided into arrays.

    Buys: half of a CPU's time to compile the norm of 1,000 small leaves.
    """
    small: list[jax.Array] = []
    others: list[jax.Array] = []
    for x in arrays:
        is_small = _is_below(x.size, _SMALL + 1) and not jnp.iscomplexobj(x)
        (small if is_small else others).append(x)
    if len(small) < _PACK:
        return total(arrays)

    def in_packs() -> jax.Array:
        rows, starts = [widen(x).ravel() for x in small], range(0, len(small), _PACK)
        return total(others + [jnp.concatenate(rows[i : i + _PACK]) for i in starts])

    return on_one_cpu(arrays, there=in_packs, elsewhere=lambda: total(arrays))


def small_product(product: Product, by_terms: Product, *thin: jax.Array) -> jax.Array:
    """`product(*thin)`, which `by_terms` must give without a matrix product.

    Buys: half of a TPU's time to compile whitening, for a tenth more cycles.
    """
    return lax.platform_dependent(*thin, tpu=by_terms, default=product)


def unstored_product(product: Product, a: jax.Array, b: jax.Array) -> jax.Array:
    """`product(a, b)`, which must be the sum of a · b along their last axis.

    A CPU would store the large results of all arrays at once. As a sum of terms, each
    is computed in the loop that reads it. Buys: temporaries of 17%, and not 106%.
    """

    def terms(x: jax.Array) -> list[jax.Array]:
        flat = x.reshape(-1, x.shape[-1])
        # Without padding, the rows compete for cache lines and take 2.6 times as long.
        rows = lax.optimization_barrier(jnp.pad(flat.T, [(0, 0), (0, _LANES)]))
        cut = (rows[k : k + 1, : len(flat)] for k in range(len(rows)))
        return [row.reshape(x.shape[:-1]) for row in cut]

    def in_a_loop() -> jax.Array:
        return functools.reduce(jnp.add, map(jnp.multiply, terms(a), terms(b)))

    if math.prod(jnp.broadcast_shapes(a.shape, b.shape)[:-1]) < LARGE:
        return product(a, b)
    return on_one_cpu((a, b), there=in_a_loop, elsewhere=lambda: product(a, b))


def thin_product(product: Product, x: jax.Array, thin: jax.Array) -> jax.Array:
    """`product(widen(x), thin, HIGHEST)`, whose last axis is the last of `thin`.

    A TPU keeps 16 bits at `HIGH`, which is enough. Buys: nine tenths of its compiling.
    For a CPU that axis is padded to a register, which buys a tenth of whitening's time.
    It would store a bfloat16 `x` in float32, so `thin` is cut into three bfloat16 parts
    that add up to it. Buys: temporaries of 38%, and not 215%.
    """
    rank, highest = thin.shape[-1], lax.Precision.HIGHEST

    def plainly(precision: lax.Precision = highest) -> jax.Array:
        return product(widen(x), thin, precision)

    def on_a_cpu() -> jax.Array:
        padding = -rank % _LANES if rank > _LANES // 2 else 0
        wide = jnp.pad(thin, [(0, 0)] * (thin.ndim - 1) + [(0, padding)])
        if x.dtype != jnp.bfloat16 or x.size < LARGE:
            return product(widen(x), wide, highest)[..., :rank]
        high = lax.reduce_precision(wide, exponent_bits=8, mantissa_bits=7)
        middle = lax.reduce_precision(wide - high, exponent_bits=8, mantissa_bits=7)
        narrow = jnp.concatenate([high, middle, wide - high - middle], -1)
        products = jnp.split(product(x, narrow.astype(x.dtype), highest), 3, -1)
        return functools.reduce(jnp.add, products)[..., :rank]

    on_a_tpu = functools.partial(plainly, lax.Precision.HIGH)
    return lax.platform_dependent(cpu=on_a_cpu, tpu=on_a_tpu, default=plainly)


@jax.jit
def _apart(tree: Tree) -> Tree:
    """The same arrays, of whose origin a CPU now knows nothing."""
    return lax.platform_dependent(
        tree, cpu=lax.optimization_barrier, default=lambda tree: tree
    )


def _is_below(size: int, limit: int) -> bool:
    """False for a symbolic size, which `jax.export` may give any value."""
    return not jax.export.is_symbolic_dim(size) and size < limit
