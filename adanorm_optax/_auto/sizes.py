"""The arrays' initial sizes, and the unit that they set."""

import jax
import jax.numpy as jnp

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core.precision import ratio, squared_magnitude
from adanorm_optax._core.squares import sum_of_squares

# Biases and norm scales set the unit only where no matrix does.
VECTOR_VOTE = 1e-6
UNIT_OF_ZEROS = 1e-3
# For this many updates, the unit follows the arrays that are really trained.
VOTING_STEPS = 20


@jax.jit
def initial_size(param: jax.Array, layout: Layout) -> jax.Array:
    """The root mean square, but 0 for an additive mask, which has no typical value.

    Such a mask is infinite, or huge although many of its values are about 0.
    """

    def mean(total: jax.Array) -> jax.Array:
        return jax.lax.pmean(total / float(max(param.size, 1)), layout.split)

    square = mean(sum_of_squares(param))
    blanks = mean(jnp.sum(squared_magnitude(param) < 1e-6 * square, dtype=square.dtype))
    is_mask = ~jnp.isfinite(square) | ((square > 1e4) & (blanks > 1 / 16))
    has_size = ~is_mask & (square > 0)
    return jnp.where(has_size, jnp.sqrt(jnp.where(has_size, square, 1)), 0)


def vote(row_count: float | jax.Array, row_length: jax.Array) -> jax.Array:
    """An array's weight in the typical size: its number of values, if a matrix."""
    least = jnp.asarray(VECTOR_VOTE, row_length.dtype)
    return row_count * jnp.where(row_length > 1, row_length, least)


def typical_size(
    sizes: jax.Array, votes: jax.Array, default: jax.typing.ArrayLike
) -> jax.Array:
    """The weighted geometric mean of the sizes that are not 0."""
    weights = (sizes > 0) * votes
    logarithms = jnp.log(jnp.where(sizes > 0, sizes, 1))
    mean = ratio((weights * logarithms).sum(), weights.sum())
    return jnp.where(weights.any(), jnp.exp(mean), default)
