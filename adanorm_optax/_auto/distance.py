"""The estimate of how far the weights have to go, for the run and for late arrays.

It is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss is convex,
Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the furthest that a weight has to go, where λ is
the learning rate. Here it is in magnitudes, and the step counts it as 1 at most.

An array is late if its first gradient or a jump came after the run's distance had
risen. That distance was found for other weights, so the array estimates its own, until
it has caught up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import blend, ratio

MIN_AVERAGE_RATE = 0.2  # The average is of the last five weights or so, at most.
MAX_AVERAGED_DISTANCE = 0.01  # From here on, the present weights take its place.
_PEER_RATIO = 2.0  # Any ratio above 1 keeps rounding from parting equal distances.


class Sums(NamedTuple):
    """Each array's part in the estimate."""

    progress: jax.Array  # Σ λ⟨g, w₀ - w̄⟩
    slope: jax.Array  # magnitude · ‖Σ λ g‖₁


def average_rates(distances: jax.Array, outwardness: jax.Array) -> jax.Array:
    """For each array, the share of the newest weight in w̄, which stands in for w.

    The last few steps overshoot in the sharp directions, and the gradient pushes back
    even where the step size is right. An average has little of that overshoot.
    """
    # A decaying schedule undoes only a short overshoot: a long one saturates attention.
    harm = (distances / MAX_AVERAGED_DISTANCE) ** 2
    # Weights that go on outwards have not overshot, and a lag would slow the rise.
    share = jnp.minimum(harm + jnp.maximum(outwardness, 0), 1)
    return blend(MIN_AVERAGE_RATE, 1.0, share)


def estimate(sums: Sums) -> jax.Array:
    return ratio(sums.progress.sum(), sums.slope.sum())


def own_estimates(sums: Sums, own: jax.Array) -> jax.Array:
    """For each array, from those whose distance is not far above its own."""
    is_peer = own[None, :] <= _PEER_RATIO * own[:, None]
    progress, slope = (jnp.where(is_peer, x, 0).sum(1) for x in sums)
    return ratio(progress, slope)


def is_late(own: jax.Array, distance: jax.Array) -> jax.Array:
    return own < jnp.minimum(distance, 1)
