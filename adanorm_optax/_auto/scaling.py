"""Normalising a gradient by the recent size of its rows and columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core.precision import blend, inverse_root, ratio
from adanorm_optax._core.rows import reduced_zeros
from adanorm_optax._core.squares import sum_of_squares, totals

# A gradient counts as no more than this many times the recent ones,
LARGEST_GRADIENT = 4.0
# and moves no further than this.
LARGEST_RMS = 1.2


class Moments(NamedTuple):
    """Mean squares of each row, and of each column once the rows are scaled."""

    rows: jax.Array
    columns: jax.Array | None  # A vector has none.


class Scaling(NamedTuple):
    """Factors that bring a gradient's values to about 1."""

    row_factor: jax.Array
    column_factor: jax.Array
    moments: Moments
    squares: jax.Array  # Each column's sum of squares, once it is scaled.
    past_share: jax.Array  # Below 1 if the past has turned out to be a spike.


def zero_moments(param: jax.Array, layout: Layout) -> Moments:
    rows = reduced_zeros(param, layout.row_axes)
    if not layout.row_axes:
        return Moments(rows, None)
    columns = lax.psum(reduced_zeros(param, layout.column_axes), layout.split)
    return Moments(rows, columns)


def normalise(
    gradient: jax.Array, moments: Moments, share: jax.Array, layout: Layout, weight: jax.Array | None
) -> Scaling:
    """The factors, from new moments of which this gradient makes up `share`."""
    row_squares = sum_of_squares(gradient, layout.row_axes) / layout.row_length
    now, past = lax.psum(totals(row_squares, moments.rows), layout.split)
    now_share = _share_below_limit(now, past)
    # The past of the second gradient is one gradient, which may be the spike.
    past_share = jnp.where(share >= 0.5, _share_below_limit(past, now), 1)
    rows = blend(past_share * moments.rows, now_share * row_squares, share)
    divisor = rows / now_share
    if weight is not None:
        # Waiting for the sampled weights spares XLA a copy of all the weights.
        divisor = jnp.where(jnp.isnan(weight), weight.real.astype(rows.dtype), divisor)
    row_factor = _factor(divisor)

    sums = sum_of_squares(gradient, layout.column_axes, row_factor)
    column_squares = lax.psum(sums, layout.split) / float(max(layout.row_count, 1))
    columns, divisor = None, jnp.ones_like(column_squares)
    if moments.columns is not None:
        columns = divisor = blend(moments.columns, column_squares, share)

    # The scaled gradient's mean square, without another pass over the gradient.
    squares = ratio(column_squares, divisor)
    excess = jnp.maximum(totals(squares)[0] / (layout.row_length * LARGEST_RMS**2), 1)
    return Scaling(
        row_factor,
        _factor(divisor * excess),
        Moments(rows, columns),
        squares * (float(layout.row_count) / excess),
        past_share,
    )


def _factor(mean_square: jax.Array) -> jax.Array:
    """1/√x, but NaN after an overflow, and 1 where every value is 0 anyway."""
    # XLA repeats for every weight whatever cheap work comes after the root.
    return lax.rsqrt(jnp.where(mean_square == 0, 1, mean_square + 0 * mean_square))


def _share_below_limit(squares: jax.Array, others: jax.Array) -> jax.Array:
    most = LARGEST_GRADIENT**2 * others
    # A factor that underflowed to 0 would stop the array for good.
    share = jnp.maximum(ratio(most, squares), 1e-30)
    return jnp.where((squares > most) & (most > 0), share, 1)
