"""How large the weights count as. Every step is a share of that."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import geometric_mean
from adanorm_optax._auto.layout import Layout, for_each

# Weights that start at 0 must move too, so they count as this share of the model's
# standard. A scalar's own is 1, which may be far above all other weights.
LEAST_MAGNITUDE = 0.25


class Magnitudes(NamedTuple):
    each: jax.Array  # Of each array.
    standard: jax.Array  # Of each array, as an initialiser would give it.
    counts: jax.Array  # Each array's size, but 0 until it has had a gradient.
    mean: jax.Array  # Geometric, and weighted by those counts.


def from_measured(measured: jax.Array, layouts: Sequence[Layout]) -> Magnitudes:
    """Raises each array's measured magnitude towards the others', if it is small."""
    standard = for_each([x.row_count**-0.5 for x in layouts], like=measured)
    sizes = for_each([x.size for x in layouts], like=measured)
    mean_measured = geometric_mean(measured, sizes)
    # The first update has measured no array, so all count, and each has its own floor.
    is_first = mean_measured == 0
    counts = jnp.where((measured > 0) | is_first, sizes, 0)
    mean_standard = jnp.where(is_first, standard, geometric_mean(standard, counts))
    least = jnp.maximum(mean_measured, LEAST_MAGNITUDE * mean_standard)
    each = jnp.maximum(measured, jnp.minimum(least, standard))
    mean = geometric_mean(each, counts)
    return Magnitudes(each=each, standard=standard, counts=counts, mean=mean)
