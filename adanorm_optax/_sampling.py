"""One fixed value from each row of an array, to stand for the whole row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._arithmetic import may_be_sharded, reduced_shape
from adanorm_optax._factored import row_axes, row_length

# 2³² over the golden ratio. Saved states depend on the values that it picks.
_SCATTER = np.uint32(2654435769)


def sample(x: jax.Array) -> jax.Array:
    """The chosen values, in the shape of the row sums."""
    axes = row_axes(x.shape)
    if not axes:
        return x
    shape = reduced_shape(x.shape, axes)
    row = lax.broadcasted_iota(jnp.uint32, shape, int(np.argmax(shape)))
    column = (row * _SCATTER >> 8) % row_length(x.shape)
    index = [jnp.zeros_like(row) if n == 1 else row for n in x.shape]
    for axis in reversed(axes):
        column, index[axis] = jnp.divmod(column, x.shape[axis])
    if not may_be_sharded(x):
        return x.at[tuple(index)].get(mode="promise_in_bounds")
    # Indexing could gather the array. A masked sum leaves it where it is.
    for axis in axes:
        positions = jnp.indices(x.shape, jnp.uint32, sparse=True)[axis]
        x = jnp.where(positions == index[axis], x, 0)
    return x.sum(axes, keepdims=True)
