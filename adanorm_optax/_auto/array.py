"""One array's state, and the steps of docs/auto.md that read its whole gradient."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import momentum, scaling, whitening
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.path import Path, Sample
from adanorm_optax._auto.step_rule import Pace
from adanorm_optax._core import sampling, steering
from adanorm_optax._core.precision import widen


class ArrayState(NamedTuple):
    columns: jax.Array | None  # Their moments. The rows' are in the path.
    sketch: whitening.Sketch | None
    average: jax.Array | None
    path: Path


@jax.jit  # Traced once for all arrays of a shape.
def update(
    rows: scaling.Rows,
    sums: scaling.Sums,
    state: ArrayState,
    param: jax.Array | None,
    weight_decay: jax.Array | None,
    layout: Layout,
    pace: Pace,
) -> tuple[jax.Array, ArrayState, Sample]:
    columns, sketch, average, path = state
    pace, weight_decay = optax.tree.cast((pace, weight_decay), path.own_size.dtype)
    (usual,) = steering.unknown(path.own_size.dtype, layout.usual_size)
    (length,) = steering.unknown(jnp.uint32, layout.row_length)
    picks = sampling.start(path.picks, pace.count == 0, length, layout.split)
    read = functools.partial(sampling.read, picks=picks, shape=layout.shape)
    weight = jax.tree.map(read, param)

    # 1. Normalise.
    scaled, columns = scaling.normalise(rows, sums, columns, pace.moment_share, layout)
    scaled = scaled._replace(row_factor=steering.after(scaled.row_factor, weight))
    # 2. Whiten.
    direction: scaling.Scaled | whitening.Whitened = scaled
    if sketch is not None:
        direction, sketch = whitening.whiten(scaled, sketch, path, pace.count, layout)
    # 3. Smooth.
    smoothed = direction.values()
    if average is not None:
        is_small = momentum.is_small(layout, whiten=sketch is not None)
        smoothed, average = momentum.smooth(smoothed, average, pace, is_small)
    # 4. Move.
    step, size = -pace.rate * pace.relative_step, pace.size(path.own_size, usual)
    move = step * size * smoothed
    if weight_decay is not None and param is not None:
        move += step * pace.decay_size(size) * weight_decay * widen(param)

    seen = weight, direction.values(read), picks, rows.squares, sums.totals
    sample = Sample(*seen, usual, length, Layout((), (), layout.split))
    return move, ArrayState(columns, sketch, average, path), sample
