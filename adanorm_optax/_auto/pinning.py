"""Noticing weights that a projection or a mask pins in place.

Whitening would mix their lasting gradients into the other weights' updates, and so
lead to the wrong optimum. It pauses for such an array.
"""

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.sketch import Sketch

PINNED_SHARE, PINNED_DECAY = 0.01, 0.995


def watch(sketch: Sketch, weight: jax.Array, move: jax.Array, layout: Layout) -> Sketch:
    """Compares the sampled weights with their marks, and marks them for `move`."""
    precision = float(max(jnp.finfo(weight.dtype).eps, jnp.finfo(jnp.float32).eps))
    real = lax.stop_gradient(weight.real.astype(jnp.float32))
    bits = lax.bitcast_convert_type(real, jnp.uint32)
    marks = (bits ^ bits >> 16).astype(jnp.uint16)
    stayed = lax.psum(jnp.sum(marks == sketch.marks, dtype=jnp.float32), layout.split)
    is_pinned = stayed > PINNED_SHARE * layout.row_count
    return sketch._replace(
        # A move that rounding may swallow gets a mark that cannot match.
        marks=jnp.where(jnp.abs(move.real) > precision * jnp.abs(real), marks, ~marks),
        pinned=jnp.where(is_pinned, 1, PINNED_DECAY * sketch.pinned),
    )
