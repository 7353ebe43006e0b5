"""How large the weights count as. Every step is a share of that."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adanorm_optax._auto.arithmetic import divide, ratio
from adanorm_optax._auto.records import ArrayState, Shared

# Weights that start at 0 must move too, so they count as this share of the standard.
LEAST_MAGNITUDE = 0.25


class Means(NamedTuple):
    """Geometric means over the weights of all arrays that have had a gradient."""

    magnitude: jax.Array
    measured_magnitude: jax.Array  # 0 before any gradient.


def magnitude(
    measured: jax.Array, standard: ArrayLike, mean_measured: jax.Array
) -> jax.Array:
    """An array's measured magnitude, raised towards the others' if it is small."""
    standard = jnp.asarray(standard, measured.dtype)
    least = jnp.clip(mean_measured, LEAST_MAGNITUDE * standard, standard)
    return jnp.maximum(measured, least)


def pace(magnitude: jax.Array, shared: Shared) -> jax.Array:
    """The factor that slows an old run's large weights to the mean step size."""
    return jnp.clip(divide(shared.mean_magnitude, magnitude), shared.aged.least_pace, 1)


def means(arrays: Sequence[ArrayState]) -> Means:
    layouts = [array.layout for array in arrays]
    measured = jnp.stack([array.trajectory.measured_magnitude for array in arrays])
    standard = jnp.array([x.standard_magnitude for x in layouts], measured.dtype)
    sizes = jnp.array([float(x.size) for x in layouts], measured.dtype)
    mean_measured = _geometric_mean(measured, sizes)
    # In the first update no array has been measured, so all of them count.
    votes = jnp.where((measured > 0) | (mean_measured == 0), sizes, 0)
    return Means(
        magnitude=_geometric_mean(magnitude(measured, standard, mean_measured), votes),
        measured_magnitude=mean_measured,
    )


def _geometric_mean(x: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted mean of the positive values, or 0 if they have no weight."""
    weights = jnp.where(x > 0, weights, 0)
    logarithms = jnp.log(jnp.where(x > 0, x, 1))
    weighted, total = jnp.sum(weights * logarithms), jnp.sum(weights)
    return jnp.where(total > 0, jnp.exp(ratio(weighted, total)), 0)
