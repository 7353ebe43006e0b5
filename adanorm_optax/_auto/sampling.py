"""One value from each row of a matrix, read where it lies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._positions import GOLDEN_STRIDE, positions

# Takes the wanted positions from an array that broadcasts to the gradient's shape.
Reader = Callable[[jax.Array], jax.Array]


@jax.jit
def start(picks: jax.Array, count: jax.Array, layout: Layout) -> jax.Array:
    """The picks, which in the first update are spread evenly over the columns."""
    if layout.is_vector:
        return picks
    length = np.uint32(layout.row_length)
    rows = positions(picks.shape, range(picks.ndim), layout.split)
    fraction = rows * GOLDEN_STRIDE >> 16  # In units of 2⁻¹⁶.
    # fraction · length, in two parts so that neither overflows.
    first = fraction * (length >> 16) + (fraction * (length & 0xFFFF) >> 16)
    # A state that was cast to floats and back may hold picks beyond the row's end.
    return jnp.where(count == 0, first, jnp.minimum(picks, length - 1))


def advance(picks: jax.Array, row_lengths: jax.Array, where: jax.Array) -> jax.Array:
    """Moves some picks to the next position in their rows."""
    return jnp.where(where, jnp.where(picks + 1 < row_lengths, picks + 1, 0), picks)


@jax.jit
def read(x: jax.Array, picks: jax.Array, layout: Layout) -> jax.Array:
    """The picked values of `x`, which broadcasts to the layout's shape.

    Any axes that `x` has after those stay whole.
    """
    spanned = [axis for axis in layout.row_axes if x.shape[axis] > 1]
    if not spanned:
        return x
    # Neither a reshape, which would gather a sharded `x`, nor a broadcast, which a TPU
    # would store. With the rows as a batch, XLA reads each shard where it lies.
    batch = [axis for axis in layout.column_axes if x.shape[axis] > 1]
    ndim, indices = len(layout.shape), _indices(picks.ravel(), layout)
    rows = x.squeeze([axis for axis in range(ndim) if axis not in spanned + batch])
    rows_axis = sum(axis < batch[0] for axis in spanned) if batch else None
    found = jax.vmap(_read_one, (rows_axis, 0))(rows, [indices[a] for a in spanned])
    return found.reshape(picks.shape + x.shape[ndim:])


def _indices(picks: jax.Array, layout: Layout) -> dict[int, jax.Array]:
    """Where the picks lie along each axis of a row."""
    first, *others = layout.row_axes
    indices = {}
    for axis in reversed(others):
        length = np.uint32(layout.shape[axis])
        picks, indices[axis] = lax.div(picks, length), lax.rem(picks, length)
    return indices | {first: picks}


def _read_one(row: jax.Array, indices: list[jax.Array]) -> jax.Array:
    return row.at[*indices].get(mode="promise_in_bounds")
