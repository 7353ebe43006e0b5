"""Normalising a gradient by the recent size of its rows and columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core.precision import (
    blend,
    inverse_root,
)
from adanorm_optax._core.rows import reduced_zeros
from adanorm_optax._core.squares import sum_of_squares

# A gradient far above the recent ones moves no further than this.
LARGEST_RMS = 1.2


class Moments(NamedTuple):
    """Mean squares of each row, and of each column once the rows are scaled."""

    rows: jax.Array
    columns: jax.Array | None  # A vector has none.


def zero_moments(param: jax.Array, layout: Layout) -> Moments:
    rows = reduced_zeros(param, layout.row_axes)
    if not layout.row_axes:
        return Moments(rows, None)
    columns = lax.psum(reduced_zeros(param, layout.column_axes), layout.split)
    return Moments(rows, columns)


def scaling_factors(
    gradient: jax.Array, moments: Moments, share: jax.Array, layout: Layout
) -> tuple[jax.Array, jax.Array, Moments]:
    """Row and column factors that bring the gradient's values to about 1.

    Also the new moments, of which this gradient makes up `share`.
    """
    row_squares = sum_of_squares(gradient, layout.row_axes) / layout.row_length
    rows = blend(moments.rows, row_squares, share)
    row_factor = inverse_root(rows)

    sums = sum_of_squares(gradient, layout.column_axes, row_factor)
    column_squares = lax.psum(sums, layout.split) / float(max(layout.row_count, 1))
    columns, column_factor = None, jnp.ones_like(column_squares)
    if moments.columns is not None:
        columns = blend(moments.columns, column_squares, share)
        column_factor = inverse_root(columns)

    # The scaled gradient's mean square, without another pass over the gradient.
    mean_square = jnp.mean(column_squares * column_factor * column_factor)
    column_factor *= lax.rsqrt(jnp.maximum(mean_square / LARGEST_RMS**2, 1))
    return row_factor, column_factor, Moments(rows, columns)
