"""Step 1: normalising a gradient by the recent size of its rows and columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core import steering
from adanorm_optax._core.precision import (
    blend,
    divide,
    nan_if_infinite,
    ratio,
    rsqrt,
    widen,
)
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
    energy: jax.Array  # Each column's sum of squares, once it is scaled.

    def values(self, read: Callable = jnp.asarray) -> jax.Array:
        """The product, at those positions that `read` takes from an array."""
        gradient, rows, columns = map(read, self[:3])
        return widen(gradient) * rows * columns


class Rows(NamedTuple):
    gradient: jax.Array
    squares: jax.Array  # The mean square of each of its rows.
    past: jax.Array  # Their moving average,
    moments: jax.Array  # and the same with this gradient in it.


class Sums(NamedTuple):
    columns: jax.Array  # Of their squares, once the rows are scaled.
    totals: jax.Array  # Of the rows' squares, and of their past.


@jax.jit
def measure_rows(gradient: jax.Array, past: Any, layout: Layout, share: Any) -> Rows:
    gradient = steering.keep_narrow(gradient)
    (length,) = steering.unknown(past.dtype, layout.row_length)
    squares = sum_of_squares(gradient, layout.row_axes) * (1 / length)
    moments = blend(past, squares, share.astype(past.dtype))
    # Every value of a row without moments is 0 anyway.
    return Rows(gradient, squares, past, jnp.where(moments == 0, 1, moments))


@jax.jit
def add_up(rows: Rows, layout: Layout) -> Sums:
    columns = sum_of_squares(rows.gradient, layout.column_axes, rsqrt(rows.moments))
    return lax.psum(Sums(columns, totals(rows.squares, rows.past)), layout.split)


def normalise(
    rows: Rows, sums: Sums, past: Any, share: jax.Array, layout: Layout
) -> tuple[Scaled, jax.Array | None]:
    """The scaled gradient, and what becomes of the columns' moments, if it has any."""
    (count,) = steering.unknown(share.dtype, layout.row_count)
    squares = sums.columns * (1 / count)
    columns, remembered = jnp.ones_like(squares), None
    if past is not None:
        columns = blend(past, squares, share)
        most = LARGEST_GRADIENT**2 * jnp.maximum(past, 1)
        remembered = blend(past, jnp.minimum(squares, most), share)
    columns = jnp.maximum(columns, squares / LARGEST_RMS**2)
    columns = jnp.where(columns == 0, 1, columns)

    factors = rsqrt(nan_if_infinite(rows.moments)), rsqrt(columns)
    energy = count * divide(squares, columns)
    return Scaled(rows.gradient, *factors, energy), remembered


def remember_rows(rows: Any, squares: Any, totals: Any, share: Any) -> jax.Array:
    """The rows' new moments, in which a spike counts little."""
    now, past = totals
    # The past of the second gradient is one gradient, which may be the spike.
    kept = jnp.where(share >= 1 / 2, _part_below_limit(past, now), 1)
    return blend(kept * rows, _part_below_limit(now, past) * squares, share)


def _part_below_limit(squares: jax.Array, others: jax.Array) -> jax.Array:
    most = LARGEST_GRADIENT**2 * others
    # A part that underflowed to 0 would stop the array for good.
    part = jnp.maximum(ratio(most, squares), jnp.finfo(most.dtype).smallest_normal)
    return jnp.where((squares > most) & (most > 0), part, 1)
