"""Which weights the table follows, and how to read them where they lie.

Every array has the same number of slots, which share its rows out evenly. The rows that
fall to one slot are its block. In a small array, several slots share a row.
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

_FEWEST = 256
_MOST = 4096

Tree = TypeVar("Tree")
# Takes the followed values from an array that broadcasts to the gradient's shape.
Reader = Callable[[jax.Array], jax.Array]


class Places(NamedTuple):
    """Where each slot's weight is, in all shards together."""

    row: jax.Array
    column: jax.Array


def count_for(layouts: Collection[Layout]) -> int:
    """About one slot for each row of a square matrix of the mean size."""
    mean_size = max(sum(x.size for x in layouts), 1) / max(len(layouts), 1)
    return min(max(2 ** round(math.log2(mean_size) / 2), _FEWEST), _MOST)


def places(table: SampleTable, layouts: Sequence[Layout]) -> Places:
    rows, columns = _lengths(layouts)
    count = table.origin.shape[1]
    slot = _numbers(count)
    fraction = slot * GOLDEN_STRIDE >> 16  # In units of 2⁻¹⁶.
    # fraction · columns, in two parts so that neither overflows.
    column = fraction * (columns >> 16) + (fraction * (columns & 0xFFFF) >> 16)
    return Places(
        row=(_first_row(slot, count, rows) + table.row_shift) % rows,
        column=(column + table.column_shift) % columns,
    )


def votes(count: int, layouts: Sequence[Layout], dtype: DTypeLike) -> jax.Array:
    """How many weights each slot stands for. The slots of one row share its length.

    None stands for a row without a slot. Rows differ too much: a rare word's would
    count for its whole block, and lift the estimate of the distance for good.
    """
    rows, columns = _lengths(layouts)
    rows = jnp.minimum(rows, count)
    row = _numbers(count) * rows // count

    def first_slot(row: jax.Array) -> jax.Array:
        return (row * count + rows - 1) // rows

    return columns.astype(dtype) / (first_slot(row + 1) - first_slot(row)).astype(dtype)


def move_on(
    table: SampleTable,
    layouts: Sequence[Layout],
    is_idle: jax.Array,
    row_is_idle: jax.Array,
) -> SampleTable:
    """A slot that has had no gradient looks for one, or it would show nothing.

    It tries the next weight of a row that is learning, and else the block's next row.
    """
    rows, columns = _lengths(layouts)
    count = table.origin.shape[1]
    slot = _numbers(count)
    block = _first_row(slot + 1, count, rows) - _first_row(slot, count, rows)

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


def _first_row(slot: jax.Array, count: int, rows: jax.Array) -> jax.Array:
    """⌊slot · rows / count⌋, in two parts so that neither overflows."""
    return slot * (rows // count) + slot * (rows % count) // count


def read(x: jax.Array, places: Places, layout: Layout) -> jax.Array:
    """The followed values of `x`, which broadcasts to the layout's shape.

    Any axes that `x` has after those stay whole. Under `shard_map`, only the values in
    this shard's rows mean anything, so pass the result through `from_own_shard`.
    """
    row = lax.rem(places.row, np.uint32(layout.local_row_count))
    indices = dict.fromkeys(layout.column_axes, row)
    column = places.column
    for axis in reversed(layout.row_axes):
        length = np.uint32(layout.shape[axis])
        column, indices[axis] = lax.div(column, length), lax.rem(column, length)
    # Neither a reshape, which would gather a sharded `x`, nor a broadcast, which a TPU
    # would store.
    axes = range(len(layout.shape))
    x_indices = [indices[axis] for axis in axes if x.shape[axis] > 1]
    x = x.squeeze([axis for axis in axes if x.shape[axis] == 1])
    if not x_indices:
        return jnp.broadcast_to(x, row.shape + x.shape)
    return x.at[*x_indices].get(mode="promise_in_bounds")


def from_own_shard(values: Tree, places: Places, layout: Layout) -> Tree:
    """Each slot's values from the shard that has its row."""
    if not layout.split:
        return values
    owner = lax.div(places.row, np.uint32(layout.local_row_count))
    is_here = owner == lax.axis_index(layout.split).astype(owner.dtype)
    own = jax.tree.map(lambda x: jnp.where(is_here, x, 0), values)
    return lax.psum(own, layout.split)
