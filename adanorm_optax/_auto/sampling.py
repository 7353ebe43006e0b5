"""One value from each row of a matrix, read where it lies."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._positions import GOLDEN_STRIDE, positions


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
    """The picked values of `x`, which broadcasts to the layout's shape."""
    if x.shape == picks.shape or x.size == 1:
        return x
    # A shard may have one row, so any axis that the picks span will do as the rows'.
    axis = next(a for a in layout.column_axes if layout.shape[a] == picks.size)
    unit_axes = [a for a in layout.column_axes if a != axis]
    rows = jnp.broadcast_to(x, layout.shape).squeeze(unit_axes)
    axis -= sum(a < axis for a in unit_axes)
    # With the rows as a batch, XLA reads each shard where it lies.
    return jax.vmap(_read_one, (axis, 0))(rows, picks.ravel()).reshape(picks.shape)


def _read_one(row: jax.Array, pick: jax.Array) -> jax.Array:
    """`row.ravel()[pick]`, which would gather a sharded row."""
    within: list[jax.Array] = []
    for length in map(np.uint32, reversed(row.shape[1:])):
        within.insert(0, lax.rem(pick, length))
        pick = lax.div(pick, length)
    return row.at[pick, *within].get(mode="promise_in_bounds")
