"""Step 1: dividing a gradient by the recent RMS of its rows and columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.age import AgeFactors
from adanorm_optax._auto.arithmetic import divide, lerp, safe_divide
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.sampling import Reader
from adanorm_optax._auto.state import ArrayState
from adanorm_optax._core import xla_hints
from adanorm_optax._core.precision import nan_if_infinite, rsqrt, widen
from adanorm_optax._core.squares import sum_of_squares

MAX_SPIKE = 4.0  # The moments count a gradient as this many recent ones at most.
MAX_COLUMN_RMS = 1.2  # Of a scaled column. With age it rises to the above.


class Scaled(NamedTuple):
    """A gradient and its factors, whose product would be one more copy of it."""

    gradient: jax.Array
    row_factor: jax.Array
    column_factor: jax.Array
    column_sums: jax.Array  # Each column's sum of squares, once it is scaled.
    row_total: jax.Array  # The sum of the rows' mean squares, before it is scaled.

    def values(self, read: Reader = jnp.asarray) -> jax.Array:
        # Columns first: XLA would store a product that it also met in `normalise`.
        scaled_columns = widen(read(self.gradient)) * read(self.column_factor)
        # In this order XLA meets the layers from first to last, and packs them better.
        return read(self.row_factor) * scaled_columns


def normalise(
    gradient: jax.Array,
    state: ArrayState,
    layout: Layout,
    factors: AgeFactors,
) -> tuple[Scaled, ArrayState]:
    """The scaled gradient, and the state with its new moments."""
    row_moments, column_moments = state.row_moments, state.column_moments
    gradient = xla_hints.keep_narrow(gradient)

    # Bring each row to about 1. This gradient counts in full, so a spike scales itself.
    row_squares = sum_of_squares(gradient, layout.row_axes) / layout.row_length
    row_divisors = nan_if_infinite(_ema(row_moments, row_squares, factors))
    row_factor = rsqrt(_without_zeros(row_divisors))

    # If the rows' factor waited for these sums, XLA would keep more gradients at once.
    is_used = (row_divisors != 0).astype(row_moments.dtype)
    totals = xla_hints.sums([row_squares, row_moments, is_used])
    now, past, used = lax.psum(totals, layout.split)
    row_count = _rows_in_use(used, layout)
    # A gradient that is all zeros tells nothing of the scale of the next.
    factors = factors._replace(
        falling_rate=jnp.where(now == 0, 0, factors.falling_rate)
    )

    # Then each column, and none to more than the limit.
    own_sums = sum_of_squares(gradient, layout.column_axes, row_factor)
    sums = lax.psum(own_sums, layout.split)
    squares = sums / row_count
    moments = 1 if column_moments is None else _ema(column_moments, squares, factors)
    limit = jnp.minimum(MAX_COLUMN_RMS**2 * factors.clip_scale, MAX_SPIKE**2)
    divisors = _without_zeros(jnp.maximum(moments, squares / limit))
    scaled = Scaled(
        gradient=gradient,
        row_factor=row_factor,
        column_factor=rsqrt(divisors),
        column_sums=row_count * divide(squares, divisors),
        row_total=now,
    )

    # Update both moments, with any spike clipped.
    row_moments = _next_row_moments(row_moments, row_squares, now, past, factors)
    if column_moments is not None:
        # From the sums: a shared `squares` would be one more kernel to wait for.
        max_sums = row_count * MAX_SPIKE**2 * jnp.maximum(column_moments, 1)
        clipped = jnp.minimum(sums, max_sums) / row_count
        column_moments = _ema(column_moments, clipped, factors)
    return scaled, state._replace(
        row_moments=row_moments, column_moments=column_moments
    )


def _rows_in_use(used: jax.Array, layout: Layout) -> jax.Array | int:
    """In a column's mean, a table's unused rows would lengthen the others' steps."""
    if layout.is_vector:  # It has no column moments, so its steps do not grow.
        return layout.row_count
    return jnp.maximum(used, 1)


def _next_row_moments(
    moments: jax.Array,
    squares: jax.Array,
    now: jax.Array,
    past: jax.Array,
    factors: AgeFactors,
) -> jax.Array:
    """Only the sums `now` and `past` show a spike, since a row may be rare."""
    # In the second update the moments hold one gradient, which may be the spike.
    kept = jnp.where(factors.rising_rate >= 1 / 2, _fraction_below_limit(past, now), 1)
    return _ema(kept * moments, _fraction_below_limit(now, past) * squares, factors)


def _ema(moments: jax.Array, squares: jax.Array, factors: AgeFactors) -> jax.Array:
    """The moments, with these squares in them."""
    rate = jnp.where(squares > moments, factors.rising_rate, factors.falling_rate)
    return lerp(moments, squares, rate)


def _without_zeros(divisors: jax.Array) -> jax.Array:
    """Where a divisor is 0, so is every value that it divides."""
    return jnp.where(divisors == 0, 1, divisors)


def _fraction_below_limit(squares: jax.Array, others: jax.Array) -> jax.Array:
    limit = MAX_SPIKE**2 * others
    # A fraction that underflowed to 0 would stop the array for good.
    fraction = jnp.maximum(
        safe_divide(limit, squares), jnp.finfo(limit.dtype).smallest_normal
    )
    return jnp.where((squares > limit) & (limit > 0), fraction, 1)
