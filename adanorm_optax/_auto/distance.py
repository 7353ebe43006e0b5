"""The estimate of how far the weights have to go, for the run and for late arrays.

It is Prodigy's (Mishchenko and Defazio, arXiv 2306.06101). If the loss is convex,
Σ λ⟨g, w₀ - w⟩ / ‖Σ λ g‖₁ is at most the furthest that a weight has to go, where λ is
the learning rate. Here it is in parameter scales, and the step counts it as 1 at most.

An array is late if its first gradient or a jump came after the run's distance had
risen. That distance was found for other weights, so the array estimates its own, until
it has caught up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import lerp, safe_divide

MIN_EMA_RATE = 0.2  # The weights' EMA remembers some five updates at most.
MAX_AVERAGED_DISTANCE = 0.01  # From here on, the present weights take its place.
_PEER_RATIO = 2.0  # Any ratio above 1 keeps rounding from parting equal distances.


class Sums(NamedTuple):
    """Each array's part in the estimate."""

    numerator: jax.Array  # Σ λ⟨g, w₀ - w̄⟩
    denominator: jax.Array  # parameter scale · ‖Σ λ g‖₁


def ema_rates(distances: jax.Array) -> jax.Array:
    """For each array, the rate of the EMA w̄, which stands in for the weights w.

    The last few steps overshoot in the sharp directions, and the gradient pushes back
    even where the step size is right. An average has little of that overshoot.
    """
    # A decaying schedule undoes only a short overshoot: a long one saturates attention.
    fraction = jnp.minimum((distances / MAX_AVERAGED_DISTANCE) ** 2, 1)
    return lerp(MIN_EMA_RATE, 1.0, fraction)


def estimate(sums: Sums) -> jax.Array:
    return safe_divide(sums.numerator.sum(), sums.denominator.sum())


def array_estimates(sums: Sums, distances: jax.Array) -> jax.Array:
    """For each array, from those whose distance is not far above its own."""
    is_peer = distances[None, :] <= _PEER_RATIO * distances[:, None]
    return safe_divide(
        jnp.where(is_peer, sums.numerator, 0).sum(1),
        jnp.where(is_peer, sums.denominator, 0).sum(1),
    )


def is_late(array_distance: jax.Array, run_distance: jax.Array) -> jax.Array:
    return array_distance < jnp.minimum(run_distance, 1)
