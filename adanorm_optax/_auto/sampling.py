"""Which weights the table samples, and how to read them where they lie.

The sampling is stratified: every array has the same number of samples, and each sample
has an equal block of the rows. In a small array, several samples share a row.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import SampleTable
from adanorm_optax._core.positions import GOLDEN_STRIDE

_MIN_SAMPLES = 256
_MAX_SAMPLES = 4096

Tree = TypeVar("Tree")
# Takes the sampled values from an array that broadcasts to the gradient's shape.
Reader = Callable[[jax.Array], jax.Array]


class Indices(NamedTuple):
    """Where each sample's weight is, in all shards together."""

    row: jax.Array
    column: jax.Array


def count_for(layouts: Collection[Layout]) -> int:
    """About one sample for each row of a square matrix of the mean size."""
    mean_size = max(sum(x.size for x in layouts), 1) / max(len(layouts), 1)
    return min(max(2 ** round(math.log2(mean_size) / 2), _MIN_SAMPLES), _MAX_SAMPLES)


def indices(table: SampleTable, layouts: Sequence[Layout]) -> Indices:
    rows, columns = _lengths(layouts)
    count = table.origin.shape[1]
    sample = _numbers(count)
    fraction = sample * GOLDEN_STRIDE >> 16  # In units of 2⁻¹⁶.
    # fraction · columns, in two parts so that neither overflows.
    column = fraction * (columns >> 16) + (fraction * (columns & 0xFFFF) >> 16)
    return Indices(
        row=(_first_row(sample, count, rows) + table.row_shift) % rows,
        column=(column + table.column_shift) % columns,
    )


def multiplicities(
    count: int, layouts: Sequence[Layout], dtype: DTypeLike
) -> jax.Array:
    """How many weights each sample stands for. The samples of a row share its length.

    A sample stands for its own row only, since rows differ too much. If a rare word's
    counted for its whole block, it would raise the estimate of the distance for good.
    """
    rows, columns = _lengths(layouts)
    rows = jnp.minimum(rows, count)
    row = _numbers(count) * rows // count

    def first_sample(row: jax.Array) -> jax.Array:
        return (row * count + rows - 1) // rows

    return columns.astype(dtype) / (first_sample(row + 1) - first_sample(row)).astype(
        dtype
    )


def resample_idle(
    table: SampleTable,
    layouts: Sequence[Layout],
    is_idle: jax.Array,
    row_is_idle: jax.Array,
) -> SampleTable:
    """Moves each sample whose weight has had no gradient, as it would show nothing.

    It tries the next weight of a row that is learning, and else the block's next row.
    """
    rows, columns = _lengths(layouts)
    count = table.origin.shape[1]
    sample = _numbers(count)
    block = _first_row(sample + 1, count, rows) - _first_row(sample, count, rows)

    def advanced(shift: jax.Array, length: jax.Array, where: jax.Array) -> jax.Array:
        return jnp.where(where, jnp.where(shift + 1 < length, shift + 1, 0), shift)

    return table._replace(
        row_shift=advanced(table.row_shift, block, is_idle & row_is_idle),
        column_shift=advanced(table.column_shift, columns, is_idle & ~row_is_idle),
    )


def _numbers(count: int) -> jax.Array:
    return lax.broadcasted_iota(jnp.uint32, (1, count), 1)


def _lengths(layouts: Sequence[Layout]) -> tuple[jax.Array, jax.Array]:
    """The numbers of rows and of columns, to go with the table."""
    rows = np.array([[x.row_count] for x in layouts], np.uint32)
    columns = np.array([[x.row_length] for x in layouts], np.uint32)
    return jnp.asarray(rows), jnp.asarray(columns)


def _first_row(sample: jax.Array, count: int, rows: jax.Array) -> jax.Array:
    """⌊sample · rows / count⌋, in two parts so that neither overflows."""
    return sample * (rows // count) + sample * (rows % count) // count


def read(x: jax.Array, indices: Indices, layout: Layout) -> jax.Array:
    """The sampled values of `x`, which broadcasts to the layout's shape.

    Any axes that `x` has after those stay whole. Under `shard_map`, only the values in
    this shard's rows mean anything, so pass the result through `from_own_shard`.
    """
    row = lax.rem(indices.row, np.uint32(layout.local_row_count))
    by_axis = dict.fromkeys(layout.column_axes, row)
    column = indices.column
    for axis in reversed(layout.row_axes):
        length = np.uint32(layout.shape[axis])
        column, by_axis[axis] = lax.div(column, length), lax.rem(column, length)
    # Neither a reshape, which would gather a sharded `x`, nor a broadcast, which a TPU
    # would store.
    axes = range(len(layout.shape))
    x_indices = [by_axis[axis] for axis in axes if x.shape[axis] > 1]
    x = x.squeeze([axis for axis in axes if x.shape[axis] == 1])
    if not x_indices:
        return jnp.broadcast_to(x, row.shape + x.shape)
    return x.at[*x_indices].get(mode="promise_in_bounds")


def from_own_shard(values: Tree, indices: Indices, layout: Layout) -> Tree:
    """Each sample's values from the shard that has its row."""
    if not layout.split:
        return values
    owner = lax.div(indices.row, np.uint32(layout.local_row_count))
    is_here = owner == lax.axis_index(layout.split).astype(owner.dtype)
    own = jax.tree.map(lambda x: jnp.where(is_here, x, 0), values)
    return lax.psum(own, layout.split)
