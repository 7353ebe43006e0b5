"""Step 5: following some weights of each array, to learn how far there is to go.

It is one computation on the table, whatever the model. No weight waits for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._auto import age, distance, slots
from adanorm_optax._auto.arithmetic import blend, divide, ratio, real_product
from adanorm_optax._auto.layout import Layout, for_each
from adanorm_optax._auto.state import SampleTable
from adanorm_optax._auto.step_rule import RECENT_SHARE, Evidence, Plan
from adanorm_optax._core.precision import inverse_root

SAY_POWER = 1.5  # At 1, a scalar with far to go sets the step of a model that has not.
_LARGEST_MAGNITUDE = 1e15  # It only keeps the arithmetic finite.


class Sample(NamedTuple):
    """This update, as seen at the followed weights."""

    weight: jax.Array  # Before it moves.
    gap: jax.Array  # From the weight to the next value of its dtype.
    scaled: jax.Array  # The gradient after step 1.
    row_moment: jax.Array


def follow(
    table: SampleTable,
    sample: Sample,
    row_totals: jax.Array,
    layouts: Sequence[Layout],
    plan: Plan,
) -> tuple[SampleTable, Evidence]:
    """For each array, `row_totals` sums its gradient's mean squares by row."""
    # Divided array by array, they would take one more kernel each.
    mean_squares = row_totals / for_each([x.row_count for x in layouts], row_totals)
    # A gradient whose squares all underflow counts as none.
    has_gradient = row_totals != 0
    scaled, last_scaled = has_gradient[:, None] * sample.scaled, table.last_scaled
    votes = slots.votes(scaled.shape[1], layouts, plan.steps.dtype)
    is_active = ~is_new(table) | (scaled != 0)

    def total(terms: jax.Array) -> jax.Array:
        return (votes * terms).sum(1)

    def mean(values: jax.Array) -> jax.Array:
        """Over each array's weights that have had a gradient."""
        return ratio(total(is_active * values), total(is_active))

    # Find where each weight stands. Its trajectory starts at its first gradient.
    weight, gap = sample.weight, sample.gap
    origin = jnp.where(is_new(table), weight, table.origin)
    displacement = jnp.where(is_new(table), 0, table.displacement)
    displacement = blend(displacement, origin - weight, plan.average_rates[:, None])

    # A 16-bit weight ignores the first small moves, and would never show that it has
    # further to go. So those count as made, up to two gaps between 16-bit values.
    move = plan.steps[:, None] * scaled
    is_credited = (jnp.abs(move) < gap / 2) & (jnp.abs(origin - weight) < 2 * gap)
    origin += jnp.where(is_credited, move, 0)

    # Add up what it shows. The gradient is the scaled one at its row's scale.
    scale = is_active * sample.row_moment * inverse_root(sample.row_moment)
    along, rate = real_product(scaled, displacement), plan.learning_rate
    gradient_sum = plan.fadings[:, None] * table.gradient_sum + rate * scale * scaled
    # The pull on a weight that is pruned or frozen would only dilute the estimate.
    has_moved = displacement != 0
    gradient_sum = jnp.where(has_moved, gradient_sum, 0)
    progress = plan.fadings * table.progress + rate * total(scale * along)
    say, change = _say(votes, mean(scale), plan.magnitudes), scaled - last_scaled

    def agreement(x: jax.Array, y: jax.Array) -> jax.Array:
        """Weighted by the scale, so that rows with a large gradient outvote others."""
        return has_gradient * total(scale * real_product(x, y))

    def energy(x: jax.Array, y: jax.Array) -> jax.Array:
        squares = real_product(x, x) + real_product(y, y)
        return has_gradient * total(scale * squares) / 2

    evidence = Evidence(
        sums=distance.Sums(
            progress=say * progress,
            slope=say * plan.magnitudes * total(jnp.abs(gradient_sum)),
        ),
        agreement=agreement(scaled, last_scaled),
        energy=energy(scaled, last_scaled),
        change_agreement=agreement(change, table.last_change),
        change_energy=energy(change, table.last_change),
        outward=total(jnp.sign(along)),
        moved=total(has_moved),
        has_gradient=has_gradient,
    )

    # Longer steps give larger weights, so without a ceiling the two would run away.
    now, first = (root_mean_square(mean(jnp.abs(x))) for x in (weight, origin))
    ceilings = jnp.maximum(first, jnp.minimum(plan.ceilings, _LARGEST_MAGNITUDE))

    table = slots.move_on(table, layouts, ~is_active, sample.row_moment == 0)
    recent_share = age.unbiased(RECENT_SHARE, plan.times)
    own_move = jnp.maximum(plan.steps, mean(jnp.abs(move)))
    return table._replace(
        origin=origin,
        displacement=displacement,
        gradient_sum=gradient_sum,
        last_scaled=jnp.where(has_gradient[:, None], scaled, last_scaled),
        last_change=jnp.where(has_gradient[:, None], change, table.last_change),
        measured_magnitude=jnp.minimum(now, ceilings),
        persistence=_next_persistence(table, evidence, mean(weight == 0)),
        progress=progress,
        expected_lag=(1 - plan.average_rates) * table.expected_lag + own_move,
        mean_square=blend(table.mean_square, mean_squares, recent_share),
        gradient_count=table.gradient_count + has_gradient,
    ), evidence


def is_new(table: SampleTable) -> jax.Array:
    """For each slot, whether its weight has yet to get a gradient."""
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


def root_mean_square(mean_absolute: jax.Array) -> jax.Array:
    """Of normally distributed weights. A few large ones hardly change it."""
    return math.sqrt(math.pi / 2) * mean_absolute


def _say(votes: jax.Array, scale: jax.Array, magnitude: jax.Array) -> jax.Array:
    """The factor on an array's sums, which takes out its size and both its scales.

    The arrays with the largest gradients are the noisiest. If they outvoted the others,
    the estimate would stay near 0. A mean over few weights is noisy too, so an array
    counts by how many different weights it has in the table.
    """
    count, slot_count = votes.sum(1), votes.shape[1]
    share = (jnp.minimum(count, slot_count) / slot_count) ** SAY_POWER / count
    return divide(ratio(share, scale), magnitude)


def _next_persistence(
    table: SampleTable, evidence: Evidence, share_at_zero: jax.Array
) -> jax.Array:
    cosine = ratio(evidence.agreement, evidence.energy)
    # The pull on a pruned or clamped weight persists too, though noise hides it.
    lasting = jnp.minimum(cosine + share_at_zero, 1)
    persistence = blend(table.persistence, lasting, RECENT_SHARE)
    return jnp.where(table.measured_magnitude > 0, persistence, 1)
