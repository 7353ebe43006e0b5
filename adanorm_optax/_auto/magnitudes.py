"""How large the weights count as. Every step is a share of that."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import ratio
from adanorm_optax._auto.layout import Layout, for_each

# Weights that start at 0 must move too, so they count as this share of the standard.
LEAST_MAGNITUDE = 0.25


class Magnitudes(NamedTuple):
    each: jax.Array  # Of each array.
    standard: jax.Array  # Of each array, as an initialiser would give it.
    mean: jax.Array  # Geometric, over the weights of arrays that have had a gradient.


def from_measured(measured: jax.Array, layouts: Sequence[Layout]) -> Magnitudes:
    """Raises each array's measured magnitude towards the others', if it is small."""
    standard = for_each([x.row_count**-0.5 for x in layouts], like=measured)
    sizes = for_each([x.size for x in layouts], like=measured)
    mean_measured = _geometric_mean(measured, sizes)
    least = jnp.clip(mean_measured, LEAST_MAGNITUDE * standard, standard)
    each = jnp.maximum(measured, least)
    # In the first update no array has been measured, so all of them count.
    votes = jnp.where((measured > 0) | (mean_measured == 0), sizes, 0)
    return Magnitudes(each=each, standard=standard, mean=_geometric_mean(each, votes))


def _geometric_mean(x: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted mean of the positive values, or 0 if they have no weight."""
    weights = jnp.where(x > 0, weights, 0)
    logarithms = jnp.log(jnp.where(x > 0, x, 1))
    weighted, total = jnp.sum(weights * logarithms), jnp.sum(weights)
    return jnp.where(total > 0, jnp.exp(ratio(weighted, total)), 0)
