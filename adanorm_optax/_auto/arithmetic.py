"""Small formulas that stay finite at zero, and so do their derivatives."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def lerp(start: ArrayLike, end: ArrayLike, fraction: ArrayLike) -> jax.Array:
    """Linear interpolation, which is also one step of an EMA."""
    return jnp.asarray((1 - fraction) * start + fraction * end)


def real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Each value's part in the real inner product of `a` and `b`."""
    return (a.conj() * b).real


def safe_divide(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """The quotient, but 0 where there is nothing to divide by."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, divide(numerator, jnp.where(is_zero, 1, denominator)))


def geometric_mean(x: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted mean of the positive values, or 0 if they have no weight."""
    weights = jnp.where(x > 0, weights, 0)
    logarithms = jnp.log(jnp.where(x > 0, x, 1))
    weighted, total = jnp.sum(weights * logarithms), jnp.sum(weights)
    return jnp.where(total > 0, jnp.exp(safe_divide(weighted, total)), 0)


@jax.custom_jvp
def divide(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """JAX's own derivative squares the denominator, which may underflow."""
    return numerator / denominator


@divide.defjvp
def _divide_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (numerator, denominator), (d_numerator, d_denominator) = primals, tangents
    quotient = divide(numerator, denominator)
    return quotient, (d_numerator - quotient * d_denominator) / denominator
