"""What the sampled weights' path says about the distance left to go."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.step_rule import Evidence
from adanorm_optax._core.precision import squared_magnitude
from adanorm_optax._core.squares import totals

# The share of an array's weights that must be travelling for the array to be.
QUORUM = 0.9


class Path(NamedTuple):
    """Each field has one value for each sampled weight."""

    # Its origin, if `update` gets `params`. Otherwise the sum of its proposed moves.
    anchor: jax.Array
    gradient_sum: jax.Array
    last_direction: jax.Array

    def is_blank(self) -> jax.Array:
        """Where there has been no gradient yet."""
        return (self.gradient_sum == 0) & (self.last_direction == 0)


def locate(
    path: Path, weight: jax.Array | None, move: jax.Array, has_origins: jax.Array
) -> tuple[jax.Array, Any, jax.Array]:
    """The displacement before `move`, which weights follow moves, and the anchor."""
    if weight is None:
        displacement = jnp.where(has_origins, 0, path.anchor)
        return displacement, True, displacement + move
    precision = float(jnp.finfo(weight.dtype).eps)
    weight = weight.astype(path.anchor.dtype)
    origin = jnp.where(has_origins, path.anchor, weight + path.anchor)
    origin = jnp.where(path.is_blank(), weight, origin)
    displacement, spacing = origin - weight, precision * jnp.abs(weight)
    # Rounding swallows the first small moves. A few spacings of them count as made,
    # or 16-bit weights would never show that they have further to go.
    is_swallowed = jnp.abs(move) < spacing / 2
    is_credited = is_swallowed & (jnp.abs(displacement) < 2 * spacing)
    # A weight that stays put for any other reason is frozen, and says nothing.
    follows = (jnp.abs(displacement) > 3 * spacing) | is_swallowed | path.is_blank()
    return displacement, follows, origin + jnp.where(is_credited, move, 0)


def weigh(
    gradient: jax.Array,
    direction: jax.Array,
    displacement: jax.Array,
    gradient_size: jax.Array,
    path: Path,
) -> jax.Array:
    """The sums of `Evidence`, stacked. `path` has this gradient in its sum."""
    agreement = (direction.conj() * path.last_direction).real
    progress = (gradient.conj() * displacement).real
    is_travelling = (agreement > 0) & (progress > 0)
    terms = Evidence(
        progress=progress,
        slope=jnp.abs(path.gradient_sum),
        # Weighted, so that overshooting values outvote any that are held back.
        agreement=gradient_size * agreement,
        energy=gradient_size * squared_magnitude(direction),
        last_energy=gradient_size * squared_magnitude(path.last_direction),
        reach=jnp.abs(gradient) * jnp.abs(displacement),
        dissent=(displacement != 0) * (QUORUM - is_travelling.astype(progress.dtype)),
    )
    return totals(*terms)
