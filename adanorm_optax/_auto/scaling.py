"""Step 1: normalising a gradient by the recent scale of its rows and columns."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from adanorm_optax._auto import batches
from adanorm_optax._auto.arithmetic import blend, divide, ratio
from adanorm_optax._auto.batches import Batch
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.records import Aged, ArrayState, Shared
from adanorm_optax._core import xla_hints
from adanorm_optax._core.precision import nan_if_infinite, rsqrt, widen
from adanorm_optax._core.squares import sum_of_squares

LARGEST_SPIKE = 4.0  # The moments count a gradient as this many recent ones at most.
LARGEST_RMS = 1.2  # Of a direction's column, in a young run. It opens to the above.

# Takes the wanted positions from an array that broadcasts to the gradient's shape.
Reader = Callable[[jax.Array], jax.Array]


class Scaled(NamedTuple):
    """A gradient and its factors, whose product would be one more copy of it."""

    gradient: jax.Array
    row_factor: jax.Array
    column_factor: jax.Array
    energy: jax.Array  # Each column's sum of squares, once it is scaled.

    def values(self, read: Reader = jnp.asarray) -> jax.Array:
        scaled_rows = widen(read(self.gradient)) * read(self.row_factor)
        return scaled_rows * read(self.column_factor)


class _Rows(NamedTuple):
    squares: jax.Array  # The mean square of each row of this gradient.
    factor: jax.Array  # What brings each row to about 1.


class _Columns(NamedTuple):
    factor: jax.Array  # What brings each column to about 1, once the rows are scaled.
    energy: jax.Array  # Each column's sum of squares after that.
    moments: jax.Array | None  # The new ones.


class _Totals(NamedTuple):
    """The rows' squares, and the two sums that show whether they are a spike."""

    squares: jax.Array
    now: jax.Array  # The sum of the squares.
    past: jax.Array  # The sum of the moments.


def normalise(
    gradients: Sequence[jax.Array], arrays: Sequence[ArrayState], shared: Shared
) -> tuple[list[Scaled], list[ArrayState]]:
    """The scaled gradients, and the states with their new moments."""
    aged, layouts = shared.aged, [array.layout for array in arrays]
    row_moments = [array.row_moments for array in arrays]
    column_moments = [array.column_moments for array in arrays]
    gradients = xla_hints.together(list(map(xla_hints.keep_narrow, gradients)))

    # The first pass over each gradient, and the second.
    measure_rows = functools.partial(_measure_rows, aged=aged)
    rows = xla_hints.together(list(map(measure_rows, gradients, row_moments, layouts)))
    column_squares = list(map(_measure_columns, gradients, rows, layouts))
    totals = list(map(_add_up_rows, rows, row_moments, layouts))
    column_squares, totals = xla_hints.together((column_squares, totals))

    scale_columns = functools.partial(_scale_columns, aged=aged)
    columns = list(map(scale_columns, column_squares, column_moments, layouts))
    next_row_moments = functools.partial(_next_row_moments, aged=aged)
    row_moments, _ = batches.map_joined(next_row_moments, row_moments, totals, layouts)
    scaled = [
        Scaled(
            gradient=gradient,
            row_factor=row.factor,
            column_factor=column.factor,
            energy=column.energy,
        )
        for gradient, row, column in zip(gradients, rows, columns, strict=True)
    ]
    return scaled, [
        array._replace(row_moments=moments, column_moments=column.moments)
        for array, moments, column in zip(arrays, row_moments, columns, strict=True)
    ]


@jax.jit
def _measure_rows(
    gradient: jax.Array, moments: jax.Array, layout: Layout, aged: Aged
) -> _Rows:
    squares = sum_of_squares(gradient, layout.row_axes) / layout.row_length
    # This gradient counts in full, so that a spike scales itself down.
    divisors = nan_if_infinite(_follow(moments, squares, aged))
    return _Rows(squares=squares, factor=rsqrt(_without_zeros(divisors)))


@jax.jit
def _measure_columns(gradient: jax.Array, rows: _Rows, layout: Layout) -> jax.Array:
    """The mean square of each column, once the rows are scaled."""
    # If XLA saw that step 4 needs the scaled rows too, it would store them.
    sums = sum_of_squares(gradient, layout.column_axes, xla_hints.apart(rows.factor))
    return lax.psum(sums, layout.split) / layout.row_count


@jax.jit
def _add_up_rows(rows: _Rows, moments: jax.Array, layout: Layout) -> _Totals:
    now, past = lax.psum((rows.squares.sum(), moments.sum()), layout.split)
    # Replicating the new moments instead would wait for these sums: one more exchange.
    return _Totals(squares=xla_hints.replicated(rows.squares), now=now, past=past)


@jax.jit
def _scale_columns(
    squares: jax.Array, moments: jax.Array | None, layout: Layout, aged: Aged
) -> _Columns:
    divisors = jnp.ones_like(squares)
    if moments is not None:
        divisors = _follow(moments, squares, aged)
        most = LARGEST_SPIKE**2 * jnp.maximum(moments, 1)
        moments = _follow(moments, jnp.minimum(squares, most), aged)
    slack = jnp.minimum(aged.slack, (LARGEST_SPIKE / LARGEST_RMS) ** 2)
    least = squares / LARGEST_RMS**2 / slack.astype(squares.dtype)
    divisors = _without_zeros(jnp.maximum(divisors, least))
    energy = layout.row_count * divide(squares, divisors)
    return _Columns(factor=rsqrt(divisors), energy=energy, moments=moments)


@jax.jit
def _next_row_moments(
    moments: jax.Array, totals: _Totals, batch: Batch, aged: Aged
) -> tuple[jax.Array, None]:
    """A spike counts little. The whole array shows it, since a row may be rare."""
    counted = _part_below_limit(totals.now, totals.past)
    # In the second update the moments hold one gradient, which may be the spike.
    is_second = aged.rising_share >= 1 / 2
    kept = jnp.where(is_second, _part_below_limit(totals.past, totals.now), 1)
    moments = batch.by_row(kept) * moments
    squares = batch.by_row(counted) * totals.squares
    return _follow(moments, squares, aged), None


def _follow(moments: jax.Array, squares: jax.Array, aged: Aged) -> jax.Array:
    """The moving averages, with these squares in them."""
    aged = optax.tree.cast(aged, moments.dtype)
    share = jnp.where(squares > moments, aged.rising_share, aged.falling_share)
    return blend(moments, squares, share)


def _without_zeros(divisors: jax.Array) -> jax.Array:
    """Where a divisor is 0, so is every value that it divides."""
    return jnp.where(divisors == 0, 1, divisors)


def _part_below_limit(squares: jax.Array, others: jax.Array) -> jax.Array:
    most = LARGEST_SPIKE**2 * others
    # A part that underflowed to 0 would stop the array for good.
    part = jnp.maximum(ratio(most, squares), jnp.finfo(most.dtype).smallest_normal)
    return jnp.where((squares > most) & (most > 0), part, 1)
