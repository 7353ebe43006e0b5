"""Normalising a gradient by the recent size of its rows and columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core.precision import blend, inverse_root, ratio
from adanorm_optax._core.rows import reduced_zeros
from adanorm_optax._core.squares import sum_of_squares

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
    gradient: jax.Array, moments: Moments, share: jax.Array, layout: Layout
) -> Scaling:
    """The factors, from new moments of which this gradient makes up `share`."""
    row_squares = sum_of_squares(gradient, layout.row_axes) / layout.row_length
    now, past = lax.psum((row_squares.sum(), moments.rows.sum()), layout.split)
    now_share = _share_below_limit(now, past)
    # The past of the second gradient is one gradient, which may be the spike.
    past_share = jnp.where(share >= 0.5, _share_below_limit(past, now), 1)
    rows = blend(past_share * moments.rows, now_share * row_squares, share)
    row_factor = inverse_root(rows) * jnp.sqrt(now_share)

    sums = sum_of_squares(gradient, layout.column_axes, row_factor)
    column_squares = lax.psum(sums, layout.split) / float(max(layout.row_count, 1))
    columns, column_factor = None, jnp.ones_like(column_squares)
    if moments.columns is not None:
        columns = blend(moments.columns, column_squares, share)
        column_factor = inverse_root(columns)

    # The scaled gradient's mean square, without another pass over the gradient.
    mean_square = jnp.mean(column_squares * column_factor * column_factor)
    column_factor *= lax.rsqrt(jnp.maximum(mean_square / LARGEST_RMS**2, 1))
    squares = float(layout.row_count) * column_squares * column_factor * column_factor
    return Scaling(
        row_factor, column_factor, Moments(rows, columns), squares, past_share
    )


def _share_below_limit(squares: jax.Array, others: jax.Array) -> jax.Array:
    most = LARGEST_GRADIENT**2 * others
    # A factor that underflowed to 0 would stop the array for good.
    share = jnp.maximum(ratio(most, squares), 1e-30)
    return jnp.where((squares > most) & (most > 0), share, 1)
