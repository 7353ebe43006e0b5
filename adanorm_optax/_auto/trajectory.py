"""Step 5: following some weights of each array, to learn how far there is to go.

It is one computation on the table, whatever the model. No weight waits for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._auto import slots
from adanorm_optax._auto.arithmetic import blend, ratio, real_product
from adanorm_optax._auto.layout import Layout, for_each
from adanorm_optax._auto.state import Table
from adanorm_optax._auto.step_rule import Evidence, Plan
from adanorm_optax._core.precision import inverse_root

PERSISTENCE_SHARE = 0.02  # The persistence remembers some 50 updates.
_LARGEST_MAGNITUDE = 1e15  # It only keeps the arithmetic finite.


class Sample(NamedTuple):
    """This update, as seen at the followed weights."""

    weight: jax.Array  # Before it moves.
    direction: jax.Array
    row_moment: jax.Array


def follow(
    table: Table,
    sample: Sample,
    precisions: Sequence[float],
    layouts: Sequence[Layout],
    plan: Plan,
) -> tuple[Table, Evidence]:
    """`precisions` has the relative gap between neighbouring values of each array."""
    direction, last_direction = sample.direction, table.last_direction
    votes = slots.votes(direction.shape[1], layouts, plan.steps.dtype)

    # Find where each weight stands. Its trajectory starts at its first gradient.
    is_new = (table.gradient_sum == 0) & (last_direction == 0)
    is_active = ~is_new | (direction != 0)
    origin = jnp.where(is_new, sample.weight, table.origin)
    displacement = origin - sample.weight

    # A 16-bit weight ignores the first small moves, and would never show that it has
    # further to go. So those count as made, up to two gaps between 16-bit values.
    move = plan.steps[:, None] * direction
    gap = for_each(precisions, like=votes)[:, None] * jnp.abs(sample.weight)
    is_credited = (jnp.abs(move) < gap / 2) & (jnp.abs(displacement) < 2 * gap)
    origin += jnp.where(is_credited, move, 0)

    # Add up what it shows. The gradient is the direction at its row's scale.
    scale = is_active * sample.row_moment * inverse_root(sample.row_moment)
    gradient_sum = (
        plan.fading * table.gradient_sum + plan.learning_rate * scale * direction
    )
    along = real_product(direction, displacement)
    energy = sum(real_product(d, d) for d in (direction, last_direction)) / 2

    def total(terms: jax.Array) -> jax.Array:
        return (votes * terms).sum(1)

    evidence = Evidence(
        progress=total(scale * along),
        slope=plan.magnitudes * total(jnp.abs(gradient_sum)),
        # Weighted by the scale, so that rows with a large gradient outvote idle ones.
        agreement=total(scale * real_product(direction, last_direction)),
        energy=total(scale * energy),
        outward=total(jnp.sign(along)),
        moved=total(displacement != 0),
    )

    def mean(values: jax.Array) -> jax.Array:
        """Over each array's weights that have had a gradient."""
        return ratio(total(is_active * values), total(is_active))

    # Longer steps give larger weights, so without a ceiling the two would run away.
    weight = origin - displacement
    now, first = (root_mean_square(mean(jnp.abs(x))) for x in (weight, origin))
    ceilings = jnp.maximum(first, jnp.minimum(plan.ceilings, _LARGEST_MAGNITUDE))

    table = slots.move_on(table, layouts, ~is_active, sample.row_moment == 0)
    return table._replace(
        origin=origin,
        gradient_sum=gradient_sum,
        last_direction=direction,
        measured_magnitude=jnp.minimum(now, ceilings),
        persistence=_next_persistence(table, evidence, mean(weight == 0)),
    ), evidence


def take(table: Table, is_chosen: Sequence[bool]) -> Table:
    """The table of some arrays only."""
    if all(is_chosen):
        return table
    return jax.tree.map(lambda x: x[np.flatnonzero(is_chosen)], table)


def put_back(part: Table, table: Table, is_chosen: Sequence[bool]) -> Table:
    if all(is_chosen):
        return part
    return jax.tree.map(
        lambda x, y: x.at[np.flatnonzero(is_chosen)].set(y), table, part
    )


def root_mean_square(mean_absolute: jax.Array) -> jax.Array:
    """Of normally distributed weights. A few large ones hardly change it."""
    return math.sqrt(math.pi / 2) * mean_absolute


def _next_persistence(
    table: Table, evidence: Evidence, share_at_zero: jax.Array
) -> jax.Array:
    cosine = ratio(evidence.agreement, evidence.energy)
    # The pull on a pruned or clamped weight persists too, though noise hides it.
    lasting = jnp.minimum(cosine + share_at_zero, 1)
    persistence = blend(table.persistence, lasting, PERSISTENCE_SHARE)
    return jnp.where(table.measured_magnitude > 0, persistence, 1)
