"""Operations that change no finite value, but steer how XLA fuses and schedules.

If a backend sees through one, that costs memory and never a wrong result.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._core.squares import LARGE


def keep_narrow(gradient: jax.Array) -> jax.Array:
    """Marks a gradient that is read twice, so that it is stored in its own dtype.

    XLA's CPU backend computes 16-bit values in float32, such as the sum of a tied
    weight's gradients, and would store that result beside the rounded one.
    """
    if gradient.dtype.itemsize != 2 or gradient.size < LARGE:
        return gradient
    return apart(gradient)


@jax.jit
def apart(tree: Any) -> Any:
    """The same arrays, which XLA's CPU backend now computes once and treats as unknown.

    It would copy their arithmetic into every kernel that reads them, and compile a
    kernel again for each constant.
    """
    return lax.platform_dependent(
        tree, cpu=lax.optimization_barrier, default=lambda tree: tree
    )


def unknown(dtype: Any, *constants: float) -> list[jax.Array]:
    """Scalars for which arrays of other shapes can share their kernels."""
    return apart([np.asarray(x, dtype) for x in constants])


def after(x: jax.Array, earlier: Any) -> jax.Array:
    """`x`, which now waits for an array of its shape, if there is one.

    XLA copies a donated array unless whatever overwrites it waits for all its readers.
    """
    if earlier is None:
        return x
    return jnp.where(jnp.isnan(earlier), earlier.real.astype(x.dtype), x)


def nan_if_infinite(x: jax.Array) -> jax.Array:
    """Makes an overflow loud, where dividing by it would give a silent 0.

    XLA also takes the result for a new array, and so stores no product with `x`
    for two passes to share. A literal NaN would set off `jax.debug_nans`.
    """
    return x + 0 * x
