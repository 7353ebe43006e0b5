"""Dtypes, and arithmetic that stays finite at zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def is_inexact(leaf: Any) -> bool:
    """Whether a leaf holds real or complex floating-point values."""
    if hasattr(leaf, "dtype"):
        return jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def working_dtype(leaf: Any) -> jnp.dtype:
    """The leaf's dtype, widened to float32 at least."""
    if is_inexact(leaf) and (dtype := jnp.result_type(leaf)).itemsize >= 4:
        return dtype
    return jnp.dtype(jnp.float32)


def sum_dtype(*leaves: Any) -> jnp.dtype:
    """The real dtype in which the squares of these leaves are added."""
    double = any(jnp.finfo(working_dtype(leaf)).bits == 64 for leaf in leaves)
    return jnp.dtype(jnp.float64 if double else jnp.float32)


def widen(x: jax.Array) -> jax.Array:
    """Casts to the working dtype."""
    return x.astype(working_dtype(x))


def scaled(x: jax.Array, factor: jax.Array | None) -> jax.Array:
    """`x` times a factor, if there is one, in its working dtype."""
    return x if factor is None else widen(x) * factor


def wide_zeros(tree: Any) -> Any:
    """Zeros like a tree's leaves, in their working dtypes."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, working_dtype(leaf)), tree)


def squared_magnitude(x: jax.Array) -> jax.Array:
    """|x|², real and in float32 at least."""
    if jnp.iscomplexobj(x):
        return jnp.square(x.real) + jnp.square(x.imag)
    return jnp.square(widen(x))


@jax.custom_jvp
def rsqrt(x: jax.Array) -> jax.Array:
    """JAX's own derivative forms x^(-3/2), which overflows below 1e-26."""
    return lax.rsqrt(x)


@rsqrt.defjvp
def _rsqrt_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (x,), (dx,) = primals, tangents
    root = rsqrt(x)
    return root, -root / 2 * (dx / x)


@jax.jit
def inverse_root(x: jax.Array) -> jax.Array:
    """1/√x, but 0 for an empty sum and NaN for one that has overflowed."""
    is_zero = x == 0
    # The inner `where` keeps the derivative finite at zero.
    return jnp.where(is_zero, 0, rsqrt(jnp.where(is_zero, 1, nan_if_infinite(x))))


def nan_if_infinite(x: jax.Array) -> jax.Array:
    """Makes an overflow loud, where dividing by it would give a silent 0."""
    # ∞ with one more bit is NaN. A compiler could fold 0 · ∞ away, and a literal NaN
    # would set off `jax.debug_nans` in every step.
    kind, unsigned = jnp.finfo(x.dtype), jnp.dtype(f"uint{8 * x.itemsize}")
    # Without `jax_enable_x64`, a constant keeps 64 bits only if it names its dtype.
    quiet_bit = jnp.asarray(1 << kind.nmant - 1, unsigned)
    quiet = lax.bitcast_convert_type(x, unsigned) | quiet_bit
    is_infinite = x > jnp.asarray(kind.max, x.dtype)
    return jnp.where(is_infinite, lax.bitcast_convert_type(quiet, x.dtype), x)
