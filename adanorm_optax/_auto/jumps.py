"""Telling that an array's weights were replaced, as by loading or reordering them.

The estimate would take such a jump for a distance that the optimizer has to go. This
comes before the plan, since one step of the old length can ruin the new weights.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from adanorm_optax._auto import slots, trajectory
from adanorm_optax._auto.arithmetic import ratio
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import SampleTable

JUMP_FACTOR = 4.0  # A jump is this many times the expected lag.
MAX_JUMP_COUNT = 16  # It only keeps that factor's power finite.
MIN_JUMP_SHARE = 0.5  # Of the way from the origin. A shorter one misleads little.


def restart_jumped(
    table: SampleTable, weight: jax.Array, gap: jax.Array, layouts: Sequence[Layout]
) -> SampleTable:
    """Measures each array's lag. One that has jumped joins the run anew.

    `gap` is from each followed weight to the next value of its dtype.
    """
    votes = slots.votes(weight.shape[1], layouts, table.progress.dtype)
    votes *= ~trajectory.is_new(table)

    def mean_size(values: jax.Array) -> jax.Array:
        return ratio((votes * jnp.abs(values)).sum(1), votes.sum(1))

    lag = mean_size(table.origin - weight - table.displacement)
    has_jumped = _has_jumped(
        table, lag=lag, travel=mean_size(table.displacement), gap=mean_size(gap)
    )
    return table._replace(
        origin=jnp.where(has_jumped[:, None], weight, table.origin),
        displacement=jnp.where(has_jumped[:, None], 0, table.displacement),
        expected_lag=jnp.where(has_jumped, 0, lag),
        progress=jnp.where(has_jumped, 0, table.progress),
        jump_count=table.jump_count + has_jumped,
        own_distance=jnp.where(has_jumped, 0, table.own_distance),
        gradient_count=jnp.where(has_jumped, 0, table.gradient_count),
    )


def _has_jumped(
    table: SampleTable, lag: jax.Array, travel: jax.Array, gap: jax.Array
) -> jax.Array:
    """From each array's means of |w - w̄|, of |w̄ - w₀| and of its dtype's gaps."""
    # A later link may scale the steps, or save them up. So each jump raises the bar.
    factor = JUMP_FACTOR ** (1 + jnp.minimum(table.jump_count, MAX_JUMP_COUNT))
    is_sudden = lag > factor * table.expected_lag + 2 * gap
    return is_sudden & (lag > MIN_JUMP_SHARE * travel)
