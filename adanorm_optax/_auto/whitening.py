"""Step 2: shrinking the few strongest directions on each side of a matrix.

The sketch follows Povey, Zhang and Khudanpur (arXiv 1410.7455). x is the scaled
gradient, and U and V are the left and right basis. docs/auto.md says how x is shrunk.

The left side then takes in x, at the EMA rate a. It factors U diag((1 - a) v + ε) + a Y
into QR, and U ← Q and v ← diag R - ε, where v are its values and ε is a small shift.
Y stands for x xᴴU, without another pass over x. It is y yᴴU, where y is x V̄ scaled to
the norm of x, corrected so that its diagonal in the basis U is exact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import lerp
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.products import Cholesky, Side, invert_cholesky
from adanorm_optax._auto.scaling import Scaled
from adanorm_optax._auto.state import Sketch
from adanorm_optax._core import xla_hints
from adanorm_optax._core.mapped_axes import scalar_zero, varying_axes
from adanorm_optax._core.placement import mesh_of
from adanorm_optax._core.precision import squared_magnitude

RANK = 15  # The most directions that a sketch holds on each side.
WHITENING_POWER = 0.6  # A direction keeps (the others' variance / its own) to this.
MIN_KEPT = 0.1  # It keeps at least this fraction of itself.
SKETCH_RATE = 0.1  # The sketch remembers some 10 gradients.
# These only keep the arithmetic well conditioned. x has the same scale for any loss.
_SHIFT = 2e-3
_TINY = 1e-12


class RawSketch(NamedTuple):
    """The next sketch, whose bases are not yet orthonormal."""

    left: jax.Array
    right: jax.Array
    grams: jax.Array  # UᴴU and VᴴV.
    shift: jax.Array  # What was added to the values.
    trace: jax.Array
    layout: Layout


class _Projection(NamedTuple):
    """x in the two bases."""

    on_left: jax.Array  # x V̄, which has the shape of U.
    on_right: jax.Array  # xᵀ Ū, which has the shape of V.
    core: jax.Array  # (Uᴴ x V̄)ᵀ
    left_squares: jax.Array  # The squared norm of x along each direction of U.
    right_squares: jax.Array
    squared_norm: jax.Array  # ‖x‖²


def init(param: jax.Array, layout: Layout) -> Sketch:
    left, right = _sides(layout, _is_stack(layout))
    rank = min(RANK, left.size // 2, right.size // 2)
    stack = [layout.shape[axis] for axis in left.stack]
    zero = scalar_zero([param], ())
    return Sketch(
        left=left.zeros(param, rank),
        right=right.zeros(param, rank),
        values=zero + jnp.zeros((2, *stack, rank), zero.dtype),
        trace=zero + jnp.zeros(stack, zero.dtype),
    )


def whiten(
    x: Scaled,
    sketch: Sketch | None,
    autocorrelation: jax.Array,
    time: jax.Array,
    layout: Layout,
) -> tuple[jax.Array, RawSketch | None]:
    """The direction, and what `orthonormalise` makes the next sketch from."""
    if sketch is None:
        return x.values(), None
    left, right = _sides(layout, stacked=sketch.trace.ndim == 1)
    # A gradient that persists is signal, or pulls on weights that cannot move.
    shrinkage = _shrinkage(sketch, left, right) * (
        1 - jnp.maximum(autocorrelation, 0) ** 2
    )
    squared_norm = x.column_sums.sum(right.axes).reshape(sketch.trace.shape)
    sketch = _initialised(sketch, squared_norm, left, right)
    projection = _project(x, sketch, squared_norm, left, right)
    correction = _correction(projection, sketch, shrinkage, left, right)
    gain = jnp.expand_dims(_gain(projection, shrinkage), left.axes + left.others)
    # A value without a gradient may be masked on purpose, so it stays put.
    direction = jnp.where(x.gradient == 0, 0, gain * (x.values() - correction))
    return direction, _subspace_step(sketch, projection, time, layout)


def orthonormalise(raw_sketches: dict[str, RawSketch | None]) -> dict[str, Sketch]:
    """No weight waits for this, so the sketches of a shape share one factorisation."""
    groups: dict[object, dict[str, RawSketch]] = {}
    for name, raw in raw_sketches.items():
        if raw is not None:
            grams = raw.grams
            kind = grams.shape, grams.dtype, mesh_of(grams), varying_axes(grams)
            groups.setdefault(kind, {})[name] = raw
    sketches = {}
    for group in groups.values():
        factors = invert_cholesky(jnp.stack([x.grams for x in group.values()]))
        for name, factor in zip(group, xla_hints.unstacked(factors), strict=True):
            sketches[name] = _orthonormalised(group[name], factor)
    return sketches


@jax.jit  # Traced once for all arrays of a shape.
def _orthonormalised(raw: RawSketch, factor: Cholesky) -> Sketch:
    left, right = _sides(raw.layout, stacked=raw.trace.ndim == 1)
    left_inverse, right_inverse = factor.inverse
    return Sketch(
        left=left.times(raw.left, left_inverse),
        right=right.times(raw.right, right_inverse),
        values=jnp.maximum(factor.diagonal - raw.shift[None, ..., None], 0),
        trace=raw.trace,
    )


def _sides(layout: Layout, stacked: bool) -> tuple[Side, Side]:
    """The longest axis, and the others."""
    stack = (0,) if stacked else ()
    long, short = layout.column_axes, layout.row_axes[len(stack) :]
    short_size = math.prod(layout.shape[axis] for axis in short)
    return (
        Side(
            axes=long,
            others=short,
            stack=stack,
            size=layout.row_count,
            split=layout.split,
        ),
        Side(axes=short, others=long, stack=stack, size=short_size, split=()),
    )


def _is_stack(layout: Layout) -> bool:
    """Layers or experts along a first axis, but no convolution or attention output."""
    if layout.row_axes[0] != 0 or len(layout.row_axes) < 2:
        return False
    shape = layout.shape
    if len(shape) == 3:
        heads, head_width, width = shape
        return heads * head_width != width
    return len(shape) == 4 and shape[1] == layout.row_count


def _initialised(
    sketch: Sketch, squared_norm: jax.Array, left: Side, right: Side
) -> Sketch:
    """Until its first gradient, a matrix has no direction stronger than another."""
    is_new = sketch.trace[..., None] == 0
    even = jnp.stack([squared_norm[..., None] / side.size for side in (left, right)])
    return Sketch(
        left=jnp.where(
            left.expand(is_new), left.initial_basis(sketch.left), sketch.left
        ),
        right=jnp.where(
            right.expand(is_new), right.initial_basis(sketch.right), sketch.right
        ),
        values=jnp.where(is_new[None], even, sketch.values),
        trace=jnp.where(sketch.trace == 0, squared_norm, sketch.trace),
    )


def _project(
    x: Scaled, sketch: Sketch, squared_norm: jax.Array, left: Side, right: Side
) -> _Projection:
    """x is never formed: its factors go into the thin arrays."""
    rows, columns = x.row_factor[..., None], x.column_factor[..., None]
    on_left = rows * right.project(x.gradient, columns * sketch.right.conj(), left)
    on_right = columns * left.project(x.gradient, rows * sketch.left.conj(), right)
    # Along the shorter side, since the gain magnifies the sum's rounding a hundredfold.
    if left.size < right.size:
        core = left.inner(sketch.left, on_left).mT
    else:
        core = right.inner(sketch.right, on_right)
    return _Projection(
        on_left=on_left,
        on_right=on_right,
        core=core,
        left_squares=right.squared_norms(on_right),
        right_squares=left.squared_norms(on_left),
        squared_norm=squared_norm,
    )


def _shrinkage(sketch: Sketch, left: Side, right: Side) -> jax.Array:
    """For each side, the fraction of each direction to take away."""
    values, trace = sketch.values, sketch.trace[None, ..., None]
    others = jnp.array(
        [side.size - values.shape[-1] for side in (left, right)], trace.dtype
    )
    rest = jnp.maximum(trace - values.sum(-1, keepdims=True), _SHIFT * trace)
    rest = rest / jnp.expand_dims(others, range(1, rest.ndim)) + _TINY
    kept = (rest / jnp.maximum(values, rest)) ** WHITENING_POWER
    return 1 - jnp.maximum(kept, MIN_KEPT)


def _correction(
    projection: _Projection,
    sketch: Sketch,
    shrinkage: jax.Array,
    left: Side,
    right: Side,
) -> jax.Array:
    """Shrinking x from the left and then the right is one product of twice the rank."""
    left_shrinkage, right_shrinkage = map(right.expand, shrinkage)
    shrunk_right = sketch.right * right_shrinkage
    shrunk_left = (
        projection.on_right - right.times(shrunk_right, projection.core)
    ) * left_shrinkage
    return left.outer(
        [sketch.left, projection.on_left], [shrunk_left, shrunk_right], right
    )


def _gain(projection: _Projection, shrinkage: jax.Array) -> jax.Array:
    """The factor that gives x its norm back, found without a pass over x."""
    left_loss, right_loss = shrinkage * (2 - shrinkage)  # Fractions of a squared norm.
    lost = left_loss * projection.left_squares + right_loss * projection.right_squares
    lost_twice = (
        right_loss[..., None]
        * squared_magnitude(projection.core)
        * left_loss[..., None, :]
    )
    kept = projection.squared_norm - lost.sum(-1) + lost_twice.sum((-2, -1))
    kept = jnp.maximum(kept, MIN_KEPT**4 * projection.squared_norm)
    return jnp.sqrt((projection.squared_norm + _TINY) / (kept + _TINY))


def _subspace_step(
    sketch: Sketch, projection: _Projection, time: jax.Array, layout: Layout
) -> RawSketch:
    """One step of subspace iteration on the EMA of x xᴴ, and of xᵀ x̄."""
    left, right = _sides(layout, stacked=sketch.trace.ndim == 1)
    rate = jnp.maximum(SKETCH_RATE, 1 / (time + 2))
    trace = lerp(sketch.trace, projection.squared_norm, rate)
    shift = _SHIFT * rate * projection.squared_norm + _TINY * (1 + trace)
    squares = jnp.stack([projection.left_squares, projection.right_squares])
    values = lerp(sketch.values, squares, rate) + shift[None, ..., None]
    left_values, right_values = values

    def step(
        side: Side,
        basis: jax.Array,
        values: jax.Array,
        image: jax.Array,
        image_squares: jax.Array,
        core: jax.Array,
    ) -> jax.Array:
        # x's projection on the other basis stands for all of x, which saves a pass.
        enlargement = (projection.squared_norm + _TINY) / (
            image_squares.sum(-1) + _TINY
        )
        rotation = rate * enlargement[..., None, None] * core.conj()
        diagonal = values - (rotation * core).real.sum(-2)
        return basis * side.expand(diagonal) + side.times(image, rotation)

    u = step(
        left,
        sketch.left,
        left_values,
        projection.on_left,
        projection.right_squares,
        projection.core,
    )
    v = step(
        right,
        sketch.right,
        right_values,
        projection.on_right,
        projection.left_squares,
        projection.core.mT,
    )
    grams = jnp.stack([left.inner(u, u), right.inner(v, v)])
    return RawSketch(
        left=u, right=v, grams=grams, shift=shift, trace=trace, layout=layout
    )
