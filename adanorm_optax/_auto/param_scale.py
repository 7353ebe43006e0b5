"""Each array's parameter scale, of which its step size is a fraction."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import geometric_mean
from adanorm_optax._auto.layout import Layout, for_each

# Weights that start at 0 must move too, so they count as this fraction of the model's
# mean `init_rms`. A scalar's own is 1, which may be far above all other weights.
MIN_INIT_FRACTION = 0.25


class ParamScales(NamedTuple):
    each: jax.Array  # Of each array.
    init_rms: jax.Array  # Each array's 1 / √rows, which an initialiser would give it.
    sizes: jax.Array  # Each array's number of values, but 0 before its first gradient.
    mean: jax.Array  # Geometric, and weighted by those sizes.


def from_rms(weight_rms: jax.Array, layouts: Sequence[Layout]) -> ParamScales:
    """Raises a small RMS towards the model's, though not above `init_rms`."""
    init_rms = for_each([x.row_count**-0.5 for x in layouts], like=weight_rms)
    sizes = for_each([x.size for x in layouts], like=weight_rms)
    mean_rms = geometric_mean(weight_rms, sizes)
    # The first update has measured no array, so all count, and each has its own floor.
    is_first = mean_rms == 0
    sizes = jnp.where((weight_rms > 0) | is_first, sizes, 0)
    mean_init_rms = jnp.where(is_first, init_rms, geometric_mean(init_rms, sizes))
    floor = jnp.maximum(mean_rms, MIN_INIT_FRACTION * mean_init_rms)
    each = jnp.maximum(weight_rms, jnp.minimum(floor, init_rms))
    mean = geometric_mean(each, sizes)
    return ParamScales(each=each, init_rms=init_rms, sizes=sizes, mean=mean)
