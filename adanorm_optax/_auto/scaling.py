"""Normalising a gradient by the recent size of its rows and columns."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core.precision import blend, ratio
from adanorm_optax._core.rows import reduced_zeros
from adanorm_optax._core.squares import sum_of_squares, totals

# A gradient counts as no more than this many times the recent ones,
LARGEST_GRADIENT = 4.0
# and none of its scaled columns has a root mean square above this.
LARGEST_RMS = 1.2
# A scaled column is about 1, so below this it is empty.
SMALLEST = 1e-20


class Moments(NamedTuple):
    """Mean squares of each row, and of each column once the rows are scaled."""

    rows: jax.Array
    columns: jax.Array | None  # A vector has none.


class Scaling(NamedTuple):
    """Factors that bring a gradient's values to about 1."""

    row_factor: jax.Array
    column_factor: jax.Array
    row_squares: jax.Array  # This gradient's part in the moments.
    column_squares: jax.Array
    energy: jax.Array  # Each column's sum of squares, once it is scaled.


def zero_moments(param: jax.Array, layout: Layout) -> Moments:
    rows = reduced_zeros(param, layout.row_axes)
    if not layout.row_axes:
        return Moments(rows, None)
    columns = lax.psum(reduced_zeros(param, layout.column_axes), layout.split)
    return Moments(rows, columns)


def normalise(
    gradient: jax.Array,
    moments: Moments,
    share: jax.Array,
    layout: Layout,
    samples: Sequence[jax.Array],
) -> Scaling:
    """The factors, from new moments of which this gradient makes up `share`.

    A gradient stays in memory until its factors are known, while the backward pass
    goes on making more. So nothing that can wait is on the way to them.
    """
    row_squares = sum_of_squares(gradient, layout.row_axes) / layout.row_length
    rows = blend(moments.rows, row_squares, share)
    rows = jnp.where(rows == 0, 1, rows)  # Every value of such a row is 0 anyway.
    sums = sum_of_squares(gradient, layout.column_axes, lax.rsqrt(rows))
    column_squares = lax.psum(sums, layout.split) / float(max(layout.row_count, 1))
    columns = jnp.ones_like(column_squares)
    if moments.columns is not None:
        columns = blend(moments.columns, column_squares, share)
    columns = jnp.maximum(columns, column_squares / LARGEST_RMS**2)

    energy = float(layout.row_count) * ratio(column_squares, columns)
    column_factor = lax.rsqrt(jnp.maximum(columns, SMALLEST))
    # NaN after an overflow. And if this factor were the one above, XLA would store
    # the scaled gradient between the two passes.
    rows += 0 * rows
    for x in samples:
        # If an array's update did not wait for its sample, XLA would copy the array.
        rows = jnp.where(jnp.isnan(x), x.real.astype(rows.dtype), rows)
    row_factor = lax.rsqrt(rows)
    return Scaling(row_factor, column_factor, row_squares, column_squares, energy)


def remember(
    rows: jax.Array, row_squares: jax.Array, share: jax.Array, layout: Layout
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rows' new moments, the gradient's share in them, and what the past kept.

    A spike counts little, whichever of the two it is.
    """
    now, past = lax.psum(totals(row_squares, rows), layout.split)
    now_share = _share_below_limit(now, past)
    # The past of the second gradient is one gradient, which may be the spike.
    past_share = jnp.where(share >= 0.5, _share_below_limit(past, now), 1)
    rows = blend(past_share * rows, now_share * row_squares, share)
    return rows, share * now_share, past_share


def _share_below_limit(squares: jax.Array, others: jax.Array) -> jax.Array:
    most = LARGEST_GRADIENT**2 * others
    # A factor that underflowed to 0 would stop the array for good.
    share = jnp.maximum(ratio(most, squares), 1e-30)
    return jnp.where((squares > most) & (most > 0), share, 1)
