"""One value from each row of a matrix, to stand for the whole row."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core import mesh

_SCATTER = np.uint32(2654435769)  # 2³² over the golden ratio.


def first_picks(layout: Layout, rows: jax.Array) -> jax.Array:
    """A scattered position in each row, shaped and sharded like `rows`."""
    first = jnp.uint32(mesh.shard_index(layout.split) * rows.size)
    numbers = first + jnp.arange(rows.size, dtype=jnp.uint32).reshape(rows.shape)
    scattered = (numbers * _SCATTER >> 8) % layout.row_length
    return jnp.zeros_like(rows, jnp.uint32) + scattered


def advance(picks: jax.Array, row_length: jax.Array, where: jax.Array) -> jax.Array:
    """Moves some picks to the next position in their rows."""
    return jnp.where(where, jnp.where(picks + 1 < row_length, picks + 1, 0), picks)


def sample(x: jax.Array, picks: jax.Array | None, layout: Layout) -> jax.Array:
    """The picked values. A vector has no picks, and gives all its values."""
    if picks is not None and len(layout.row_axes) == 1 and x.size == layout.row_length:
        # All rows are alike. XLA schedules this form sooner, which saves memory.
        return x.ravel().at[picks].get(mode="promise_in_bounds")
    x = jnp.broadcast_to(x, layout.shape)
    if picks is None:
        return x
    axis = max(layout.column_axes, key=lambda a: x.shape[a])
    shape = x.shape[:axis] + x.shape[axis + 1 :]

    def pick(row: jax.Array, position: jax.Array) -> jax.Array:
        index = [position // math.prod(shape[a + 1 :]) % n for a, n in enumerate(shape)]
        return row.at[tuple(index)].get(mode="promise_in_bounds")

    # With the rows as a batch, XLA reads each shard where it lies.
    return jax.vmap(pick, (axis, 0))(x, picks.ravel()).reshape(picks.shape)
