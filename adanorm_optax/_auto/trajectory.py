"""Step 5: tracking a sample of each array's weights, to learn how far there is to go.

It is one computation on the table, whatever the model. No weight waits for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._auto import age, distance, sampling
from adanorm_optax._auto.arithmetic import divide, lerp, real_product, safe_divide
from adanorm_optax._auto.layout import Layout, for_each
from adanorm_optax._auto.state import SampleTable
from adanorm_optax._auto.step_rule import RECENT_RATE, Plan, Statistics
from adanorm_optax._core.precision import inverse_root

# At 1, a scalar with far to go would set the step of a model that is nearly right.
ARRAY_WEIGHT_POWER = 1.5
_MAX_RMS = 1e15  # It only keeps the arithmetic finite.


class Sample(NamedTuple):
    """This update, at the sampled weights."""

    weight: jax.Array  # Before it moves.
    spacing: jax.Array  # From the weight to the next value of its dtype.
    scaled: jax.Array  # The gradient after step 1.
    row_moment: jax.Array


def track(
    table: SampleTable,
    sample: Sample,
    row_totals: jax.Array,
    lags: jax.Array,
    layouts: Sequence[Layout],
    plan: Plan,
) -> tuple[SampleTable, Statistics]:
    """Adds this update to the table.

    For each array, `row_totals` sums its gradient's mean squares by row, and `lags`
    has the mean |w - w̄| before this update.
    """
    # Divided array by array, they would take one more kernel each.
    mean_squares = row_totals / for_each([x.row_count for x in layouts], row_totals)
    # A gradient whose squares all underflow counts as none.
    has_gradient = row_totals != 0
    scaled, last_scaled = has_gradient[:, None] * sample.scaled, table.last_scaled
    multiplicities = sampling.multiplicities(scaled.shape[1], layouts, plan.steps.dtype)
    is_active = ~is_new(table) | (scaled != 0)

    def total(terms: jax.Array) -> jax.Array:
        return (multiplicities * terms).sum(1)

    def mean(values: jax.Array) -> jax.Array:
        """Over each array's weights that have had a gradient."""
        return safe_divide(total(is_active * values), total(is_active))

    # Find where each weight stands. Its trajectory starts at its first gradient.
    weight, spacing = sample.weight, sample.spacing
    origin = jnp.where(is_new(table), weight, table.origin)
    displacement = jnp.where(is_new(table), 0, table.displacement)
    displacement = lerp(displacement, origin - weight, plan.ema_rates[:, None])

    # Rounding drops a 16-bit weight's first small moves, so the estimate would never
    # rise. Those moves count as made, up to two spacings.
    move = plan.steps[:, None] * scaled
    is_lost = (jnp.abs(move) < spacing / 2) & (jnp.abs(origin - weight) < 2 * spacing)
    origin += jnp.where(is_lost, move, 0)

    # Add to Prodigy's sums. The gradient is the scaled one times its row's RMS.
    row_rms = is_active * sample.row_moment * inverse_root(sample.row_moment)
    outward, rate = real_product(scaled, displacement), plan.learning_rate
    decays = plan.sum_decays
    gradient_sum = decays[:, None] * table.gradient_sum + rate * row_rms * scaled
    # The gradient of a weight that is pruned or frozen would only dilute the estimate.
    has_moved = displacement != 0
    gradient_sum = jnp.where(has_moved, gradient_sum, 0)
    numerator = decays * table.numerator + rate * total(row_rms * outward)
    array_weight = _array_weight(multiplicities, mean(row_rms), plan.param_scales)
    difference = scaled - last_scaled

    def inner_product(x: jax.Array, y: jax.Array) -> jax.Array:
        """Weighted by the RMS, so that rows with a large gradient count most."""
        return has_gradient * total(row_rms * real_product(x, y))

    def mean_squared_norm(x: jax.Array, y: jax.Array) -> jax.Array:
        squares = real_product(x, x) + real_product(y, y)
        return has_gradient * total(row_rms * squares) / 2

    statistics = Statistics(
        sums=distance.Sums(
            numerator=array_weight * numerator,
            denominator=array_weight * plan.param_scales * total(jnp.abs(gradient_sum)),
        ),
        inner_product=inner_product(scaled, last_scaled),
        squared_norm=mean_squared_norm(scaled, last_scaled),
        difference_inner_product=inner_product(difference, table.last_difference),
        difference_squared_norm=mean_squared_norm(difference, table.last_difference),
        outward_signs=total(jnp.sign(outward)),
        moved_count=total(has_moved),
        has_gradient=has_gradient,
    )

    # Longer steps give larger weights, so without a limit the two would run away.
    rms, first_rms = (_robust_rms(mean(jnp.abs(x))) for x in (weight, origin))
    max_rms = jnp.maximum(first_rms, jnp.minimum(plan.max_rms, _MAX_RMS))

    table = sampling.resample_idle(table, layouts, ~is_active, sample.row_moment == 0)
    recent_rate = age.debiased(RECENT_RATE, plan.times)
    mean_move = jnp.maximum(plan.steps, mean(jnp.abs(move)))
    return table._replace(
        origin=origin,
        displacement=displacement,
        gradient_sum=gradient_sum,
        last_scaled=jnp.where(has_gradient[:, None], scaled, last_scaled),
        last_difference=jnp.where(
            has_gradient[:, None], difference, table.last_difference
        ),
        weight_rms=jnp.minimum(rms, max_rms),
        autocorrelation=_next_autocorrelation(table, statistics),
        numerator=numerator,
        expected_lag=(1 - plan.ema_rates) * lags + mean_move,
        mean_square=lerp(table.mean_square, mean_squares, recent_rate),
        gradient_count=table.gradient_count + has_gradient,
    ), statistics


def is_new(table: SampleTable) -> jax.Array:
    """For each sample, whether its weight has yet to get a gradient."""
    return (table.gradient_sum == 0) & (table.last_scaled == 0)


def take(table: SampleTable, is_chosen: Sequence[bool]) -> SampleTable:
    """The table of some arrays only."""
    if all(is_chosen):
        return table
    return jax.tree.map(lambda x: x[np.flatnonzero(is_chosen)], table)


def put_back(
    part: SampleTable, table: SampleTable, is_chosen: Sequence[bool]
) -> SampleTable:
    if all(is_chosen):
        return part
    return jax.tree.map(
        lambda x, y: x.at[np.flatnonzero(is_chosen)].set(y), table, part
    )


def _robust_rms(mean_absolute: jax.Array) -> jax.Array:
    """Exact for normally distributed weights. A few large ones hardly change it."""
    return math.sqrt(math.pi / 2) * mean_absolute


def _array_weight(
    multiplicities: jax.Array, gradient_rms: jax.Array, param_scale: jax.Array
) -> jax.Array:
    """The factor on an array's sums, which takes out its size and both its scales.

    The arrays with the largest gradients are the noisiest. If they counted most, the
    estimate would stay near 0. A mean over few weights is noisy too, so an array
    counts by how many different weights it has in the table.
    """
    size, sample_count = multiplicities.sum(1), multiplicities.shape[1]
    distinct_fraction = jnp.minimum(size, sample_count) / sample_count
    per_value = distinct_fraction**ARRAY_WEIGHT_POWER / size
    return divide(safe_divide(per_value, gradient_rms), param_scale)


def _next_autocorrelation(table: SampleTable, statistics: Statistics) -> jax.Array:
    cosine = safe_divide(statistics.inner_product, statistics.squared_norm)
    autocorrelation = lerp(table.autocorrelation, cosine, RECENT_RATE)
    return jnp.where(table.weight_rms > 0, autocorrelation, 1)
