"""Step 5: what one update adds to an array's state, and says about the step size.

Everything here has one value a row, and no weight waits for it. So arrays that have
as many rows can share this work, whatever else their shapes are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import path, pinning, sampling, scaling, sizes
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.step_rule import Evidence, Shared
from adanorm_optax._core.precision import inverse_root


class Rows(NamedTuple):
    """The part of an array's state that is recorded here."""

    moments: jax.Array
    picks: jax.Array | None
    path: path.Path
    pins: pinning.Pins | None


class Observation(NamedTuple):
    """One update, as seen at the sampled weights."""

    past: Rows
    squares: jax.Array  # The mean square of each row of this gradient.
    weight: jax.Array | None
    direction: jax.Array
    smoothed: jax.Array
    size: jax.Array  # `LeafState.scale`
    decay: jax.Array | None
    row_length: jax.Array
    layout: Layout  # Of these vectors.


class Recorded(NamedTuple):
    """The new rows, and the share that the gradient got in their moments."""

    rows: Rows
    moment_share: jax.Array


class Report(NamedTuple):
    """What the step rule needs from one array."""

    sums: jax.Array  # The stacked fields of `Evidence`.
    size: jax.Array
    vote: jax.Array  # Its weight in the typical size.


@jax.jit
def record(seen: Observation, shared: Shared) -> tuple[Recorded, Report]:
    """Remembers the gradient's size, and follows the sampled weights' path."""
    shared = optax.tree.cast(shared, seen.size.dtype)
    past, layout = seen.past, seen.layout
    scale = jnp.maximum(seen.size / shared.unit_of_scales, 1)
    move = shared.step_size * scale * seen.smoothed
    moments, share, past_share = scaling.remember(
        past.moments, seen.squares, shared.moment_share, layout
    )
    pins, weight = past.pins, seen.weight
    if pins is not None and weight is not None:
        # A weight whose decay cancels its move is at rest, and not pinned.
        shrinkage = 0 if seen.decay is None else shared.step_size * seen.decay * weight
        pins = pinning.watch(pins, weight, move + shrinkage, layout)

    if weight is not None:  # A stored mask may be infinite.
        weight = jnp.where(jnp.isfinite(weight), weight, 0)
    displacement, follows, anchor = path.locate(
        past.path, weight, move, shared.has_origins > 0
    )
    is_idle = past.path.is_blank() & (seen.direction == 0)
    gradient_size = jnp.where(follows & ~is_idle, moments * inverse_root(moments), 0)
    pull = seen.direction
    if seen.decay is not None and weight is not None:
        # Where decay balances the gradient, a weight has arrived.
        pull += seen.decay / scale * weight
    gradient = gradient_size * pull
    fading = shared.fading * jnp.sqrt(past_share)
    gradient_sum = fading * past.path.gradient_sum + shared.rate * gradient
    summed = past.path._replace(gradient_sum=gradient_sum)
    sums = path.weigh(gradient, seen.direction, displacement, gradient_size, summed)

    picks = past.picks
    if picks is not None:
        # A value that is masked or dead says nothing about a row that is learning.
        picks = sampling.advance(picks, seen.row_length, is_idle & (moments > 0))
    rows = Rows(moments, picks, path.Path(anchor, gradient_sum, seen.direction), pins)
    # Each sampled value stands for its whole row.
    length = seen.row_length.astype(scale.dtype)
    sums *= length * jnp.stack(Evidence(1, scale, 1, 1, 1, 1, 1))
    vote = sizes.vote(float(layout.row_count), length)
    return Recorded(rows, share), Report(
        jax.lax.psum(sums, layout.split), seen.size, vote
    )
