"""Telling that an array's weights were replaced, as by loading or reordering them.

The estimate would take such a jump for a distance that the optimizer has to go.
"""

import jax
import jax.numpy as jnp

from adanorm_optax._auto.state import SampleTable

JUMP_FACTOR = 4.0  # A jump is this many times the expected lag.
MAX_JUMP_COUNT = 16  # It only keeps that factor's power finite.
MIN_JUMP_SHARE = 0.5  # Of the way from the origin. A shorter one misleads little.


def has_jumped(
    table: SampleTable, lag: jax.Array, travel: jax.Array, gap: jax.Array
) -> jax.Array:
    """From each array's means of |w - w̄|, of |w̄ - w₀| and of its dtype's gaps."""
    # A later link may scale the steps, or save them up. So each jump raises the bar.
    factor = JUMP_FACTOR ** (1 + jnp.minimum(table.jump_count, MAX_JUMP_COUNT))
    is_sudden = lag > factor * table.expected_lag + 2 * gap
    return is_sudden & (lag > MIN_JUMP_SHARE * travel)
