"""Noticing weights that a projection or a mask pins in place.

Whitening would mix their lasting gradients into the other weights' updates, and so
lead to the wrong optimum. It pauses for such an array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.sketch import NO_MARK

PINNED_SHARE, PINNED_DECAY = 0.01, 0.995


class Pins(NamedTuple):
    """The last two fields of a `Sketch`."""

    marks: jax.Array
    pinned: jax.Array


def watch(pins: Pins, weight: jax.Array, move: jax.Array, layout: Layout) -> Pins:
    """Compares the sampled weights with their marks, and marks them for `move`."""
    marks = lax.stop_gradient(weight.real).astype(jnp.bfloat16)
    spacing = float(jnp.finfo(marks.dtype).eps) * jnp.abs(weight.real)
    stayed = lax.psum(jnp.sum(marks == pins.marks, dtype=jnp.float32), layout.split)
    is_pinned = stayed > PINNED_SHARE * layout.row_count
    return Pins(
        # A move too small to change the mark proves nothing.
        marks=jnp.where(jnp.abs(move.real) > spacing, marks, jnp.bfloat16(NO_MARK)),
        pinned=jnp.where(is_pinned, 1, PINNED_DECAY * pins.pinned),
    )
