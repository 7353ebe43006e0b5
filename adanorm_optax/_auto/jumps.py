"""Telling that an array's weights were replaced, as by loading or reordering them.

The estimate would take such a jump for a distance that the optimizer has to go. This
comes before the plan, since one step of the old length can ruin the new weights.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from adanorm_optax._auto import sampling, trajectory
from adanorm_optax._auto.arithmetic import safe_divide
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import SampleTable

JUMP_FACTOR = 4.0  # A jump is this many times the expected lag.
MAX_JUMP_COUNT = 16  # It only keeps that factor's power finite.
MIN_JUMP_FRACTION = 0.5  # Of the way from the origin. A shorter one misleads little.


def restart_jumped(
    table: SampleTable, weight: jax.Array, spacing: jax.Array, layouts: Sequence[Layout]
) -> tuple[SampleTable, jax.Array]:
    """Makes an array that has jumped a late one. Also gives each one's mean |w - w̄|.

    `spacing` is from each sampled weight to the next value of its dtype.
    """
    multiplicities = sampling.multiplicities(
        weight.shape[1], layouts, table.numerator.dtype
    )
    multiplicities *= ~trajectory.is_new(table)

    def mean_abs(values: jax.Array) -> jax.Array:
        return safe_divide(
            (multiplicities * jnp.abs(values)).sum(1), multiplicities.sum(1)
        )

    lag = mean_abs(table.origin - weight - table.displacement)
    has_jumped = _has_jumped(
        table, lag=lag, travel=mean_abs(table.displacement), spacing=mean_abs(spacing)
    )
    return table._replace(
        origin=jnp.where(has_jumped[:, None], weight, table.origin),
        displacement=jnp.where(has_jumped[:, None], 0, table.displacement),
        numerator=jnp.where(has_jumped, 0, table.numerator),
        jump_count=table.jump_count + has_jumped,
        array_distance=jnp.where(has_jumped, 0, table.array_distance),
        gradient_count=jnp.where(has_jumped, 0, table.gradient_count),
    ), jnp.where(has_jumped, 0, lag)


def _has_jumped(
    table: SampleTable, lag: jax.Array, travel: jax.Array, spacing: jax.Array
) -> jax.Array:
    """From each array's means of |w - w̄|, of |w̄ - w₀| and of its dtype's spacing."""
    # A later link may scale the steps, or save them up. So the next must be larger.
    factor = JUMP_FACTOR ** (1 + jnp.minimum(table.jump_count, MAX_JUMP_COUNT))
    is_sudden = lag > factor * table.expected_lag + 2 * spacing
    return is_sudden & (lag > MIN_JUMP_FRACTION * travel)
