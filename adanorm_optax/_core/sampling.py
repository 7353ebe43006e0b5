"""One value from each row of a matrix, read where it lies."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._core.mesh import Axes
from adanorm_optax._core.rows import positions

_SCATTER = np.uint32(2654435769)  # 2³² over the golden ratio.


def start(
    picks: jax.Array | None, is_first: jax.Array, row_length: jax.Array, split: Axes
) -> jax.Array | None:
    """The picks, which at first are spread over the rows by the golden ratio."""
    if picks is None:
        return None
    share = positions(picks.shape, range(picks.ndim), split) * _SCATTER >> 16
    # share · length / 2¹⁶, in two parts so that neither overflows.
    first = share * (row_length >> 16) + (share * (row_length & 0xFFFF) >> 16)
    # A state that was cast to floats and back may hold picks beyond the row's end.
    return jnp.where(is_first, first, jnp.minimum(picks, row_length - 1))


def advance(
    picks: jax.Array | None, row_length: jax.Array, where: jax.Array
) -> jax.Array | None:
    """Moves some picks to the next position in their rows."""
    if picks is None:
        return None
    return jnp.where(where, jnp.where(picks + 1 < row_length, picks + 1, 0), picks)


def read(x: jax.Array, picks: jax.Array | None, shape: tuple[int, ...]) -> jax.Array:
    """The picked values of `x`, which broadcasts to `shape`. Without picks, all."""
    if picks is None or x.shape == picks.shape or x.size == 1:
        return x
    if x.size == max(x.shape) == math.prod(shape) // picks.size:
        # All rows are alike. XLA schedules this form sooner, which saves memory.
        return x.ravel().at[picks].get(mode="promise_in_bounds")
    # A shard may have one row, so any axis of which a pick spans the whole will do.
    axis = next(a for a, n in enumerate(picks.shape) if n == picks.size == shape[a])
    rest = shape[:axis] + shape[axis + 1 :]

    def pick(row: jax.Array, position: jax.Array) -> jax.Array:
        index = [position // math.prod(rest[a + 1 :]) % n for a, n in enumerate(rest)]
        return row.at[tuple(index)].get(mode="promise_in_bounds")

    # With the rows as a batch, XLA reads each shard where it lies.
    rows = jnp.broadcast_to(x, shape)
    return jax.vmap(pick, (axis, 0))(rows, picks.ravel()).reshape(picks.shape)
