"""Step 1: normalising a gradient by the recent size of its rows and columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core import mesh, steering
from adanorm_optax._core.precision import blend, ratio, widen
from adanorm_optax._core.squares import sum_of_squares, totals

# A gradient is remembered as no more than this many times the recent ones,
LARGEST_GRADIENT = 4.0
# and none of its scaled columns has a root mean square above this.
LARGEST_RMS = 1.2


class Scaled(NamedTuple):
    """A gradient and its factors, whose product would be one more copy of it."""

    gradient: jax.Array
    row_factor: jax.Array
    column_factor: jax.Array
    row_squares: jax.Array  # The mean square of each of its rows.
    energy: jax.Array  # Each column's sum of squares, once it is scaled.

    def values(self, read: Callable = jnp.asarray) -> jax.Array:
        """The product, at those positions that `read` takes from an array."""
        gradient, rows, columns = map(read, self[:3])
        return widen(gradient) * rows * columns


def normalise(
    gradient: jax.Array, rows: jax.Array, past: Any, share: jax.Array, layout: Layout
) -> tuple[Scaled, jax.Array | None]:
    """The scaled gradient, and what becomes of `past`, the columns' moments.

    Moments are mean squares, of which this gradient makes up `share`. The columns'
    are taken once the rows are scaled, and a vector has none.
    """
    length, count = steering.unknown(share.dtype, layout.row_length, layout.row_count)
    row_squares = sum_of_squares(gradient, layout.row_axes) * (1 / length)
    rows = blend(rows, row_squares, share)
    rows = jnp.where(rows == 0, 1, rows)  # Every value of such a row is 0 anyway.

    sums = sum_of_squares(gradient, layout.column_axes, lax.rsqrt(rows))
    squares = lax.psum(sums, layout.split) * (1 / count)
    columns, remembered = jnp.ones_like(squares), None
    if past is not None:
        columns = blend(past, squares, share)
        most = LARGEST_GRADIENT**2 * jnp.maximum(past, 1)
        remembered = blend(past, jnp.minimum(squares, most), share)
    columns = jnp.maximum(columns, squares / LARGEST_RMS**2)
    columns = jnp.where(columns == 0, 1, columns)

    factors = lax.rsqrt(steering.nan_if_infinite(rows)), lax.rsqrt(columns)
    energy = count * squares / columns
    return Scaled(gradient, *factors, row_squares, energy), remembered


def remember_rows(
    rows: jax.Array, squares: jax.Array, share: jax.Array, split: mesh.Axes
) -> jax.Array:
    """The rows' new moments, in which a spike counts little."""
    now, past = lax.psum(totals(squares, rows), split)
    # The past of the second gradient is one gradient, which may be the spike.
    kept = jnp.where(share >= 1 / 2, _part_below_limit(past, now), 1)
    return blend(kept * rows, _part_below_limit(now, past) * squares, share)


def _part_below_limit(squares: jax.Array, others: jax.Array) -> jax.Array:
    most = LARGEST_GRADIENT**2 * others
    # A part that underflowed to 0 would stop the array for good.
    part = jnp.maximum(ratio(most, squares), jnp.finfo(most.dtype).smallest_normal)
    return jnp.where((squares > most) & (most > 0), part, 1)
