"""Sums of squares, in float32 at least."""

import functools

import jax
import jax.numpy as jnp

from adanorm_optax._core import xla_hints
from adanorm_optax._core.precision import scaled, squared_magnitude


@functools.partial(jax.jit, static_argnames="axes")
def sum_of_squares(
    x: jax.Array, axes: tuple[int, ...] | None = None, factor: jax.Array | None = None
) -> jax.Array:
    """Σ|factor · x|²: a scalar, or a sum over `axes` that keeps them with length 1."""
    squares = squared_magnitude(scaled(*xla_hints.as_given(x, factor)))
    return jnp.sum(squares, axes, keepdims=axes is not None)
