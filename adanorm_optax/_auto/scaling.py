"""Normalising a gradient by the recent size of its rows and columns."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core.precision import (
    blend,
    inverse_root,
)
from adanorm_optax._core.rows import axes_within_row, reduced_shape, reduced_zeros
from adanorm_optax._core.squares import sum_of_squares

# A gradient far above the recent ones moves no further than this.
LARGEST_RMS = 1.2


class Moments(NamedTuple):
    """Mean squares of each row, and of each column once the rows are scaled."""

    rows: jax.Array
    columns: jax.Array | None  # A vector has none.


def row_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes that a row spans. None do in a vector, whose rows are values."""
    if 0 in shape:
        return ()
    return tuple(axis for axis in axes_within_row(shape) if shape[axis] > 1)


def column_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes that a column spans. A vector is one column."""
    return tuple(axis for axis in range(len(shape)) if axis not in row_axes(shape))


def row_length(shape: tuple[int, ...]) -> int:
    return math.prod(shape[axis] for axis in row_axes(shape))


def moment_shapes(shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    if not row_axes(shape):
        return (shape,)
    return tuple(reduced_shape(shape, f(shape)) for f in (row_axes, column_axes))


def zero_moments(param: jax.Array) -> Moments:
    rows = reduced_zeros(param, row_axes(param.shape))
    if not row_axes(param.shape):
        return Moments(rows, None)
    return Moments(rows, reduced_zeros(param, column_axes(param.shape)))


def scaling_factors(
    gradient: jax.Array, moments: Moments, share: jax.Array
) -> tuple[jax.Array, jax.Array, Moments]:
    """Row and column factors that bring the gradient's values to about 1.

    Also the new moments, of which this gradient makes up `share`.
    """
    shape, length = gradient.shape, row_length(gradient.shape)
    row_squares = sum_of_squares(gradient, row_axes(shape)) / length
    rows = blend(moments.rows, row_squares, share)
    row_factor = inverse_root(rows)

    sums = sum_of_squares(gradient, column_axes(shape), row_factor)
    column_squares = sums / float(max(gradient.size // length, 1))
    columns, column_factor = None, jnp.ones_like(column_squares)
    if moments.columns is not None:
        columns = blend(moments.columns, column_squares, share)
        column_factor = inverse_root(columns)

    # The scaled gradient's mean square, without another pass over the gradient.
    mean_square = jnp.mean(column_squares * column_factor * column_factor)
    column_factor *= lax.rsqrt(jnp.maximum(mean_square / LARGEST_RMS**2, 1))
    return row_factor, column_factor, Moments(rows, columns)
