"""Step 5: following one weight of each row, to learn how far there is to go.

No weight waits for this, so arrays with as many rows share one call of `follow`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.scaling import remember_rows
from adanorm_optax._auto.step_rule import COHERENCE_SHARE, Evidence, Pace
from adanorm_optax._core import sampling
from adanorm_optax._core.precision import blend, inverse_root, ratio, real_product
from adanorm_optax._core.squares import totals

_RMS_OVER_MEAN = math.sqrt(math.pi / 2)  # Of normally distributed weights.
_LARGEST_SIZE = 1e15  # It only keeps the arithmetic finite.


class Path(NamedTuple):
    """All but the last two fields have one value a row."""

    moments: jax.Array
    picks: jax.Array | None  # Which weight is followed. A vector follows them all.
    origin: jax.Array  # w₀. Without `params`, w₀ - w as the moves add up.
    gradient_sum: jax.Array
    last_direction: jax.Array
    own_size: jax.Array  # Of the weights, up to a ceiling. 0 before any gradient.
    persistence: Any  # With a sketch, the mean cosine of successive directions.


class Sample(NamedTuple):
    """One array's update, as seen at the followed weights."""

    weight: jax.Array | None
    direction: jax.Array
    picks: jax.Array | None
    row_squares: jax.Array
    row_totals: jax.Array
    usual_size: jax.Array
    row_length: jax.Array
    layout: Layout  # Only its mapped axes count.


@jax.jit
def follow(path: Path, sample: Sample, pace: Pace) -> tuple[Path, jax.Array]:
    """The new path, and the stacked fields of `Evidence`."""
    direction, usual, split = sample.direction, sample.usual_size, sample.layout.split
    pace = optax.tree.cast(pace, usual.dtype)
    moments = remember_rows(
        path.moments, sample.row_squares, sample.row_totals, pace.moment_share
    )
    past_sum = pace.keeps_sums * path.gradient_sum
    last = pace.keeps_sums * path.last_direction
    is_new = (past_sum == 0) & (last == 0)
    is_active = ~is_new | (direction != 0)

    size = pace.size(path.own_size, usual)
    move = pace.rate * pace.relative_step * size * direction
    origin, displacement = _locate(sample.weight, path.origin, move, is_new)
    first, weight = origin, origin - displacement
    if sample.weight is None:  # Unseen weights are taken to be of the usual size.
        first, weight = 0 * origin, jnp.abs(displacement).clip(min=usual)

    scale = is_active * moments * inverse_root(moments)
    gradient_sum = pace.fading * past_sum + pace.rate * scale * direction
    terms = Evidence(
        progress=scale * real_product(direction, displacement),
        slope=size * jnp.abs(gradient_sum),
        # Weighted, so that values which overshoot outvote any that are at rest.
        agreement=scale * real_product(direction, last),
        energy=scale * sum(real_product(d, d) / 2 for d in (direction, last)),
        onward=jnp.sign(real_product(direction, displacement)),
        moved=displacement != 0,
    )
    sizes = (_RMS_OVER_MEAN * jnp.abs(w) * is_active for w in (weight, first))
    counted = is_active, is_active & (weight == 0)
    *sums, own, first, count, zeros = jax.lax.psum(
        totals(*terms, *sizes, *counted), split
    )
    evidence = Evidence(*sums)

    ceiling = jnp.minimum(jnp.maximum(usual, pace.growth * size), _LARGEST_SIZE)
    own_size = ratio(jnp.minimum(own, jnp.maximum(first, count * ceiling)), count)
    # A value that is masked or dead says nothing about a row that is learning.
    picks = sampling.advance(
        sample.picks, sample.row_length, ~is_active & (moments > 0)
    )
    if (persistence := path.persistence) is not None:
        # What pulls on a weight that stays at 0 persists too, beneath the noise.
        lasting = evidence.cosine() + ratio(zeros, count)
        persistence = blend(persistence, lasting.clip(max=1), COHERENCE_SHARE)
        persistence = jnp.where(path.own_size > 0, persistence, 1)
    path = Path(moments, picks, origin, gradient_sum, direction, own_size, persistence)
    # Each followed weight stands for its row.
    return path, sample.row_length.astype(usual.dtype) * jnp.stack(evidence)


def _locate(
    weight: jax.Array | None, origin: jax.Array, move: jax.Array, is_new: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The origin to keep, and w₀ - w before this move."""
    if weight is None:
        displacement = jnp.where(is_new, 0, origin)
        return displacement + move, displacement
    precision = float(jnp.finfo(weight.dtype).eps)
    # A stored mask may be infinite.
    weight = jnp.where(jnp.isfinite(weight), weight, 0).astype(origin.dtype)
    origin = jnp.where(is_new, weight, origin)
    displacement, spacing = origin - weight, precision * jnp.abs(weight)
    # Rounding swallows the first small moves. Two spacings of them count as made,
    # or 16-bit weights would never show that they have further to go.
    is_credited = (jnp.abs(move) < spacing / 2) & (jnp.abs(displacement) < 2 * spacing)
    return origin + jnp.where(is_credited, move, 0), displacement
