"""One value from each row of a matrix, to stand for the whole row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._auto.scaling import row_axes, row_length
from adanorm_optax._core.squares import may_be_sharded

_SCATTER = np.uint32(2654435769)  # 2³² over the golden ratio.


def first_picks(shape: tuple[int, ...], rows: jax.Array) -> jax.Array:
    """A scattered position in each row, shaped and sharded like `rows`."""
    scattered = (_row_numbers(rows) * _SCATTER >> 8) % row_length(shape)
    return jnp.zeros_like(rows, jnp.uint32) + scattered


def advance(picks: jax.Array, shape: tuple[int, ...], where: jax.Array) -> jax.Array:
    """Moves some picks to the next position in their rows."""
    return jnp.where(where, (picks + 1) % row_length(shape), picks)


def sample(x: jax.Array, picks: jax.Array | None) -> jax.Array:
    """The picked values. A vector has no picks, and gives all its values."""
    if picks is None:
        return x
    axes, row = row_axes(x.shape), _row_numbers(picks)
    index = [jnp.zeros_like(row) if n == 1 else row for n in x.shape]
    for axis in reversed(axes):
        picks, index[axis] = jnp.divmod(picks, x.shape[axis])
    if not may_be_sharded(x):
        return x.at[tuple(index)].get(mode="promise_in_bounds")
    # Indexing could gather the array. A masked sum leaves it where it is.
    positions = jnp.indices(x.shape, jnp.uint32, sparse=True)
    for axis in axes:
        x = jnp.where(positions[axis] == index[axis], x, 0)
    return x.sum(axes, keepdims=True)


def _row_numbers(rows: jax.Array) -> jax.Array:
    return lax.broadcasted_iota(jnp.uint32, rows.shape, int(np.argmax(rows.shape)))
